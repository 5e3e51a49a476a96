"""Tables, the summary and the loose-cone message."""

import io
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from jaxeq.case import Preference
from jaxeq.equilibrium import Equilibrium, Routes
from jaxeq.errors import InputError
from jaxeq.report import loose_cone_message, summary, tables
from tests.reference import convex
from tests.reference.random_cases import random_case
from tests.report.conftest import SAVED, as_result, as_routes


def solved(case):
    answer = convex.solve(case)
    routes = as_routes(answer.routes, answer.route_flows)
    return answer, as_result(Equilibrium, answer, status=0, routes=routes)


def with_network(roads, **changes):
    return replace(roads, network=replace(roads.network, **changes))


def test_each_kind_of_result_has_its_tables(case, equilibrium, sharing, assignment):
    everything = ["prosumers", "stations", "links", "pairs", "routes", "buses", "lines"]
    assert list(tables(case, equilibrium)) == everything
    assert list(tables(case, sharing)) == ["prosumers", "buses", "lines"]
    assert list(tables(case.roads, assignment)) == ["links", "pairs", "routes"]
    assert list(tables(case.roads, replace(assignment, routes=None))) == ["links"]
    assert tables(case, sharing)["prosumers"].bid_mw.tolist() == [0, 1, 2, 3]


def test_the_tables_add_up(case, equilibrium):
    found = tables(case, equilibrium)
    p, routes, pairs = found["prosumers"], found["routes"], found["pairs"]
    uses = p.fixed_mw + p.elastic_mw + p.charging_mw + p.curtailed_mw
    np.testing.assert_allclose(p.renewable_mw + p.shared_mw, uses, atol=1e-8)
    np.testing.assert_allclose(
        found["stations"].groupby("prosumer").charging_mw.sum(), p.charging_mw, atol=1e-8
    )
    drawn = p.shared_mw.sum() + found["buses"].load_mw.sum() + found["lines"].loss_mw.sum()
    assert drawn == pytest.approx(equilibrium.import_mw)
    assert routes.flow_veh_per_h @ routes.cost_usd == pytest.approx(equilibrium.travel_cost)
    np.testing.assert_allclose(pairs.ev_flow_veh_per_h, 0.05 * case.roads.trips.flow, atol=1e-3)
    wardrop = routes[routes["class"] == "ev"].merge(pairs, on=["origin", "destination"])
    np.testing.assert_allclose(wardrop.cost_usd, wardrop.ev_cost_usd, atol=1e-5)
    assert "not unique" in routes.attrs["note"]
    ends = [[int(node) for node in nodes.split(" > ")] for nodes in routes.nodes]
    assert [(e[0], e[-1]) for e in ends] == list(zip(routes.origin, routes.destination, strict=True))


def test_costs_and_slack_meet_the_reference_with_tolls_weights_queues_and_taps():
    case = random_case(7)
    trips, tolls = case.roads.trips, np.linspace(0, 1, len(case.roads.network.tail))
    case = replace(
        case,
        roads=replace(case.roads, link_toll=tolls, distance_weight=0.5 / case.roads.minutes_per_unit),
        preferences=(Preference(pairs=((trips.origin[0], trips.destination[0]),), time_weight=0.9),),
        stations=(*(replace(s, capacity=s.capacity / 20) for s in case.stations[:2]), *case.stations[2:]),
    )
    answer, result = solved(case)
    assert answer.queue_min.max() > 0.01
    assert (case.grid.network.tap != 1).any()
    found = tables(case, result)
    np.testing.assert_allclose(found["routes"].cost_usd, answer.route_costs)
    np.testing.assert_allclose(found["lines"].cone_slack_mva.max(), answer.cone_slack_mva, atol=1e-12)
    np.testing.assert_allclose(found["lines"].cone_slack_mva.min(), 0, atol=1e-7)


