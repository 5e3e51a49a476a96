"""The certificate, the MILP and the reasons for infeasibility, over periods. The answers are CVXPY's."""

import re
from dataclasses import replace

import numpy as np
import pytest

from jaxeq import Battery, InputError, Periods, Substation, exact, load
from jaxeq.exact.certificate.bound import lower_bound
from jaxeq.exact.certificate.claim import DayClaim
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.infeasibility import reasons
from jaxeq.exact.programs.clock import Clock
from tests.exact.small import chain, small_case, small_day, with_member
from tests.exact.test_certify import failed
from tests.reference import days
from tests.reference.random_days import random_day
from tests.reference.sizes import scaled


def answer(case):
    return days.as_result(case, days.solve(case))


@pytest.fixture(scope="module")
def day():
    return small_day(), answer(small_day())


def test_a_day_is_certified_with_a_sharp_bound(day):
    case, result = day
    certificate = exact.certify(case, result)
    assert certificate.certified
    assert certificate["milp_distance"].passed
    assert certificate.potential_bracket == pytest.approx((result.potential,) * 2, abs=1e-3)
    assert failed(case, replace(result, routes=None)) == set()


@pytest.mark.parametrize(
    "field",
    ["generated_mw", "battery_mw", "stored_mwh", "simultaneous_mw", "prices", "link_flows", "import_mw"],
)
@pytest.mark.parametrize("period", [0, 2])
def test_an_error_in_one_period_is_caught_and_placed(field, period, day):
    case, result = day
    values = np.array(getattr(result, field))
    values[period] += np.maximum(0.01 * np.abs(values[period]), 0.003)
    found = exact.certify(case, replace(result, **{field: values}), milp=False).reasons
    assert any(f"in the period `{case.periods.labels[period]}`" in reason for reason in found)


@pytest.mark.parametrize(
    ("group", "changes", "check"),
    [
        ("batteries", {"energy_mwh": 0.19}, "battery_limits"),
        ("batteries", {"power_mw": 0.3}, "battery_limits"),
        ("batteries", {"efficiency": 0.91}, "battery_balance"),
        ("batteries", {"initial_share": 0.5}, "battery_balance"),
        ("batteries", {"wear_cost": 0.3}, "battery_regret"),
        ("generators", {"ramp_mw_per_h": 0.55}, "generator_limits"),
        ("generators", {"min_mw": 0.5}, "generator_limits"),
        ("generators", {"ramp_mw_per_h": 0.65}, "generator_regret"),
        ("generators", {"cost": 0.2505}, "generator_margins"),
    ],
)
def test_the_answer_for_a_slightly_different_unit_fails_the_right_check(group, changes, check, day):
    case, result = day
    assert check in failed(with_member(case, group, 0, **changes), result)


