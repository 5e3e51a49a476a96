"""The reference model against the expected answers and against physics."""

from dataclasses import replace

import numpy as np
import pytest

from jaxeq.formats import load
from tests import public_data
from tests.reference import convex, days, power_flow
from tests.reference.random_cases import FAULTS, SIZES, random_case
from tests.reference.random_days import CLASS_FEATURES, DAY_FEATURES, random_classes, random_day
from tests.reference.routes import cheapest_routes

CASES = ["ieee33-4", "ieee33-4-partial", "ieee33-4-preferences", "ieee33-8", "ieee123-16"]
TOLERANCES = {
    "prices": 1e-6,
    "bus_prices": 1e-6,
    "voltages": 1e-6,
    "elastic_mw": 1e-4,
    "shared_mw": 1e-4,
    "import_mw": 1e-4,
    "link_flows": 0.01,
    "station_flows": 0.01,
    "utility": 0.02,
    "travel_cost": 0.02,
    "potential": 1e-3,
}


@pytest.mark.parametrize("name", [*CASES, "siouxfalls-69"])
def test_meets_the_expected_answers(name):
    answer = convex.solve(load(name if name in CASES else public_data.city_case(name)))
    expected = public_data.expected(name)
    assert answer.converged
    assert answer.relative_gap < 1e-8
    for field, tolerance in TOLERANCES.items():
        np.testing.assert_allclose(getattr(answer, field), expected[field], 0, tolerance, err_msg=field)


def test_meets_the_expected_day():
    answer, expected = days.solve(load("ieee33-day")), public_data.expected("ieee33-day")
    for field, tolerance in {
        "prices": 1e-5,
        "stored_mwh": 1e-4,
        "generated_mw": 1e-4,
        "potential": 0.01,
    }.items():
        np.testing.assert_allclose(getattr(answer, field), expected[field], 0, tolerance, err_msg=field)


def test_random_days_and_classes_have_each_feature_alone_and_all_together():
    for draw, features in ((random_day, DAY_FEATURES), (random_classes, CLASS_FEATURES)):
        *alone, together = (draw(seed).name for seed in range(len(features) + 1))
        assert [name.partition(" ")[2] for name in alone] == [f"({feature})" for feature in features]
        assert all(feature in together for feature in features)


def test_fixed_routes_are_kept_and_a_missing_one_shows_in_the_gap():
    case = load("ieee33-4")
    full = convex.solve(case)
    used = full.used_routes()
    pruned = convex.solve(case, routes=used, tolerance=1e-8)
    assert pruned.routes == used
    assert len(used) < len(full.routes)
    assert 0 < pruned.iterations < full.iterations
    np.testing.assert_allclose(pruned.prices, full.prices, atol=1e-5)

    one_gasoline_route = {(r.pair, r.station): r for r in used}.values()
    assert convex.solve(case, routes=one_gasoline_route).relative_gap > 1e-4


@pytest.mark.parametrize("seed", [0, 2, 7])
def test_an_ac_power_flow_gives_the_same_voltages(seed):
    case = random_case(seed)
    answer = convex.solve(case)
    assert answer.relaxation_tight
    np.testing.assert_allclose(power_flow.voltages(case, answer), answer.voltages, atol=1e-7)


@pytest.mark.parametrize(("seed", "fault"), list(zip([3, 184, 29, 11, 44], FAULTS, strict=True)))
def test_each_fault_is_infeasible(seed, fault):
    case = random_case(seed)
    assert case.name.endswith(fault)
    assert convex.solve(case).status == "infeasible"


def test_random_cases_keep_their_sizes_and_every_trip_has_a_route():
    for seed in range(40):
        case = random_case(seed)
        feeder, roads = case.grid.network, case.roads.network
        grid_sizes = len(feeder.bus), feeder.slack.sum(), len(feeder.tap), len(case.prosumers)
        road_sizes = (
            len(case.stations),
            len(np.unique(roads.tail)),
            len(roads.tail),
            len(case.roads.trips.flow),
        )
        assert (*grid_sizes, *road_sizes) == SIZES[seed % 4]

        case = replace(case, drivers=replace(case.drivers, ev_share=0.5))
        free = np.zeros(len(case.stations))
        routes = dict(cheapest_routes(case, roads.free_flow_time, free, free))
        assert len(routes) == 2 * len(case.roads.trips.flow)
        for route in routes:
            tails, heads = roads.tail[list(route.links)], roads.head[list(route.links)]
            assert [*tails, case.roads.trips.destination[route.pair]] == [
                case.roads.trips.origin[route.pair],
                *heads,
            ]
            own_origin = {tails[0]} if route.station >= 0 else set()  # An EV may pass it once charged.
            assert not (set(tails[1:]) - own_origin) & set(roads.closed_nodes)
