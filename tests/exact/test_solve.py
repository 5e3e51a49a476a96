import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxeq import exact
from jaxeq.case import Drivers, Preference, Prosumer, Substation
from jaxeq.equilibrium import Status
from jaxeq.formats import load
from tests import public_data
from tests.exact.small import chain, roads, small_case, station, with_prosumer
from tests.reference import convex
from tests.reference.random_cases import random_case

BUNDLED = ["ieee33-4", "ieee33-4-partial", "ieee33-4-preferences", "ieee33-8", "ieee123-16"]


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_cases_meet_their_expected_answers(name, solved):
    _, result = solved(name)
    expected = public_data.expected(name)
    assert result.converged
    limits = {"prices": 1e-4, "bus_prices": 1e-4, "voltages": 1e-4, "link_flows": 0.5, "station_flows": 0.5}
    limits |= dict.fromkeys(["elastic_mw", "shared_mw", "charging_mw", "import_mw"], 1e-3)
    limits |= {"utility": 0.5, "travel_cost": 0.5, "potential": 0.01}
    for field, limit in limits.items():
        assert_allclose(getattr(result, field), expected[field], rtol=0, atol=limit, err_msg=field)


def test_a_tighter_tolerance_is_met():
    case = small_case()
    result = exact.solve(case, tolerance=1e-5)
    assert result.converged
    assert result.details["accuracy"] <= 1e-5
    assert_allclose(result.prices, convex.solve(case).prices, rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_random_cases_agree_with_the_convex_model(seed):
    case = random_case(seed)
    result, reference = exact.solve(case), convex.solve(case)
    assert Status(result.status).word == reference.status
    if reference.converged:
        assert_allclose(result.prices, reference.prices, rtol=0, atol=1e-4)
        assert_allclose(result.queue_min, reference.queue_min, rtol=0, atol=0.02)
        assert_allclose(result.travel_cost, reference.travel_cost, rtol=1e-4)
        assert_allclose(result.potential, reference.potential, rtol=1e-5)
        assert exact.certify(case, replace(result, routes=None), milp=False).reasons == ()


def two_pairs(*weights):
    trips = {(1, 4): 600, (2, 4): 400}
    network = roads([(1, 2), (2, 4), (1, 3), (3, 4), (2, 3)], [5, 5, 5, 6, 1], trips, link_toll=np.eye(5)[1])
    groups = [Preference(pairs=(pair,), time_weight=w) for pair, w in zip(trips, weights, strict=True)]
    return small_case(roads=network, preferences=tuple(groups))


VARIANTS = {
    "plain": small_case,
    "full station": lambda: small_case(
        stations=(station("North", "A", 10.0, 0.5, link=(1, 2)), station("South", "B", node=3))
    ),
    "one time weight": lambda: two_pairs(0.5, 0.5),
    "two time weights": lambda: two_pairs(0.4, 2.0),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_scip_finds_the_equilibrium_without_a_start(variant):
    case = VARIANTS[variant]()
    result, reference = exact.solve(case, start=False, time_limit=30), convex.solve(case)
    assert result.converged
    assert result.details["nodes"] >= 1
    assert_allclose(result.prices, reference.prices, rtol=0, atol=1e-4)
    assert_allclose(result.station_flows, reference.station_flows, rtol=0, atol=0.05)
    assert_allclose(result.queue_min, reference.queue_min, rtol=0, atol=0.01)
    assert (result.queue_min[0] > 0.1) == (variant == "full station")


def test_the_papers_cones_are_refined_until_the_tolerance_holds():
    case = small_case()
    result = exact.solve(case, cone_levels=6)
    assert result.converged
    assert result.iterations > 1
    assert result.details["cone_error"] <= result.details["cone_error_bound"] + 1e-9
    assert_allclose(result.prices, convex.solve(case).prices, rtol=0, atol=1e-4)


def test_one_lossless_bus_has_the_import_price():
    prosumer = Prosumer(name="A", bus=1, max_elastic_mw=2.0, utility=0.4, utility_slope=0.1)
    case = small_case(grid=chain(1), prosumers=(prosumer,), stations=(station("Only", "A", node=2),))
    result = exact.solve(case)
    assert_allclose([*result.prices, *result.elastic_mw, result.import_mw], [0.3, 1.0, 2.0], atol=1e-5)
    assert exact.certify(case, result).certified


@pytest.mark.parametrize("prosumers", [(), small_case().prosumers])
def test_no_evs_and_no_stations(prosumers):
    drivers = Drivers(value_of_time=12.0, charge_kwh=20.0, ev_share=0.0)
    case = small_case(drivers=drivers, stations=(), prosumers=prosumers)
    result = exact.solve(case)
    assert_allclose(result.link_flows[[0, 2]].sum(), 1000)
    assert_allclose(result.link_times[:2].sum(), result.link_times[2:].sum(), atol=1e-3)
    assert exact.certify(case, replace(result, routes=None)).certified
    assert exact.explain_infeasibility(case) == []


def test_a_closed_zone_is_not_crossed_and_its_station_serves_only_its_own_trips():
    ends, trips = [(1, 2), (2, 4), (1, 3), (3, 4)], {(1, 4): 400, (1, 2): 200, (2, 4): 100}
    case = small_case(
        roads=roads(ends, [1, 1, 9, 9], trips, closed=[2]),
        stations=(station("Zone", "A", node=2), station("South", "B", node=3)),
    )
    result = exact.solve(case)
    assert_allclose(result.link_flows, [200, 100, 400, 400], atol=1e-6)
    assert_allclose(result.station_flows, [15, 20], atol=1e-6)


def test_a_charged_ev_may_drive_back_through_its_own_closed_origin():
    network = roads([(1, 2), (2, 1), (1, 3)], [1, 1, 5], {(1, 3): 400}, closed=[1])
    case = small_case(roads=network, stations=(station("Spur", "A", node=2),))
    result = exact.solve(case)
    assert_allclose(result.link_flows, [20, 20, 400], atol=1e-6)
    assert exact.certify(case, result, milp=False).certified
    assert exact.certify(case, replace(result, routes=None), milp=False).certified


def test_free_surplus_is_curtailed_and_not_burnt_in_the_lines():
    island = small_case(substation=Substation())
    result = exact.solve(with_prosumer(island, 0, renewable_mw=8.0, curtailable=True))
    assert result.converged
    assert result.relaxation_tight
    assert_allclose(result.prices, 0, atol=1e-5)
    assert result.curtailed_mw[0] > 4


def test_a_feeder_in_kilowatts_has_the_prices_of_its_larger_twin():
    large = small_case()
    own = {"renewable_mw": 2e-3, "max_elastic_mw": 0.02, "utility_slope": 10.0}
    grid = chain(base_mva=0.01, load_mw=np.array([0, 1e-3, 1e-3]), load_mvar=np.array([0, 5e-4, 5e-4]))
    tiny = small_case(
        grid=grid,
        roads=replace(large.roads, network=replace(large.roads.network, capacity=5.0), demand_scale=0.01),
        stations=tuple(replace(s, capacity=1.0) for s in large.stations),
    )
    result = exact.solve(with_prosumer(with_prosumer(tiny, 0, **own), 1, fixed_mw=1e-3))
    assert result.converged
    assert_allclose(result.prices, exact.solve(large).prices, rtol=0, atol=1e-5)


def test_an_infeasible_case_is_a_status_with_no_numbers():
    result = exact.solve(small_case(substation=Substation()))
    assert result.status == Status.INFEASIBLE
    assert not result.converged
    assert result.prices.shape == (2,)
    assert np.isnan(result.prices).all()


def test_sioux_falls_with_its_full_stations():
    case = load(public_data.city_case("siouxfalls-69"))
    expected = public_data.expected("siouxfalls-69")
    result = exact.solve(case)
    assert_allclose(result.prices, expected["prices"], rtol=0, atol=1e-4)
    assert result.queue_min.max() > 0
    certificate = exact.certify(case, replace(result, routes=None))
    assert certificate.certified
    assert "too large" in certificate["milp_distance"].detail


def test_the_package_uses_none_of_the_jax_solvers_code():
    sources = [path.read_text(encoding="utf-8") for path in Path(exact.__file__).parent.rglob("*.py")]
    imported = set(re.findall(r"^\s*(?:from|import) (jax\w*(?:\.\w+)?)", "\n".join(sources), re.MULTILINE))
    records = "case checks driver_classes equilibrium errors networks profiles"
    assert imported == {f"jaxeq.{name}" for name in ("exact", *records.split())}
