"""`newton` on days and classes, against stored answers, CVXPY, finite differences and the definitions."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxeq
from tests import public_data
from tests.checks import close, on_the_cone, quietly
from tests.exact.small import small_case, small_classes, with_member, with_prosumer
from tests.inputs import inputs, scenarios, slope_errors, with_slopes
from tests.reference import days
from tests.reference.random_days import random_classes, random_day

TOLERANCES = {"prices": 2e-5, "station_flows": 0.05, "link_flows": 0.05, "potential": 0.01}  # else 1e-3 MW


@pytest.mark.parametrize("name", ["ieee33-day", "ieee33-day-drivers"])
def test_the_bundled_days_meet_their_stored_answers(name):
    result, expected = jaxeq.solve(name), public_data.expected(name)
    for field, values in expected.items():
        close(getattr(result, field), values, TOLERANCES.get(field, 1e-3), name=field)
    assert jaxeq.certify(name, result, milp=False).certified


@pytest.mark.parametrize(
    "case", [random_day(16, periods=4), random_classes(61, periods=3)], ids=["day", "classes"]
)
def test_random_cases_meet_the_convex_model(case):
    result, expected = jaxeq.solve(on_the_cone(case)), days.solve(case)
    close(result.prices, expected.prices, 1e-5)
    close(result.station_flows, expected.station_flows, 0.01)
    assert result.potential == pytest.approx(expected.potential, rel=1e-6)


def test_a_day_without_ties_is_the_sweep_of_its_hours(model):
    columns = {"value_of_time": np.array([8.0, 10.0, 13.0]), "charge_kwh": np.array([21.0, 17.0, 20.0])}
    day = jaxeq.solve(replace(model.case, periods=jaxeq.Periods(profiles=columns, hours=0.5)))
    hours = model.sweep(**columns)
    for field in ("prices", "elastic_mw", "link_flows", "voltages"):
        close(getattr(day, field), getattr(hours, field), 1e-6, 1e-6, name=field)
    assert day.potential == pytest.approx(0.5 * hours.potential.sum(), rel=1e-8)


CASE = on_the_cone(small_classes())


@pytest.fixture(scope="module")
def sloped():
    """One compiled program for a day with a battery, a ramp, a markup and every kind of class."""
    return with_slopes(jaxeq.prepare(CASE))


def solve(sloped, **overrides):
    values = inputs(CASE) | jax.tree.map(np.asarray, overrides)
    result, slope = sloped(values, jax.tree.map(np.zeros_like, values) | {"station_markup": np.eye(2)[0]})
    assert result.converged
    return result, slope


def choice_costs(result):
    """[periods, choices] $ at North, at South and elsewhere, for 20 kWh at $12 an hour, by hand."""
    roads = result.link_times.reshape(3, 2, 2).sum(axis=2)  # By North, and by South.
    waits = 20 + 5 * (result.station_flows / 100) ** 3 + result.queue_min
    stations = 0.2 * (roads + waits) + 20 * (result.prices + np.array([[0.03, 0.0]]))
    return np.column_stack([stations, 0.2 * roads.min(axis=1) + 20 * 0.55])


APART = np.abs(np.arange(3)[:, None] - np.arange(3)[None])  # [own period, period of travel]
EVS = 50 * np.array([0.5, 1.2, 0.8])


def test_a_logits_flows_follow_from_the_costs(sloped):
    result, _ = solve(sloped)
    costs = choice_costs(result)[None] + np.where(APART <= 1, 2.0 * 0.5 * APART, np.inf)[:, :, None]
    shares = np.exp(-costs) / np.exp(-costs).sum(axis=(1, 2), keepdims=True)
    found = np.column_stack([result.class_station_flows[:, 0], result.elsewhere_flows[:, 0]])
    close(found, np.einsum("s,stc->tc", 0.4 * EVS, shares), 1e-6)


def test_no_driver_gains_by_another_period_or_station(sloped):
    """The class's flows cost, with the least shifting that brings them about, what its best choices cost."""
    result, _ = solve(sloped)
    costs, flows, demand = choice_costs(result)[:, :2], result.class_station_flows[:, 1], 0.3 * EVS
    best = (costs.min(axis=1)[None] + np.where(APART <= 1, 0.5 * APART, np.inf)).min(axis=1)
    crossing = np.abs(np.cumsum(flows.sum(axis=1) - demand))
    assert crossing[:2].max() > 1
    assert crossing[2] < 1e-6
    assert (flows * costs).sum() + 0.5 * crossing.sum() == pytest.approx(demand @ best, rel=1e-8)
    close(result.class_station_flows[:, 2], np.outer(0.2 * EVS, [1, 0]), 1e-6)  # South is out of reach.
    close(result.class_station_flows[:, 3], 0, 0)


@pytest.mark.parametrize("spread", [1e-5, 1e-9])
def test_a_tiny_spread_gives_the_deterministic_answer(spread, sloped):
    result, slope = solve(sloped, choice_spread=np.array([spread, 0, 0, 0]))
    expected = days.solve(with_member(CASE, "classes", 0, choice_spread=0.0))
    close(result.prices, expected.prices, 1e-5)
    close(result.station_flows, expected.station_flows, 1e-2)
    assert np.isfinite(slope.prices).all()


def test_every_derivative_meets_finite_differences(sloped):
    errors = slope_errors(CASE, sloped)
    assert {name for name, _ in errors} == set(inputs(CASE))
    assert {place: error for place, error in errors.items() if not error < 1e-4} == {}


