import json
from dataclasses import replace

import numpy as np
import pytest

import jaxeq
from jaxeq import exact
from jaxeq.case import Substation
from jaxeq.errors import InputError
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.milp.result_fields import shapes
from tests.exact.small import chain, roads, small_case, station, with_prosumer
from tests.exact.test_solve import BUNDLED
from tests.reference import convex

FIELDS = sorted(set(shapes(Day(small_case()))) - {"residual"})


def failed(case, result):
    certificate = exact.certify(case, result, milp=False)
    names = {check.name for check in certificate.checks if check.passed is False}
    assert certificate.certified == (not names)
    assert len(certificate.reasons) == len(names)
    return names


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_equilibria_are_certified_with_and_without_routes(name, solved):
    case, result = solved(name)
    assert failed(case, result) == set()
    assert failed(case, replace(result, routes=None)) == set()


def test_the_certificate_holds_its_evidence(solved):
    certificate = exact.certify(*solved("ieee33-4"))
    lower, own = certificate.potential_bracket
    assert lower <= own < lower + 1
    assert certificate.milp_distance["prices"] < 1e-6
    assert max(certificate.regrets) < 0.01
    assert {check.kind for check in certificate.checks} == {"proved", "approximate"}
    assert json.loads(json.dumps(certificate.to_dict(), allow_nan=False))["certified"] is True
    assert str(certificate).startswith("Certified at tolerance 0.0001")


def test_time_weights_leave_no_potential_to_bound(solved):
    certificate = exact.certify(*solved("ieee33-4-preferences"), milp=False)
    assert certificate.potential_bracket is None
    assert certificate["potential_gap"].kind == "not run"


@pytest.mark.parametrize("field", FIELDS)
def test_one_percent_on_one_entry_of_any_field_is_caught(field, solved):
    case, result = solved("ieee33-4")
    values = np.array(getattr(result, field))
    largest = np.argmax(np.abs(values))
    values.flat[largest] += max(0.01 * abs(values.flat[largest]), 0.003)
    assert failed(case, replace(result, **{field: values}))


@pytest.mark.parametrize("position", range(4))
def test_each_price_is_checked(position, solved):
    case, result = solved("ieee33-4")
    assert "trade_prices" in failed(
        case, replace(result, prices=result.prices * (1 + 0.01 * np.eye(4)[position]))
    )


def test_claimed_residuals_are_ignored_but_a_false_verdict_is_not(solved):
    case, result = solved("ieee33-4")
    assert failed(case, replace(result, residual=1.0)) == set()
    assert failed(case, replace(result, relaxation_tight=False)) == {"reported_figures"}


def tighter(case, **limits):
    return replace(case, grid=replace(case.grid, **limits))


OTHER_CASES = {
    "voltage_limits": lambda case: tighter(case, min_voltage=0.99),
    "line_ratings": lambda case: replace(case, grid=chain(rating_mva=np.array([1.0, np.inf]))),
    "substation_limits": lambda case: replace(case, substation=Substation(import_price=0.3, max_import_mw=1)),
    "substation_prices": lambda case: replace(case, substation=Substation(import_price=0.31)),
    "prosumer_limits": lambda case: with_prosumer(case, 0, max_buy_mw=0.1),
    "prosumer_regret": lambda case: with_prosumer(case, 0, utility=0.45),
    "prosumer_balance": lambda case: with_prosumer(case, 1, fixed_mw=0.2),
    "reactive_prices": lambda case: with_prosumer(case, 1, reactive_mvar=0.5),
    "active_balance": lambda case: replace(case, grid=chain(shunt_mw=np.array([0, 0, 0.01]))),
    "reactive_balance": lambda case: replace(case, grid=chain(charging=np.array([0, 0.01]))),
    "voltage_drop": lambda case: replace(case, grid=chain(tap=np.array([1, 1.01]))),
    "charging_load": lambda case: replace(case, drivers=replace(case.drivers, charge_kwh=21.0)),
    "demand": lambda case: replace(case, roads=replace(case.roads, demand_scale=1.01)),
    "wardrop_gap": lambda case: replace(case, roads=replace(case.roads, link_toll=np.array([0.1, 0, 0, 0]))),
    "driver_regret": lambda case: replace(
        case, stations=(replace(case.stations[0], service_min=20.5), case.stations[1])
    ),
    "station_capacity": lambda case: replace(
        case, stations=tuple(replace(s, capacity=20.0) for s in case.stations)
    ),
}


@pytest.fixture(scope="module")
def small():
    case = small_case()
    return case, exact.solve(case)


@pytest.mark.parametrize("check", OTHER_CASES)
def test_the_answer_to_a_slightly_different_case_fails_the_right_check(check, small):
    case, result = small
    assert check in failed(OTHER_CASES[check](case), result)


def test_an_operator_who_keeps_a_limit_that_does_not_exist_is_not_optimal(small):
    case, free = small
    held = exact.solve(tighter(case, min_voltage=float(free.voltages.min() + 0.003)))
    certificate = exact.certify(case, held)
    assert {check.name for check in certificate.checks if check.passed is False} == {
        "operator_optimality",
        "potential_gap",
        "milp_distance",
    }
    assert certificate.potential_bracket[0] <= free.potential < certificate.potential_bracket[1]


