"""The commands: what they print, write and exit with."""

import json
import os
import subprocess
import sys
from dataclasses import fields

import pytest

import jaxeq
from jaxeq.cli import main
from tests.checks import close


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_solve_prints_tables_or_one_json_object_with_the_results_keys(run):
    status, out, _ = run("solve ieee33-4")
    assert status == 0
    assert all(words in out for words in ("0.44234", "Stations", "congested", "Relative gap", "Cone slack"))
    status, out, err = run("solve ieee33-4 --json")
    data = json.loads(out)
    assert (status, err, data["status"]) == (0, "", "converged")
    assert data.keys() - {"format", "kind"} == {f.name for f in fields(jaxeq.Equilibrium)} - {"_state"}


@pytest.mark.long
def test_a_later_process_reuses_traces_but_never_an_answer(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]

    def prices(loads):
        command = ["share", "ieee33-4", "--charging-mw", loads, "--method", "bidding", "--json"]
        printed = subprocess.check_output([sys.executable, "-m", "jaxeq", *command], env=environment)
        return json.loads(printed)["prices"]

    first = prices("1,1,1,1")
    (trace,) = tmp_path.glob("jaxeq/*.trace")
    written = trace.stat().st_mtime_ns
    close(prices("1,2,5,1"), jaxeq.share("ieee33-4", [1, 2, 5, 1]).prices, 1e-5)
    assert [path.stat().st_mtime_ns for path in tmp_path.glob("jaxeq/*.trace")] == [written]
    largest = max(tmp_path.glob("jaxeq/*-cache"), key=lambda path: path.stat().st_size)
    for path in (trace, largest):
        path.write_bytes(path.read_bytes()[:1000])
    assert prices("1,1,1,1") == first
    assert min(trace.stat().st_size, largest.stat().st_size) > 1000


def test_a_saved_result_is_certified_until_it_is_altered(run, tmp_path):
    assert run("solve ieee33-4 --out saved")[0] == 0
    status, _, err = run("solve ieee33-4 --out saved")
    assert status == 2
    assert "--overwrite" in err
    status, out, _ = run("certify ieee33-4 --result saved/result.json --no-milp --json")
    assert (status, json.loads(out)["certified"]) == (0, True)
    data = json.loads((tmp_path / "saved" / "result.json").read_text())
    (tmp_path / "off.json").write_text(json.dumps(data | {"prices": [1.01 * p for p in data["prices"]]}))
    status, out, err = run("certify ieee33-4 --result off.json --no-milp --json")
    assert (status, json.loads(out)["certified"]) == (3, False)
    assert "not certified" in err


def test_an_edited_case_exits_3_if_infeasible_and_2_if_wrong(run, tmp_path):
    assert "ieee123-16" in run("cases")[1]
    assert run("init mine")[0] == 0
    edit(tmp_path / "mine" / "case.toml", "min_voltage = 0.94", "min_voltage = 1.03")
    for command in ("solve", "sensitivity", "certify"):
        status, out, err = run(f"{command} mine --json")
        assert (status, json.loads(out)["status"]) == (3, "infeasible")
        assert "below its lower limit" in err
    edit(tmp_path / "mine" / "case.toml", "charge_kwh", "charge_kw")
    status, out, err = run("solve mine --json")
    assert (status, out) == (2, "")
    assert "case.toml" in err
    assert "charge_kwh" in err


def test_the_single_games_and_the_sensitivity(run):
    run("init .")
    data = json.loads(run("assign ring12_net.tntp ring12_trips.tntp --gap 1e-9 --json")[1])
    close(data["link_flows"][1], 2716.431422, 1e-2)
    data = json.loads(run("share ieee33-4 --charging-mw 1.1546679,1.4191689,5.8453321,1.5808311 --json")[1])
    close(data["prices"], [0.41, 0.4423394, 0.3938718, 0.44], 1e-6)
    close(json.loads(run("sensitivity ieee33-4 --json")[1])["d_prices_d_charge_kwh"][2], 0.0012405, 1e-7)
    assert "pinned" in run("sensitivity ieee33-4")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve nowhere.toml", "nowhere.toml"),
        ("solve ieee33-4 --partitions 5", "no option of newton"),
        ("share ieee33-4 --charging-mw 1,2", "4 finite numbers"),
        ("share ieee33-4 --charging-mw a,b", "separated by commas"),
        ("sensitivity ieee33-4 --wrt charge", "charge_kwh"),
    ],
)
def test_bad_arguments_exit_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err


def test_help_and_import_load_no_jax():
    script = "import sys, jaxeq.cli\ntry: jaxeq.cli.main(['--help'])\nfinally: print('jax' in sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60).stdout
    assert "sensitivity" in out
    assert out.endswith("False\n")