def test_a_battery_that_holds_back_has_the_regret_worked_out_by_hand(day):
    case, best = day
    held = answer(with_member(case, "batteries", 0, energy_mwh=0.15))
    certificate = exact.certify(case, held, milp=False)
    assert failed(case, held) == {"battery_regret", "battery_margins", "potential_gap"}
    night, peak, _ = held.prices[:, 1]
    assert certificate.regrets[1] == pytest.approx(1000 * 0.05 * (0.9 * (peak - 0.01) - night / 0.9), 1e-4)
    assert certificate.potential_bracket[0] <= best.potential < certificate.potential_bracket[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_days_lower_bound_holds_round_any_point(seed, day):
    (case, result), rng = day, np.random.default_rng(seed)
    names = ("prices", "generated_mw", "battery_mw", "stored_mwh", "link_flows")
    moved = {
        name: getattr(result, name) * rng.uniform(0.97, 1.03, getattr(result, name).shape) for name in names
    }
    lower = lower_bound(DayClaim(Day(case), replace(result, **moved)), Clock(), np.inf)
    assert 0.98 * result.potential < lower < result.potential


def test_a_result_with_other_parts_belongs_to_another_case(day):
    case, result = day
    for other, claim in [
        (small_case(), result),
        (replace(case, batteries=()), result),
        (case, replace(result, generated_mw=None)),
    ]:
        assert "belongs to another case" in exact.certify(other, claim).reasons[0]


def test_waste_at_a_negative_price_is_a_best_reply():
    profiles = {"import_price": [-0.1, -0.1], "demand_scale": [1.0, 0.0]}
    case = small_day(periods=Periods(profiles=profiles), grid=chain(impedance=0.0))
    result = exact.solve(case)
    assert result.simultaneous_mw.max() > 0.1
    assert result.potential == pytest.approx(days.solve(case).potential, abs=1e-3)
    assert failed(case, result) == failed(case, replace(result, routes=None)) == set()


@pytest.mark.parametrize(
    ("case", "size"),
    [(small_day(periods=None, batteries=()), 1), (small_day(), 1e3), (random_day(16, periods=2), 1)],
    ids=["generator", "large", "random"],
)
def test_the_milp_meets_the_convex_model(case, size):
    expected, case = days.solve(case), scaled(case, size)
    result = exact.solve(case, tolerance=1e-4)
    assert result.converged
    np.testing.assert_allclose(result.prices, expected.prices, atol=1e-5)
    np.testing.assert_allclose(result.generated_mw / size, expected.generated_mw, atol=1e-4)
    assert result.potential / size == pytest.approx(expected.potential, rel=1e-7)
    assert abs(result.details["duality_gap"]) < 1e-5 * result.potential
    assert failed(case, result) == set()


def test_what_a_milp_cannot_take_is_refused_by_name():
    long = replace(load("ieee33-4"), periods=Periods(profiles={"load_scale": np.ones(96)}))
    for case, method, words in [
        (small_day(), "milp-mccormick", "periods"),
        (small_day(periods=None, batteries=()), "milp-kkt", "generators"),
        (long, "milp", "96 periods of 32 lines"),
    ]:
        with pytest.raises(InputError, match=f"{method} cannot take {words}"):
            exact.solve(case, method)


def capped_day(energy_mwh, power_mw=1.0):
    """Without losses it needs 0.6, 1.3 and 0.9 MW, and may import 1."""
    return small_day(
        grid=chain(impedance=0.0),
        substation=Substation(import_price=0.3, max_import_mw=1.0),
        generators=(),
        batteries=[Battery(name="Cell", prosumer="B", energy_mwh=energy_mwh, power_mw=power_mw)],
    )


@pytest.mark.parametrize("quick_lines", [0, 1000])
def test_an_infeasible_day_names_the_period_and_the_limit(quick_lines, monkeypatch):
    monkeypatch.setattr(reasons, "_QUICK_LINES", quick_lines)
    assert exact.explain_infeasibility(capped_day(0.151)) == []
    for case, short in [(capped_day(0.1), 0.1), (capped_day(1.0, power_mw=0.25), 0.05)]:
        (reason,) = exact.explain_infeasibility(case)
        found = re.fullmatch(r"In the period `peak`: .* ([\d.]+) more than .*\(max_import_mw\).", reason)
        assert float(found[1]) == pytest.approx(short, abs=1e-3)
        assert days.solve(case).status == "infeasible"


def test_a_days_market_is_examined_at_given_loads():
    assert exact.explain_infeasibility(capped_day(0.1), [0.4, 0.4]) == []
    (reason,) = exact.explain_infeasibility(capped_day(0.1), [[0, 0], [0, 0], [1, 1]])
    assert reason.startswith("In the period `late`")
    with pytest.raises(InputError, match="3 rows"):
        exact.explain_infeasibility(capped_day(0.1), np.zeros((2, 2)))


def test_a_long_day_is_not_examined_to_its_end(monkeypatch):
    monkeypatch.setattr(reasons, "_QUICK_LINES", 0)
    case = replace(capped_day(0.0, 0.0), periods=Periods(profiles={"demand_scale": np.full(9, 1.2)}))
    assert exact.explain_infeasibility(case)[5:] == ["Later periods were not examined."]
    monkeypatch.setattr(reasons, "_MOST_LINES", 0)
    with pytest.warns(UserWarning, match="too long to examine"):
        assert exact.explain_infeasibility(capped_day(0.1)) == []