@pytest.mark.parametrize("seed", range(4))
def test_the_lower_bound_holds_round_any_point(seed, small):
    case, result = small
    rng = np.random.default_rng(seed)
    names = ("prices", "link_flows", "station_flows", "elastic_mw", "line_mw", "voltages")
    moved = {
        name: getattr(result, name) * rng.uniform(0.97, 1.03, getattr(result, name).shape) for name in names
    }
    other = replace(result, queue_min=rng.uniform(0, 0.1, 2), **moved)
    assert exact.certify(case, other, milp=False).potential_bracket[0] < result.potential


def test_a_cheaper_road_that_the_result_never_saw_is_found(small):
    case, result = small
    ends = [(1, 2), (2, 4), (1, 3), (3, 4), (1, 4)]
    wider = replace(case, roads=roads(ends, [5, 5, 5, 6, 8], {(1, 4): 1000}))
    result = replace(
        result, link_flows=np.append(result.link_flows, 0), link_times=np.append(result.link_times, 8)
    )
    assert "wardrop_gap" in failed(wider, result)
    assert "route_flows" in failed(wider, replace(result, routes=None))


def test_without_routes_flows_that_cannot_carry_the_trips_are_caught():
    case = small_case(roads=roads([(1, 2), (2, 4), (1, 3), (3, 4)], [5, 5, 5, 5], {(1, 4): 1000}, b=0.0))
    result = replace(exact.solve(case), routes=None)
    assert failed(case, result) == set()
    busy = 0 if result.link_flows[0] > 500 else 2
    moved = result.link_flows + 100 * (np.eye(4)[2 - busy] - np.eye(4)[busy])  # at no change in any cost
    assert failed(case, replace(result, link_flows=moved)) == {"route_flows"}


def test_routes_that_could_not_be_searched_for_prove_nothing(small):
    case, result = small
    certificate = exact.certify(case, replace(result, routes=None), time_limit=1e-9)
    assert not certificate.certified
    assert "not proved" in certificate.reasons[0]
    assert certificate["milp_distance"].verdict == "not run"


def test_false_routes_are_caught(small):
    case, result = small
    routes = result.routes
    for change, words in [
        ({"links": routes.links[::-1]}, "no open way"),
        ({"station": np.where(routes.station >= 0, 1 - routes.station, -1)}, "does not pass its station"),
        ({"links": routes.links + 4}, "no position"),
        ({"flow": -routes.flow}, "negative"),
    ]:
        certificate = exact.certify(case, replace(result, routes=replace(routes, **change)), milp=False)
        assert words in certificate.reasons[0]
    network = replace(case.roads.network, closed_nodes=np.array([2]))
    assert "route_flows" in failed(replace(case, roads=replace(case.roads, network=network)), result)


def test_a_queue_needs_a_full_station():
    case = small_case(stations=(station("Only", "A", node=2),))
    result = exact.solve(case)
    waiting = replace(result, queue_min=np.array([3.0]), travel_cost=result.travel_cost + 50 * 3 * 0.2)
    assert "station_queues" in failed(case, waiting)


def test_a_loose_cone_is_rejected():
    case = with_prosumer(small_case(substation=Substation()), 0, renewable_mw=4.0)
    result = exact.solve(case)
    assert result.converged
    assert not result.relaxation_tight
    assert failed(case, result) == {"cone_tight"}


def test_another_cases_result_is_rejected(solved):
    case, result = solved("ieee33-4")
    assert "belongs to another case" in exact.certify(case, solved("ieee33-8")[1]).reasons[0]
    assert failed(case, solved("ieee33-4-partial")[1])
    assert failed(solved("ieee33-4-preferences")[0], result)


def test_missing_numbers_give_strict_json(small):
    case, result = small
    certificate = exact.certify(case, replace(result, prices=np.array([np.nan, 0.3])))
    assert json.loads(json.dumps(certificate.to_dict(), allow_nan=False))["certified"] is False
    assert "prices" in str(certificate)


def test_only_an_equilibrium_can_be_certified(small):
    with pytest.raises(InputError, match="not dict"):
        exact.certify(small[0], {"prices": [0.3, 0.3]})


@pytest.mark.parametrize("voltage", [0.98, 1.0, 1.09])
def test_the_bound_is_sharp_on_a_dear_rated_line_at_any_voltage(voltage):
    feeder = chain(impedance=0.03, rating_mva=np.array([np.inf, 0.6]))
    case = small_case(grid=feeder, substation=Substation(import_price=0.3, voltage=voltage))
    case = with_prosumer(case, 1, max_elastic_mw=2.0, utility=5.0)
    optimum = convex.solve(case).potential
    certificate = exact.certify(case, jaxeq.solve(case), milp=False)
    assert certificate.certified
    assert certificate.potential_bracket == pytest.approx((optimum, optimum), abs=1e-4)
