"""Real road networks, against their published equilibria."""

from dataclasses import replace

import numpy as np
import pytest

import jaxeq
from tests.checks import close, expected

PUBLISHED = {
    "SiouxFalls": 4_231_335.287107,
    "Anaheim": 1_286_032.171096,
    "Winnipeg": 827_911.494630,
}


def files(shared, name):
    return [shared / "data" / "tntp" / f"{name}_{part}.tntp" for part in ("net", "trips")]


@pytest.mark.parametrize("name", PUBLISHED)
def test_assignment_meets_the_published_objective(shared, name):
    result = jaxeq.assign(*files(shared, name), gap=1e-10)
    assert result.relative_gap <= 1e-10
    close(result.objective, PUBLISHED[name], 0, 1e-9)


def test_braess(shared):
    close(jaxeq.assign(*files(shared, "Braess")).link_flows, [4, 2, 2, 2, 4], 1e-6)


def test_a_gap_out_of_reach_is_reported_with_the_gap_reached(shared):
    with pytest.raises(jaxeq.SolveError, match="reached a relative gap"):
        jaxeq.assign(*files(shared, "SiouxFalls"), max_steps=1)


@pytest.mark.parametrize("name", ["siouxfalls-69", "anaheim-533"])
def test_coupled_cities_meet_their_expected_answers(shared, name):
    result, answer = jaxeq.solve(shared / "cases" / f"{name}.toml"), expected(shared, name)
    for field, tolerance in {
        "prices": 1e-4,
        "shared_mw": 5e-3,
        "elastic_mw": 5e-3,
        "station_flows": 0.5,
    }.items():
        close(getattr(result, field), answer[field], tolerance, name=field)
    close(result.potential, answer["potential"], 0, 1e-7)


def test_a_city_sweeps_with_derivatives_and_grows_its_routes(shared):
    case = jaxeq.load(shared / "cases" / "siouxfalls-69.toml")
    model, scales = jaxeq.prepare(case), np.array([0.7, 0.9999, 1.0, 1.0001])
    result = model.sweep(demand_scale=scales)
    assert result.converged.all()
    close(result.prices[0], jaxeq.solve(case, demand_scale=0.7).prices, 1e-6)
    slopes = jaxeq.sensitivity(case, ["demand_scale", "utility"])
    close(slopes.d_prices_d_demand_scale, (result.prices[3] - result.prices[1]) / 2e-4, 1e-4, 1e-2)
    assert not slopes.kink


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
