"""The distributed methods, against `newton` and against the definitions of equilibrium."""

import subprocess
import sys
from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pytest

import jaxeq
from jaxeq import Quote, Status
from tests.checks import close, quietly
from tests.reference import convex
from tests.reference.random_cases import random_case

LOADS = np.array([1.2, 1.3, 5.8, 1.6])


@pytest.fixture(scope="module")
def case():
    return jaxeq.load("ieee33-4")


@pytest.fixture(scope="module")
def cycling(case):
    """A setting in which best response swings for ever."""
    return replace(case, grid=replace(case.grid, min_voltage=0.7, max_voltage=1.3)).with_overrides(
        ev_share=0.03
    )


def test_splitting_converges_where_best_response_fails(case, cycling):
    with pytest.raises(jaxeq.SolveError, match="round 1 of best-response") as caught:
        jaxeq.solve(case, "best-response")
    assert caught.value.result.status == Status.INFEASIBLE
    swinging = jaxeq.solve(cycling, "best-response", throw=False)
    assert swinging.status == Status.CYCLE
    assert swinging.details["period"] == 2
    assert np.ptp(swinging.history["charging_mw"][-2:], axis=0).max() > 0.5
    for each in (case, cycling):
        result = jaxeq.solve(each, "splitting", history=True)
        close(result.prices, convex.solve(each).prices, 1e-5)
        assert len(result.history["residual"]) == result.iterations
    assert (
        jaxeq.solve(case, "splitting", history=True, throw=False, charge_kwh=200.0).status
        == Status.INFEASIBLE
    )


def test_best_response_converges_when_the_coupling_is_weak(case):
    weak = case.with_overrides(ev_share=0.002)
    close(jaxeq.solve(weak, "best-response").prices, convex.solve(weak).prices, 1e-5)


def test_a_random_case_gives_one_answer_by_every_method():
    case = random_case(9)
    answer = convex.solve(case)
    close(quietly(jaxeq.solve, case, "splitting").prices, answer.prices, 1e-5)
    roads = jaxeq.assign(case, prices=answer.prices, method="projected-gradient")
    assert roads.relative_gap < 1e-8
    close(roads.link_times, answer.link_times, 1e-3)


@pytest.mark.parametrize("method", ["splitting", "bidding"])
def test_the_market_methods_run_under_transforms_and_share_newtons_gradient(model, method):
    def prices(method, scale):
        return model.share(LOADS, method, load_scale=scale).prices[2]

    scales = np.array([0.8, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda s: prices(method, s))))(scales)
    close(values, [prices("newton", s) for s in scales], 1e-5)
    close(slopes, [(prices("newton", s + 1e-5) - prices("newton", s - 1e-5)) / 2e-5 for s in scales], 0, 1e-3)


def test_projected_gradient_runs_under_transforms_and_shares_newtons_gradient(model):
    def load(method, price):
        prices = price * np.eye(4)[2] + np.array([0.41, 0.44, 0.0, 0.44])
        return model.assign(
            prices, method, station_capacity=[200, 200, 200, 200, 110, 200, 200, 200]
        ).charging_mw[2]

    prices = np.array([0.39, 0.395])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda p: load("projected-gradient", p))))(prices)
    close(values, [load("newton", p) for p in prices], 1e-3)
    close(slopes, [(load("newton", p + 1e-6) - load("newton", p - 1e-6)) / 2e-6 for p in prices], 1e-3, 1e-2)


def test_algorithm_1_as_printed_needs_strictly_concave_utilities(case):
    options = {"sensitivity": 100.0, "proximal": False, "max_steps": 300, "throw": False}
    assert jaxeq.share(case, LOADS, "bidding", **options).status == Status.ITERATION_LIMIT
    concave = case.with_overrides(utility_slope=0.02)
    close(jaxeq.share(concave, LOADS, "bidding", **options).prices, jaxeq.share(concave, LOADS).prices, 1e-5)


