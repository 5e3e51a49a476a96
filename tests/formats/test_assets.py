"""Generators, costs and storage from a feeder's file, against the optimal power flows of its own tools."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runopf

import jaxeq
from tests import public_data
from tests.formats.compare import power_flow
from tests.reference import days
from tests.sweeps.stand_in import small_case

pytestmark = pytest.mark.filterwarnings("ignore::jaxeq.errors.JaxeqWarning")

MATRICES = {
    "bus": [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 10, 1, 1.02, 1.02],
        [2, 2, 2, 0.5, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9],
        [3, 2, 3, 1, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9],
    ],
    "gen": [
        [1, 0, 0, 9, -9, 1.02, 10, 1, 9, 0, *[0] * 11],
        [2, 0, 0, 0.6, -0.2, 1, 10, 1, 3, 0.2, *[0] * 7, 0.25, 0.5, 0, 0],
        [3, 0, 0, 0, 0, 1, 10, 1, 3, 0.5, *[0] * 11],
        [3, 0, 0, 0.1, -0.1, 1, 10, 1, 1, -1, *[0] * 11],
        [3, 0, 0, 1, -1, 1, 10, 0, 9, 0, *[0] * 11],
    ],
    "branch": [
        [1, 2, 0.05, 0.08, 0, 99, 0, 0, 0, 0, 1, -360, 360],
        [2, 3, 0.1, 0.1, 0, 99, 0, 0, 0, 0, 1, -360, 360],
    ],
    "gencost": [
        [2, 0, 0, 2, 50, 0, 0, 0, 0, 0],
        [2, 7, 0, 3, 10, 20, 5, 0, 0, 0],
        [1, 0, 0, 3, 0, 0, 1, 30, 3, 170],
        [2, 0, 0, 3, 20, 70, 0, 0, 0, 0],
        [2, 0, 0, 2, 1, 0, 0, 0, 0, 0],
    ],
}
STORAGE = [[2, 0, 0, 1, 4, 0.5, 0.7, 0.81, 1, 9, 0, 0, 0, 0, 0, 0, 1]]


def matpower(**changes):
    rows = {
        name: ";\n".join(" ".join(map(str, row)) for row in m) for name, m in (MATRICES | changes).items()
    }
    fields = "".join(f"mpc.{name} = [\n{text}];\n" for name, text in rows.items())
    return f"function mpc = tiny\nmpc.version = '2';\nmpc.baseMVA = 10;\n{fields}"


def dispatch(assets):
    """[prosumers] Each unit's output, and [buses] the prices in $/MWh, by CVXPY."""
    base, parts = small_case(), assets._asdict()
    drivers, grid = replace(base.drivers, ev_share=0), jaxeq.Grid(network=parts.pop("feeder"))
    answer = days.solve(replace(base, drivers=drivers, stations=(), grid=grid, **parts))
    assert answer.relaxation_tight
    return -answer.shared_mw, 1000 * answer.bus_prices


def test_matpowers_units_are_dispatched_as_pypower_does(write):
    data = {name: np.array(rows, float) for name, rows in MATRICES.items()} | {
        "version": "2",
        "baseMVA": 10.0,
    }
    theirs = runopf(data, ppoption(VERBOSE=0, OUT_ALL=0))
    assert theirs["success"]
    with pytest.warns(jaxeq.JaxeqWarning) as caught:
        assets = jaxeq.read_assets(write("tiny.m", matpower()))
    outputs, prices = dispatch(assets)
    np.testing.assert_allclose(outputs, theirs["gen"][1:4, 1], atol=1e-3)
    np.testing.assert_allclose(prices, theirs["bus"][:, 13], atol=1e-2)
    assert outputs[2] < -0.1
    assert assets.generators[0].ramp_mw_per_h == 1
    assert any("gen 2: costs of starting" in str(warning.message) for warning in caught)