@pytest.mark.parametrize("seed", range(6))
def test_random_scenarios_are_certified(seed, sloped):
    drawn = jax.tree.map(lambda values: values[0], scenarios(CASE, 1, np.random.default_rng(seed), [0.3]))
    assert jaxeq.certify(CASE, solve(sloped, **drawn)[0], milp=False, **drawn).reasons == ()


@pytest.mark.long
def test_a_sweep_of_long_days_with_classes_takes_few_steps():
    """In 120 periods hundreds of bounds change, and the steps must not take them one by one."""
    rng, factor = np.random.default_rng(0), np.linspace(0.85, 1.15, 6)
    profiles = {
        "import_price": rng.uniform(0.2, 0.45, 120),
        "demand_scale_factor": rng.uniform(0.5, 1.2, 120),
    }
    case = replace(CASE, periods=jaxeq.Periods(profiles=profiles, hours=0.5))
    drawn = {"value_of_time": 12 * factor, "charge_kwh": 20 * factor[::-1]}
    results = jaxeq.prepare(case).sweep(**drawn)
    assert results.converged.all()
    assert np.median(results.iterations) <= 15
    overrides, first = jax.tree.map(lambda values: values[0], (drawn, results))
    assert jaxeq.certify(case, first, milp=False, **overrides).reasons == ()


@pytest.mark.long
def test_a_sweep_with_classes_adds_routes_and_keeps_its_starts():
    case = on_the_cone(random_classes(10, periods=3))
    model, drawn = jaxeq.prepare(case), scenarios(case, 12, np.random.default_rng(0), [0.3])
    first, again = model.sweep(**drawn), model.cover(**drawn).sweep(**drawn)
    assert first.converged.sum() >= 6
    close(again.status, first.status, 0)
    close(again.prices[first.converged], first.prices[first.converged], 1e-6)
    assert again.iterations[first.converged].sum() < first.iterations[first.converged].sum() / 2


@pytest.mark.long
def test_markups_that_would_sort_classes_are_a_kink():
    """Classes with unequal charges share the stations of one prosumer."""
    case = random_classes(14)
    with pytest.raises(jaxeq.SolveError, match="any change in `station_markup` would part"):
        jaxeq.sensitivity(case, "station_markup")
    markups, change = 1e-3 * np.arange(5), 1e-6 * np.array([1, 0, 3, 2, 1])
    slopes = jaxeq.sensitivity(case, "station_markup", station_markup=markups)
    high, low = (jaxeq.solve(case, station_markup=markups + sign * change).prices for sign in (1, -1))
    assert not any("would part" in kink for kink in slopes.kinks)
    close(slopes.d_prices_d_station_markup @ change * 1e6, (high - low) * 5e5, 1e-3)


@pytest.mark.long
def test_path_steps_that_get_lost_are_not_taken_for_a_missing_route():
    case = random_day(6)
    drawn = jax.tree.map(lambda values: values[2:3], scenarios(case, 200, np.random.default_rng([20, 25])))
    swept = jaxeq.prepare(case).sweep(**drawn)
    assert swept.converged.all()
    close(swept.prices[0], jaxeq.solve(case, **jax.tree.map(lambda values: values[0], drawn)).prices, 1e-6)


@pytest.mark.long
def test_interior_point_steps_do_not_circle_in_a_jam():
    """Costs reach hundreds of times those of free flow."""
    case = random_day(23)
    drawn = jax.tree.map(
        lambda values: values[[134, 149]], scenarios(case, 200, np.random.default_rng([20, 93]))
    )
    swept = quietly(jaxeq.prepare(on_the_cone(case)).sweep, **drawn)
    overrides, first = jax.tree.map(lambda values: values[0], (drawn, swept))
    assert swept.converged.all()
    assert jaxeq.certify(case, first, milp=False, **overrides).reasons == ()


@pytest.mark.long
def test_infeasibility_is_proved_where_classes_and_time_weights_share_full_stations():
    case = random_classes(1)
    drawn = jax.tree.map(lambda values: values[89:90], scenarios(case, 200, np.random.default_rng([20, 6])))
    assert jaxeq.prepare(case).sweep(**drawn).status == jaxeq.Status.INFEASIBLE
    assert jaxeq.explain_infeasibility(case.with_overrides(**jax.tree.map(lambda values: values[0], drawn)))


@pytest.mark.long
def test_a_feasible_case_without_an_equilibrium_stalls_and_says_why():
    """B must sell 0.6 MW at South, which takes 20 EVs. A price that draws one van there draws all 25 cars."""
    classes = [
        jaxeq.DriverClass(name="vans", electric=True, share=0.5, charge_kwh=40.0, value_of_time=60.0),
        jaxeq.DriverClass(name="cars", electric=True, share=0.5, charge_kwh=10.0, value_of_time=6.0),
    ]
    case = with_member(small_case(classes=classes), "stations", 1, capacity=20.0, service_min=40.0)
    case = with_prosumer(case, 1, renewable_mw=0.7, max_sell_mw=0.0)
    assert not jaxeq.explain_infeasibility(case)
    with pytest.raises(jaxeq.SolveError, match=r"(?s)stalled.*no equilibrium may exist"):
        jaxeq.solve(case)
    swept = jaxeq.prepare(case).sweep(station_capacity=[[100.0, 20.0], [100.0, 40.0]])
    assert swept.status.tolist() == [jaxeq.Status.STALLED, jaxeq.Status.CONVERGED]


@pytest.mark.long
def test_a_scenario_that_no_route_can_mend_is_given_up():
    case = random_classes(22)
    drawn = jax.tree.map(lambda values: values[41:42], scenarios(case, 200, np.random.default_rng([20, 90])))
    swept = jaxeq.prepare(case).sweep(**drawn)
    assert swept.status == jaxeq.Status.STALLED
    assert swept.iterations < 500