def test_the_users_names_stand_for_numbers(case, equilibrium):
    feeder = replace(case.grid.network, bus_names=tuple(f"B{bus}" for bus in case.grid.network.bus))
    roads = with_network(case.roads, node_names={1: "Gare", 2: "Mill", 3: "Mill"})
    found = tables(replace(case, roads=roads, grid=replace(case.grid, network=feeder)), equilibrium)
    assert found["stations"].site[0] == "Gare > Mill (2)"
    assert found["routes"].nodes[0].startswith("Gare > ")
    assert found["prosumers"].bus.tolist() == ["B10", "B18", "B23", "B30"]
    assert found["buses"].loc[0, ["bus", "name"]].tolist() == [1, "B1"]


def test_many_routes(case, assignment):
    count = 200_000
    routes = Routes(
        pair=np.zeros(count, int),
        station=np.full(count, -1),
        flow=np.ones(count),
        starts=10 * np.arange(count + 1),
        links=np.ones(10 * count, int),
    )
    first = tables(case.roads, replace(assignment, routes=routes))["pairs"].iloc[0]
    assert (first.flow_veh_per_h, first.time_min) == pytest.approx((count, 10 * assignment.link_times[1]))


def test_a_result_of_another_case_is_refused(case, equilibrium):
    with pytest.raises(InputError, match="another case: it has 8 station_flows for 7 stations"):
        tables(replace(case, stations=case.stations[1:]), equilibrium)
    with pytest.raises(InputError, match="unknown pairs"):
        tables(
            case, replace(equilibrium, routes=replace(equilibrium.routes, pair=equilibrium.routes.pair + 99))
        )
    with pytest.raises(InputError, match="whole case"):
        tables(case.roads, equilibrium)
    with pytest.raises(InputError, match="case first"):
        tables(equilibrium, case)


def test_the_summary_gives_the_answer_and_the_evidence(case, equilibrium, sharing, assignment):
    text = " ".join(summary(case, equilibrium).split())
    assert text.startswith("Equilibrium of ieee33-4: converged")
    assert "P2 18 0.44234 0.619" in text
    assert "CS5 P3 5 > 9 146.1 200.0 0.73" in text
    assert "min 9 10 1,615.0 915.0 1.77" in text
    for evidence in ("Relative gap", "Residual", "MVA (tight)", "Lower bound 54936.12"):
        assert evidence in text
    assert "Stations" not in summary(case, sharing)
    assert "Beckmann objective  1,234.5" in summary(case.roads, assignment)


def test_the_summary_of_a_failure_gives_no_prices(case, failed):
    text = summary(case, failed)
    assert "not an equilibrium. No flows meet all the limits" in text
    assert "$/kWh" not in text


def test_roads_with_token_capacities_rank_by_delay(case, assignment):
    roads = with_network(case.roads, capacity=np.ones(20))
    assert "min 9 10 1,615.0" in " ".join(summary(roads, assignment).split())


def test_the_summary_prints_on_an_ascii_console(odd_case, equilibrium, monkeypatch):
    assert "Zoë" in summary(odd_case, equilibrium)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    text = summary(odd_case, equilibrium)
    assert text.isascii()
    assert "Zo?" in text


def test_the_summary_imports_no_heavy_library():
    script = (
        "import sys; from jaxeq import formats, report; from jaxeq.formats.results import load_result;"
        "report.summary(formats.load('ieee33-4'), load_result(sys.argv[1]));"
        "print([name for name in ('pandas', 'matplotlib', 'rich') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, SAVED], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("seed", "words"),
    [
        (98, "on line 998 > 197, .* upper voltage limit binds at bus 998"),
        (48, "Surplus power .* allow more export"),
        (80, "no resistance"),
    ],
)
def test_a_loose_cone_names_lines_and_a_remedy(seed, words):
    case = random_case(seed)
    _, result = solved(case)
    assert re.search(words, loose_cone_message(case, result))
    assert "relaxation is loose" in summary(case, result)


def test_a_tight_cone_has_no_message(case, equilibrium):
    assert loose_cone_message(case, equilibrium) == ""