def test_a_case_file_takes_the_units_only_on_request(tmp_path):
    path = jaxeq.init(tmp_path / "day", "ieee33-day")
    (path.parent / "ieee33.m").write_text(matpower(storage=STORAGE))
    text = path.read_text()
    for bus in (10, 18, 23, 30):
        text = text.replace(f"bus = {bus}\n", "bus = 2\n")
    path.write_text(text)
    with pytest.warns(jaxeq.JaxeqWarning, match="are left out.*assets = true"):
        assert len(jaxeq.load(path).generators) == 1
    path.write_text(
        text.replace("[grid]", "[grid]\nassets = true").replace('"P2"\nservice', '"gen 2"\nservice')
    )
    with pytest.warns(jaxeq.JaxeqWarning, match="storage 1: the two efficiencies"):
        case = jaxeq.load(path)
    assert [g.name for g in case.generators] == ["G4", "gen 2", "gen 3 part 1", "gen 3 part 2", "gen 4"]
    battery = case.batteries[-1]
    assert (battery.energy_mwh, battery.power_mw, battery.efficiency, battery.initial_share) == (
        4,
        0.5,
        0.9,
        0.25,
    )
    assert (case.substation.import_price, case.stations[2].prosumer) == (0.35, "gen 2")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ([2, 0, 0, 4, 1, 0, 20, 0, 0, 0], "linear, or quadratic and convex"),
        ([2, 0, 0, 3, -1, 20, 0, 0, 0, 0], "linear, or quadratic and convex"),
        ([1, 0, 0, 3, 0, 0, 1, 50, 3, 60], "must be convex"),
        ([1, 0, 0, 9, 0, 0, 1, 50, 3, 60], "as many numbers"),
    ],
)
def test_a_cost_that_the_model_lacks_is_refused_by_line(write, row, words):
    text = matpower(gencost=[MATRICES["gencost"][0], row, *MATRICES["gencost"][2:]])
    with pytest.raises(jaxeq.InputError, match=f"line 19: gen 2: .*{words}"):
        jaxeq.read_assets(write("tiny.m", text))


def test_a_stock_feeders_slack_gives_the_substations_terms():
    assets = jaxeq.read_assets(public_data.feeder("case33bw"))
    assert assets.substation == jaxeq.Substation(import_price=0.02, max_import_mw=10)


def test_pandapowers_units_are_dispatched_as_it_does(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, min_p_mw=-20, max_p_mw=20)
    pp.create_lines(net, [0, 1], [1, 2], 6, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(net, [1, 2], [3, 4], [1, 1])
    limits = {"controllable": True, "min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": -0.1, "max_q_mvar": 0.5}
    pp.create_gen(net, 1, 1, name="Diesel", **limits)
    pp.create_sgen(net, 2, 1, **limits)
    pp.create_sgen(net, 2, 0.8, 0.1, name="Roof", controllable=False)
    for table, linear, square in (("ext_grid", 50, 0), ("gen", 20, 10), ("sgen", 40, 3)):
        pp.create_poly_cost(net, 0, table, linear, cp2_eur_per_mw2=square)
    pp.to_json(net, tmp_path / "net.json")
    outputs, prices = dispatch(assets := jaxeq.read_assets(tmp_path / "net.json"))
    assert assets[1:] == jaxeq.read_assets(net)[1:]
    pp.runopp(net, numba=False)
    np.testing.assert_allclose(outputs, [*net.res_gen.p_mw, *net.res_sgen.p_mw], atol=2e-3)
    np.testing.assert_allclose(prices, net.res_bus.lam_p, atol=2e-2)

    pp.create_storage(net, 1, 0.2, 5, min_e_mwh=1, soc_percent=60, sn_mva=1.5, efficiency_percent=90)
    (battery,) = jaxeq.read_assets(net).batteries
    assert (battery.energy_mwh, battery.power_mw, battery.efficiency, battery.initial_share) == (
        4,
        1.5,
        0.9,
        0.5,
    )


def test_cigres_units_leave_its_feeder_and_nothing_else_does():
    net = pytest.importorskip("pandapower.networks").create_cigre_network_mv("all")
    with pytest.warns(jaxeq.JaxeqWarning, match="Battery 1, Battery 2: .*no `max_e_mwh`"):
        assets = jaxeq.read_assets(net)
    output = sum(p.renewable_mw * (assets.feeder.bus == p.bus) for p in assets.prosumers)
    assert output.sum() == pytest.approx(net.sgen.p_mw.sum())
    together = replace(assets.feeder, load_mw=assets.feeder.load_mw - output)
    np.testing.assert_allclose(power_flow(together)[0], power_flow(jaxeq.from_pandapower(net))[0])
