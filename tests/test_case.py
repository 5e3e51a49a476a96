"""Cases built in code pass the same checks as files."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from jaxeq import Battery, DriverClass, Generator, Periods
from jaxeq.case import OVERRIDES, Case, Drivers, Grid, Preference, Prosumer, Roads, Station, Substation
from jaxeq.errors import InputError
from jaxeq.games.parameters import case_parameters
from jaxeq.networks import Feeder, RoadNetwork, Trips

NETWORK = RoadNetwork(tail=[1, 2, 2], head=[2, 3, 3], capacity=100, free_flow_time=[1, 2, 3])
TRIPS = Trips(origin=[1, 1, 2, 2], destination=[3, 1, 3, 1], flow=[10, 5, 20, 0])
FEEDER = Feeder(
    base_mva=1,
    bus=[1, 2, 3, 4],
    slack=[True, False, False, False],
    load_mw=[0, 1, 2, 3],
    load_mvar=0.5,
    from_bus=[1, 2, 4, 3],
    to_bus=[2, 3, 2, 4],
    resistance=0.01,
    reactance=0.01,
    in_service=[True, True, True, False],
)
PROSUMER = Prosumer(name="P1", bus=2)
STATION = Station(name="CS1", prosumer="P1", link=[1, 2], service_min=20, max_wait_min=5, capacity=50)
CASE = Case(
    drivers=Drivers(value_of_time=10, charge_kwh=20, ev_share=0.1),
    roads=Roads(network=NETWORK, trips=TRIPS, demand_scale=3),
    grid=Grid(network=FEEDER),
    prosumers=[PROSUMER, Prosumer(name="P2", bus=3)],
    stations=[STATION],
)
GROUP = Preference(pairs=[[1, 3]], time_weight=0.8)


def test_lists_and_numbers_become_read_only_arrays_and_tuples():
    assert NETWORK.capacity.tolist() == [100.0] * 3
    assert (NETWORK.b[0], NETWORK.power[0], NETWORK.closed_nodes.size) == (0.15, 4, 0)
    assert (NETWORK.tail.dtype, FEEDER.slack.dtype, FEEDER.tap.dtype) == (np.int64, bool, float)
    assert (STATION.link, GROUP.pairs, CASE.stations) == ((1, 2), ((1, 3),), (STATION,))
    with pytest.raises(ValueError, match="read-only"):
        FEEDER.load_mw[0] = 1


def test_the_callers_array_is_not_shared():
    capacity = np.full(3, 7.0)
    network = replace(NETWORK, capacity=capacity)
    capacity[0] = -1
    assert network.capacity[0] == 7


def test_trips_with_equal_ends_or_no_flow_are_dropped():
    assert (TRIPS.origin.tolist(), TRIPS.flow.tolist()) == ([1, 2], [10, 20])


def test_a_link_that_never_jams_needs_no_capacity():
    assert replace(NETWORK, capacity=[0, 1, 1], b=[0, 1, 1]).capacity[0] == 0


def test_each_tree_has_its_own_slack_bus():
    feeder = replace(FEEDER, slack=[1, 0, 0, 1], in_service=[1, 1, 0, 0], set_voltage=1.02)
    assert replace(CASE, grid=Grid(network=feeder)).voltage_limits()[0].tolist() == [1.02, 0.9, 0.9, 1.02]


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (CASE.drivers, {"ev_share": 5}, r"`ev_share` must be between 0 and 1"),
        (CASE.drivers, {"value_of_time": 0}, "above 0, not 0"),
        (CASE.drivers, {"charge_kwh": np.nan}, "not nan"),
        (CASE.drivers, {"charge_kwh": "20"}, "not the text '20'"),
        (NETWORK, {"capacity": [1, -5, 1]}, "link 2-3: `capacity` must be .* not -5"),
        (NETWORK, {"capacity": 0}, "link 1-2: `capacity` must be above 0"),
        (NETWORK, {"head": [1, 2]}, r"one for each link \(3\)"),
        (NETWORK, {"tail": [1, 2.5, 2]}, "whole number"),
        (NETWORK, {"link_names": ["a"]}, "1 names"),
        (NETWORK, {"coordinates": {1: (0, np.nan)}}, "two finite numbers"),
        (TRIPS, {"origin": [1, 1]}, "pair 1-3: it stands twice"),
        (TRIPS, {"flow": 0}, "no trips"),
        (CASE.roads, {"trips": replace(TRIPS, origin=[1, 9])}, "node 9, which no link touches"),
        (CASE.roads, {"time_unit": "minutes"}, '"s", "min" or "h"'),
        (CASE.roads, {"network": "net.tntp"}, "takes a RoadNetwork"),
        (FEEDER, {"in_service": True}, "loop 2 - 3 - 4 - 2"),
        (FEEDER, {"slack": [1, 0, 1, 0]}, "slack buses 3 and 1 are joined by the path 3 - 2 - 1"),
        (FEEDER, {"in_service": [1, 0, 1, 0]}, "joins bus 3 to a slack bus"),
        (FEEDER, {"slack": False}, "no slack bus"),
        (FEEDER, {"bus": [1, 2, 3, 3]}, "bus 3: it stands twice"),
        (FEEDER, {"to_bus": [2, 3, 2, 9]}, "line 3-9: the feeder has no bus 9"),
        (FEEDER, {"resistance": -1}, "line 1-2: `resistance`"),
        (CASE.grid, {"min_voltage": 1.2}, "bus 2: no voltage can lie between 1.2 and 1.1"),
        (Substation(), {"import_price": 0.3, "export_price": 0.4}, "must not exceed `import_price`"),
        (Substation(), {"voltage": 12.66}, "in p.u."),
        (PROSUMER, {"min_elastic_mw": 1}, "must not exceed `max_elastic_mw`"),
        (PROSUMER, {"utility_slope": -1}, "0 or more"),
        (PROSUMER, {"curtailable": "no"}, "true or false"),
        (STATION, {"capacity": 0}, "above 0"),
        (STATION, {"node": 1}, "not both"),
        (GROUP, {"time_weight": 0}, "above 0"),
        (GROUP, {"pairs": [1, 3]}, "takes two nodes"),
        (CASE, {"prosumers": [PROSUMER] * 2}, "two prosumers are named `P1`"),
        (CASE, {"prosumers": [replace(PROSUMER, bus=9)]}, "no bus 9"),
        (CASE, {"stations": []}, "nowhere to charge"),
        (CASE, {"stations": [replace(STATION, prosumer="p2")]}, "Did you mean `P2`"),
        (CASE, {"stations": [replace(STATION, link=(1, 3))]}, "no link from 1 to 3.*lead to 2"),
        (CASE, {"stations": [replace(STATION, link=(2, 3))]}, "2 parallel links.*at a `node`"),
        (CASE, {"stations": [replace(STATION, link=None, node=9)]}, "no link touches node 9"),
        (CASE, {"preferences": [GROUP, GROUP]}, "already has a time weight"),
        (CASE, {"preferences": [replace(GROUP, pairs=[(2, 1)])]}, r"\[2, 1\] has no trips"),
    ],
)
def test_bad_values_are_refused(part, change, message):
    with pytest.raises(InputError, match=message):
        replace(part, **change)


def test_a_network_past_the_limit_is_refused():
    with pytest.raises(InputError, match="limit of 1,000,000"):
        replace(FEEDER, bus=np.arange(1_000_001))


def test_errors_cross_between_processes():
    with pytest.raises(InputError) as caught:
        replace(NETWORK, b=-1)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_every_override_lands_in_its_field():
    values = {name: (40 - i) / 100 for i, name in enumerate(OVERRIDES)} | {"class_share": 1.0}
    whole = replace(
        CASE,
        periods=Periods(profiles={"period": ["only"]}),
        batteries=[Battery(name="B", prosumer=CASE.prosumers[0].name, energy_mwh=1, power_mw=1)],
        generators=[Generator(name="G", prosumer=CASE.prosumers[0].name, max_mw=1)],
        classes=[DriverClass(name="C", electric=True, share=1 - 1e-7, elsewhere_price=1)],
    )
    case = whole.with_overrides(**values)
    found = vars(case.drivers) | vars(case.substation) | vars(case.prosumers[1])
    for kind, record in (
        ("station", case.stations),
        ("battery", case.batteries),
        ("generator", case.generators),
    ):
        found |= {f"{kind}_{name}": value for name, value in vars(record[0]).items()}
    found |= {
        name: getattr(case.classes[0], name) for name in ("elsewhere_price", "choice_spread", "shift_cost")
    }
    found |= {
        "class_share": case.classes[0].share,
        "demand_scale": case.roads.demand_scale,
        "link_capacity": case.roads.network.capacity[2],
        "link_toll": case.roads.link_toll[2],
        "load_scale": case.grid.network.load_mw[1],
    }
    assert {name: found[name] for name in values} == values
    solvers = case_parameters(case).by_name()
    assert {name: solvers[name].flat[-1] for name in values} == values | {"load_scale": 1}


def test_overrides_by_item():
    case = CASE.with_overrides(renewable_mw=[1, 2], load_scale=[1, 2, 0, 1])
    assert [prosumer.renewable_mw for prosumer in case.prosumers] == [1, 2]
    assert case.grid.network.load_mvar.tolist() == [0.5, 1, 0, 0.5]


def test_both_prices_move_together():
    case = CASE.with_overrides(import_price=0.3, export_price=0.2)
    assert case.with_overrides(export_price=0.5, import_price=0.6).substation.export_price == 0.5


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ({"charge_kw": 1}, "Did you mean `charge_kwh`"),
        ({"utility": [1, 2, 3]}, r"one for each prosumer \(2\)"),
        ({"fixed_mw": [0, -1]}, "prosumer P2: `fixed_mw`"),
        ({"ev_share": [0.1, 0.2]}, "`ev_share` must be"),
    ],
)
def test_bad_overrides_are_refused(override, message):
    with pytest.raises(InputError, match=message):
        CASE.with_overrides(**override)