def test_definition_1_no_prosumer_gains_and_the_operator_returns_the_same_prices(case):
    result = jaxeq.share(case, LOADS, "bidding", sensitivity=20.0)
    for prosumer, price, elastic in zip(case.prosumers, result.prices, result.elastic_mw, strict=True):
        others = np.linspace(prosumer.min_elastic_mw, prosumer.max_elastic_mw, 101)
        assert ((prosumer.utility - price) * (others - elastic)).max() < 1e-6
    close(result.shared_mw, result.bids - 20 * result.prices, 1e-6)

    # Problem (1) is the market of prosumers whose demand is q = b − m_a λ. Clarabel solves it here.
    bidders = [
        jaxeq.Prosumer(
            name=p.name,
            bus=p.bus,
            reactive_mvar=p.reactive_mvar,
            renewable_mw=50,
            max_elastic_mw=100,
            utility=(bid + 50) / 20,
            utility_slope=1 / 20,
        )
        for p, bid in zip(case.prosumers, result.bids, strict=True)
    ]
    operator = replace(case.with_overrides(ev_share=0.0), prosumers=tuple(bidders))
    close(convex.solve(operator).prices, result.prices, 1e-5)


def test_definition_2_no_driver_gains(case):
    result = jaxeq.solve(case, "splitting", history=True)
    network = case.roads.network
    trips = case.roads.trips
    cost = 10 / 60 * network.free_flow_time * (1 + 0.15 * (result.link_flows / network.capacity) ** 4)
    charging = (
        10 / 60 * (20 + 5 * (result.station_flows / 200) ** 3) + 20 * result.prices[case.station_owners()]
    )
    graph = nx.DiGraph(
        (a, b, {"link": i}) for i, (a, b) in enumerate(zip(network.tail, network.head, strict=True))
    )
    routes = result.routes
    for k in np.flatnonzero(routes.flow > 1e-3):
        pair, station = routes.pair[k], routes.station[k]
        paths = nx.all_simple_edge_paths(graph, trips.origin[pair], trips.destination[pair])
        paths = [[graph.edges[edge]["link"] for edge in path] for path in paths]
        stops = [[0.0] if station < 0 else charging[np.isin(case.station_links(), path)] for path in paths]
        least = min(
            cost[path].sum() + stop for path, options in zip(paths, stops, strict=True) for stop in options
        )
        paid = (
            cost[routes.links[routes.starts[k] : routes.starts[k + 1]]].sum()
            + (station >= 0) * charging[station]
        )
        assert paid - least < 1e-4


def test_the_parties_reach_the_equilibrium_apart(case):
    sockets = [jaxeq.Prosumer(name=p.name, bus=p.bus, reactive_mvar=p.reactive_mvar) for p in case.prosumers]
    operator = jaxeq.Operator(case.grid, case.substation, sockets)
    roads = jaxeq.RoadSide(case.drivers, case.roads, case.stations)
    market = charging = Quote(np.full(4, 0.4), np.zeros(4), np.full(4, 40.0))
    for _ in range(80):
        plans = [
            jaxeq.prosumer_step(prosumer, Quote(*(a[i] for a in market)), Quote(*(a[i] for a in charging)))
            for i, prosumer in enumerate(case.prosumers)
        ]
        market = operator.clear([plan.bid for plan in plans], 40.0)
        charging = roads.respond(charging._replace(price=[plan.price for plan in plans]))
    close(market.price, convex.solve(case).prices, 1e-4)


def test_jaxopt_stays_silent():
    script = "import jaxeq; print(jaxeq.assign('ieee33-4', method='projected-gradient').converged)"
    script = "import jax; jax.config.update('jax_enable_x64', True); " + script
    run = subprocess.run(
        [sys.executable, "-W", "always", "-c", script], capture_output=True, text=True, timeout=300
    )
    assert run.stdout == "True\n", run.stderr
    assert "jaxopt" not in run.stderr.lower()
