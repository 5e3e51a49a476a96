"""The certificate, the MILP and the reasons for infeasibility, with classes of drivers."""

from dataclasses import replace

import numpy as np
import pytest

from jaxeq import InputError, exact
from tests.exact.small import small_classes, with_member
from tests.exact.test_certify import failed
from tests.exact.test_days import answer
from tests.reference import days
from tests.reference.random_days import random_classes


@pytest.fixture(scope="module")
def fleet():
    return small_classes(), answer(small_classes())


def test_every_kind_of_class_is_certified_with_a_sharp_bound(fleet):
    case, result = fleet
    assert result.elsewhere_flows[:, 0].min() > 1
    assert result.routes.flow[result.routes.period != result.routes.own_period].sum() > 10
    for claim in (result, replace(result, routes=None)):
        certificate = exact.certify(case, claim)
        assert certificate.certified
        assert certificate.potential_bracket == pytest.approx((result.potential,) * 2, abs=1e-2)
        assert "choice_spread" in certificate["milp_distance"].detail


@pytest.mark.parametrize("seed", [4, 10, 38])
def test_random_classes_are_certified(seed):
    case = random_classes(seed)
    result = answer(case)
    assert failed(case, result) == failed(case, replace(result, routes=None)) == set()


@pytest.mark.parametrize(
    ("group", "position", "changes", "check"),
    [
        ("classes", 0, {"choice_spread": 1.01}, "choice_shares"),
        ("classes", 0, {"shift_cost": 2.03}, "choice_shares"),
        ("classes", 0, {"elsewhere_price": 0.551}, "choice_shares"),
        ("classes", 0, {"max_shift_hours": 1.0}, "choice_shares"),
        ("classes", 0, {"choice_spread": 0.0}, "driver_regret"),
        ("classes", 0, {"elsewhere_price": None}, "route_flows"),
        ("classes", 1, {"max_shift_hours": 0.4}, "route_flows"),
        ("classes", 1, {"shift_cost": 20.0}, "driver_regret"),
        ("classes", 1, {"elsewhere_price": 0.1}, "driver_regret"),
        ("classes", 1, {"reach": 1.0}, "route_flows"),
        ("classes", 2, {"reach": 2.0}, "driver_regret"),
        ("classes", 2, {"charge_kwh": 31.0}, "charging_load"),
        ("classes", 2, {"max_shift_hours": 0.5}, "driver_regret"),
        ("classes", 0, {"value_of_time": 12.2}, "choice_shares"),
        ("stations", 0, {"markup": 0.031}, "choice_shares"),
    ],
)
def test_the_answer_for_slightly_different_drivers_fails_the_right_check(
    group, position, changes, check, fleet
):
    case, result = fleet
    other = with_member(case, group, position, **changes)
    assert check in failed(other, result)
    assert failed(other, replace(result, routes=None))


@pytest.mark.parametrize("field", ["class_station_flows", "elsewhere_flows", "travel_cost", "potential"])
def test_an_error_in_a_classes_figure_is_caught(field, fleet):
    case, result = fleet
    values = np.array(getattr(result, field))
    values.flat[values.argmax()] *= 1.003
    for routes in (result.routes, None):
        assert failed(case, replace(result, routes=routes, **{field: values}))


def test_drivers_who_are_put_in_the_wrong_class_or_period_miss_their_demand(fleet):
    case, result = fleet
    routes = result.routes
    swapped = np.where(routes.driver_class == 2, 1, routes.driver_class)
    for change in ({"own_period": routes.period}, {"own_period": None}, {"driver_class": swapped}):
        assert "demand" in failed(case, replace(result, routes=replace(routes, **change)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spread", [1e-7, 1e-300])
def test_the_deterministic_answer_serves_for_a_tiny_spread(spread):
    result = answer(with_member(small_classes(), "classes", 0, choice_spread=0.0))
    case = with_member(small_classes(), "classes", 0, choice_spread=spread)
    assert failed(case, result) == failed(case, replace(result, routes=None)) == set()


def test_the_milp_takes_classes_that_neither_shift_nor_spread():
    case = small_classes()
    with pytest.raises(InputError, match="`choice_spread` of class open"):
        exact.solve(case)
    case = with_member(case, "classes", 0, choice_spread=0.0, max_shift_hours=0.0, value_of_time=9.0)
    with pytest.raises(InputError, match="`max_shift_hours` of class thrifty"):
        exact.solve(case)
    case = with_member(case, "classes", 1, max_shift_hours=0.0)
    result, expected = exact.solve(case, tolerance=1e-4), days.solve(case)
    for field in ("prices", "station_flows", "elsewhere_flows", "travel_cost"):
        np.testing.assert_allclose(getattr(result, field), getattr(expected, field), 1e-4, 1e-5)
    assert failed(case, result) == set()


def test_a_class_out_of_reach_is_named():
    case = small_classes()
    (reason,) = exact.explain_infeasibility(replace(case, stations=case.stations[1:]))
    assert "`reach` of 1 exists for the drivers of class low from 1 to 4" in reason


def test_shifts_and_charging_elsewhere_count_towards_feasibility():
    def case(capacity):
        """At the peak, 12 EVs an hour must use North, and 18 more may shift. Over the day they are 62.5."""
        return small_classes().with_overrides(station_capacity=capacity)

    assert exact.explain_infeasibility(case([12.1, 9.0])) == []
    (reason,) = exact.explain_infeasibility(case([11.0, 20.0]))
    assert reason.startswith("In the period `peak`: The station capacity of North is 1 veh/h too small")
    (reason,) = exact.explain_infeasibility(case([12.5, 7.5]))
    assert "`night`, `peak`, `late`: The station capacity of North, South is 2.5 veh/h too small" in reason
