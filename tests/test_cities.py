"""Real road networks, against their published equilibria."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxeq
from jaxeq import Status
from jaxeq.native.library import kernels
from tests import public_data
from tests.checks import close, quietly
from tests.reference import convex
from tests.reference.random_cases import Size, random_case
from tests.street_grids import coupled_grid, street_grid

native = pytest.mark.skipif(kernels() is None, reason="the C++ kernels are not in use")

PUBLISHED = {
    "SiouxFalls": 4_231_335.287107,
    "Anaheim": 1_286_032.171096,
    "Winnipeg": 827_911.494630,
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_assignment_meets_the_published_objective(name):
    result = jaxeq.assign(*public_data.roads(name), gap=1e-10)
    assert result.relative_gap <= 1e-10
    close(result.objective, PUBLISHED[name], 0, 1e-9)


def test_braess():
    close(jaxeq.assign(*public_data.roads("Braess")).link_flows, [4, 2, 2, 2, 4], 1e-6)


def test_a_gap_out_of_reach_is_reported_with_the_gap_reached():
    with pytest.raises(jaxeq.SolveError, match="reached a relative gap"):
        jaxeq.assign(*public_data.roads("SiouxFalls"), max_steps=1)


@pytest.mark.parametrize("name", ["siouxfalls-69", "anaheim-533"])
def test_coupled_cities_meet_their_expected_answers(name):
    result, answer = jaxeq.solve(public_data.city_case(name)), public_data.expected(name)
    for field, tolerance in {
        "prices": 1e-4,
        "shared_mw": 5e-3,
        "elastic_mw": 5e-3,
        "station_flows": 0.5,
    }.items():
        close(getattr(result, field), answer[field], tolerance, name=field)
    close(result.potential, answer["potential"], 0, 1e-7)


def test_a_city_on_a_stock_feeder_agrees_with_clarabel():
    case, (network, trips) = jaxeq.load("ieee33-4"), public_data.roads("SiouxFalls")
    sites = zip(case.stations, [3, 6, 10, 11, 15, 16, 20, 24], strict=True)
    case = replace(
        case,
        drivers=replace(case.drivers, ev_share=0.001),
        roads=jaxeq.Roads(network=jaxeq.read_road_network(network), trips=jaxeq.read_trips(trips)),
        grid=replace(case.grid, network=jaxeq.read_feeder(public_data.feeder("case33bw"))),
        stations=[replace(station, link=None, node=node, capacity=60) for station, node in sites],
    )
    result = jaxeq.solve(case)
    close(result.prices, convex.solve(case).prices, 1e-4)
    assert result.queue_min.any()


@native
def test_a_citys_day_without_ties_is_its_hours():
    case, scales = jaxeq.load(public_data.city_case("siouxfalls-69")), [0.6, 1.0]
    day = replace(case, periods=jaxeq.Periods(profiles={"demand_scale_factor": scales}, hours=0.5))
    hours = [jaxeq.solve(case, demand_scale=scale * case.roads.demand_scale) for scale in scales]
    result = jaxeq.solve(day)
    close(result.prices, [hour.prices for hour in hours], 1e-6)
    close(result.potential, 0.5 * sum(hour.potential for hour in hours), 0, 1e-8)
    close(result.travel_cost, 0.5 * sum(hour.travel_cost for hour in hours), 0, 1e-6)
    close(jaxeq.assign(day, prices=result.prices).link_flows, result.link_flows, 0.1)
    assert set(result.routes.period) == {0, 1}


@pytest.mark.long
def test_a_city_sweeps_with_derivatives_and_grows_its_routes():
    case = jaxeq.load(public_data.city_case("siouxfalls-69"))
    model, scales = jaxeq.prepare(case), np.array([0.7, 0.9999, 1.0, 1.0001])
    result = model.sweep(demand_scale=scales)
    assert result.converged.all()
    close(result.prices[0], jaxeq.solve(case, demand_scale=0.7).prices, 1e-6)
    slopes = jaxeq.sensitivity(case, ["demand_scale", "utility"])
    close(slopes.d_prices_d_demand_scale, (result.prices[3] - result.prices[1]) / 2e-4, 1e-4, 1e-2)
    assert not slopes.kink


@native
@pytest.mark.long
def test_a_coupled_street_grid_is_certified_and_has_the_derivatives_of_its_sweep(monkeypatch):
    monkeypatch.setattr("jaxeq.api.model.sweeps_natively", lambda model: True)  # however few its routes
    case = coupled_grid(7, 0.9)
    result, model = jaxeq.solve(case), jaxeq.prepare(case)
    assert max(result.relative_gap, result.residual / 10) <= 1e-10
    assert result.queue_min.any()
    assert jaxeq.certify(case, result, milp=False).certified

    kwh = case.drivers.charge_kwh + np.array([0, -1e-3, 1e-3, np.nan, 1e4])
    swept = model.sweep(charge_kwh=kwh, wrt=("charge_kwh",))
    assert list(swept.status) == [*[Status.CONVERGED] * 3, Status.INVALID_INPUT, Status.INFEASIBLE]
    close(swept.prices[0], result.prices, 1e-8)
    slopes = swept.details["d_prices_d_charge_kwh"]
    close(slopes[0], (swept.prices[2] - swept.prices[1]) / 2e-3, 1e-6, 1e-3)
    assert np.isnan(slopes[3:]).all()
    covered = model.cover(demand_scale=[0.5])
    assert len(covered._prepared.routing.routes) > len(model._prepared.routing.routes)


@native
@pytest.mark.parametrize("seed", [5, 8])
def test_a_city_whose_loads_swing_about_kinks_agrees_with_clarabel(seed, monkeypatch):
    monkeypatch.setattr("jaxeq.api.eager.is_city", lambda graph: True)
    monkeypatch.delattr("jaxeq.api.eager.solve_growing")  # so that nothing else can step in
    case = random_case(seed, Size(14, 1, 13, 6, 8, 25, 80, 60))
    case = case.with_overrides(value_of_time=case.drivers.value_of_time / 2)
    result, reference = quietly(jaxeq.solve, case), convex.solve(case)
    close(result.prices, reference.prices, 1e-4)
    for field in ("potential", "travel_cost", "station_flows", "queue_min"):
        close(getattr(result, field), getattr(reference, field), 1e-2, 1e-4, field)


def test_the_jax_path_ends_at_its_least_gap_once_that_stops_falling(monkeypatch):
    monkeypatch.setattr("jaxeq.api.drivers.runs_natively", lambda method: False)
    monkeypatch.setattr("jaxeq.games.roads.choices._DENSE_WORK", 0)
    lines = []
    result = jaxeq.assign(street_grid(6, 0.5), gap=1e-30, throw=False, progress=lines.append)
    gaps = [abs(float(line.split()[3].rstrip(","))) for line in lines]
    assert result.status == Status.STALLED
    assert len(gaps) < 20
    assert result.relative_gap <= 1.1 * min(gaps) + 1e-14


def test_a_large_feeder_far_from_feasible_is_proved_so_under_jit():
    case = random_case(19, Size(1500, 1, 1500, 20, 6, 8, 22, 8))
    solve = jax.jit(jaxeq.prepare(case).solve)
    statuses = [solve(charge_kwh=times * case.drivers.charge_kwh).status for times in (1, 100, 1000)]
    assert statuses == [Status.CONVERGED, Status.INFEASIBLE, Status.INFEASIBLE]


def test_awkward_networks_are_taken_as_they_are():
    network = jaxeq.RoadNetwork(
        tail=[10, 10, 10, 10, 70, 900],
        head=[900, 900, 900, 70, 900, 5000],
        capacity=[1, 1, 1, 1, 1, 1],
        free_flow_time=[2, 1, 4, 0, 0, 0],
        b=[1, 1, 0.25, 0, 0, 0.15],
        power=[0.5, 2, 0, 4, 4, 4],
        closed_nodes=[70],
    )
    roads = jaxeq.Roads(network=network, trips=jaxeq.Trips(origin=[10], destination=[5000], flow=[10.0]))
    close(jaxeq.assign(roads).link_flows, [2.25, 2, 5.75, 0, 0, 10], 1e-6)  # All three take 5 minutes.

    backwards = jaxeq.Trips(origin=[10, 5000], destination=[5000, 10], flow=[10.0, 7.5])
    with pytest.raises(jaxeq.InputError, match=r"no route: 5000 → 10 \(7.5 veh/h\)"):
        jaxeq.assign(replace(roads, trips=backwards))


def test_evs_that_can_reach_no_station_are_an_error_unless_there_are_none():
    case = jaxeq.load("ieee33-4")
    case = replace(case, stations=case.stations[:1])
    with pytest.raises(jaxeq.InputError, match="no route through a charging station: 1 → 11"):
        jaxeq.solve(case)
    close(jaxeq.assign(case, ev_share=0.0).station_flows, [0.0], 0)
