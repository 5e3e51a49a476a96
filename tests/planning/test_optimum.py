"""The system optimum, against published figures, a program of its own, and the tolled equilibrium."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import jaxeq
from jaxeq.cli import main
from tests import public_data


def test_sioux_falls_meets_the_published_totals(capsys):
    assert main(["assign", *map(str, public_data.roads("SiouxFalls")), "--system-optimum", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert np.dot(data["link_flows"], data["link_times"]) == pytest.approx(7_194_256.05, abs=0.05)
    assert data["details"]["saving"] == pytest.approx(7_480_225.34 - 7_194_256.05, abs=0.1)
    assert data["details"]["price_of_anarchy"] == pytest.approx(7_480_225.34 / 7_194_256.05, abs=1e-7)

    tolled = jaxeq.assign(*public_data.roads("SiouxFalls"), link_toll=data["details"]["link_toll"])
    np.testing.assert_allclose(tolled.link_flows, data["link_flows"], atol=1e-2)


def test_pigous_two_roads_have_a_price_of_anarchy_of_four_thirds():
    network = jaxeq.RoadNetwork(
        tail=[1, 1], head=[2, 2], capacity=100, free_flow_time=[0.5, 1e-9], b=[1, 1e9], power=[0, 1]
    )
    trips = jaxeq.Trips(origin=[1], destination=[2], flow=[100])
    roads = jaxeq.Roads(network=network, trips=trips, time_unit="h")
    optimum = jaxeq.assign(roads, system_optimum=True, value_of_time=30)
    np.testing.assert_allclose(optimum.link_flows, [50, 50], atol=1e-5)
    np.testing.assert_allclose(optimum.details["link_toll"], [0, 15], atol=1e-5)
    assert optimum.details["price_of_anarchy"] == pytest.approx(4 / 3)
    assert optimum.details["saving"] == pytest.approx(25)


def total_cost(case, result):
    """$ From the flows alone: time at ω, and imports, less utility."""
    at_stations = jaxeq.tables(case, result)["stations"]
    minutes = result.link_flows @ result.link_times
    minutes += result.station_flows @ (at_stations.time_min + at_stations.queue_min)
    bought = 1e3 * case.substation.import_price * result.import_mw
    return case.drivers.value_of_time / 60 * minutes + bought - result.utility


@pytest.fixture(scope="module")
def case():
    """With tolls of its own, and stations that fill."""
    case = jaxeq.load("ieee33-4")
    return case.with_overrides(station_capacity=70.0, link_toll=np.arange(len(case.roads.network.tail)) / 20)


@pytest.fixture(scope="module")
def optimum(case):
    return jaxeq.solve(case, system_optimum=True)


def test_the_saving_is_the_fall_in_total_cost(case, optimum):
    selfish = jaxeq.solve(case)
    assert selfish.queue_min.max() > 0.1
    assert not optimum.queue_min.any()
    assert optimum.details["total_cost"] == pytest.approx(total_cost(case, optimum), rel=1e-8)
    assert optimum.details["equilibrium_cost"] == pytest.approx(total_cost(case, selfish), rel=1e-8)
    assert optimum.details["saving"] > 100


def test_the_tolls_leave_no_driver_a_cheaper_route(case, optimum):
    tables = jaxeq.tables(case, optimum)
    np.testing.assert_array_equal(tables["links"].toll_usd, optimum.details["link_toll"])
    used = tables["routes"].query("flow_veh_per_h > 1e-3")
    assert used.groupby(["origin", "destination", "class"]).cost_usd.agg(np.ptp).max() < 1e-6
    assert used.cost_usd @ used.flow_veh_per_h == pytest.approx(optimum.travel_cost, rel=1e-6)
    assert all(words in jaxeq.summary(case, optimum) for words in ("System optimum", "Saving", "toll"))


def test_an_assignments_optimum_is_the_least_total_cost(case):
    """Against the total cost written out by links and origins, with no routes and no marginal delay."""
    network, trips = case.roads.network, case.roads.trips
    optimum = jaxeq.assign(replace(case.roads, link_toll=None), system_optimum=True)
    nodes = np.union1d(network.tail, network.head)
    incidence = 1.0 * (nodes[:, None] == network.tail) - (nodes[:, None] == network.head)
    supply = (1.0 * (nodes[:, None] == trips.origin) - (nodes[:, None] == trips.destination)) * trips.flow
    by_pair = cp.Variable((len(network.tail), len(trips.flow)), nonneg=True)
    load = cp.multiply(cp.sum(by_pair, axis=1), 1e3 / network.capacity)
    total = (network.free_flow_time * network.capacity / 1e3) @ (load + cp.multiply(network.b, load**5))
    least = 1e3 * cp.Problem(cp.Minimize(total), [incidence @ by_pair == supply / 1e3]).solve(cp.CLARABEL)
    assert optimum.objective == pytest.approx(least, rel=1e-6)
    assert jaxeq.assign(case.roads, system_optimum=True).objective == pytest.approx(least, rel=1e-6)


def test_unequal_values_of_time_are_refused():
    with pytest.raises(jaxeq.InputError, match=r"one value of time.*preferences"):
        jaxeq.solve("ieee33-4-preferences", system_optimum=True)
