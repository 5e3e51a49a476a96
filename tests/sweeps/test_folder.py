"""Resuming and refusing."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxeq
from jaxeq.cli import main

pytestmark = pytest.mark.usefixtures("calls", "no_plot")

SCENARIOS = {"charge_kwh": np.linspace(10, 30, 10)}
COMMAND = ["sweep", "ieee33-4", "--uniform", "charge_kwh=10:30", "--draws", "200", "--chunk-size", "20"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stop_at(rows):
    def progress(done, _):
        if done >= rows:
            raise KeyboardInterrupt

    return progress


@pytest.fixture
def half_done(case, calls, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        jaxeq.sweep(case, SCENARIOS, tmp_path / "half", chunk_size=4, progress=stop_at(4))
    calls.clear()
    return tmp_path / "half"


@pytest.mark.parametrize(("call", "times"), [("fsync", 7), ("replace", 6)])
def test_a_failure_at_any_write_is_resumed(case, tmp_path, monkeypatch, call, times):
    jaxeq.sweep(case, SCENARIOS, tmp_path / "whole")
    real = getattr(os, call)
    for step in range(times):
        counter, out = itertools.count(), tmp_path / str(step)

        def failing(*arguments, counter=counter, step=step):
            if next(counter) == step:
                raise OSError(errno.ENOSPC, "No space left on device")
            real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(os, call, failing)
            with pytest.raises(jaxeq.InputError, match=r"No space left.*resumes"):
                jaxeq.sweep(case, SCENARIOS, out, chunk_size=5)
        jaxeq.sweep(case, SCENARIOS, out, chunk_size=3)
        assert contents(out) == contents(tmp_path / "whole")


@posix
def test_a_running_sweep_keeps_others_out_and_survives_sigkill(tmp_path, capsys):
    out = tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-m", "tests.sweeps.stand_in", *COMMAND, "--out", out],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"STOP_AFTER": "3"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        try:
            assert process.stdout.readline() == b"stopped\n"
            assert main([*COMMAND, "--out", str(out)]) == 2
        finally:
            process.kill()
    assert "Another sweep is running" in capsys.readouterr().err
    assert not (out / "results.csv").exists()
    assert main([*COMMAND, "--out", str(out), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["resumed"] == 60
    main([*COMMAND, "--out", str(tmp_path / "whole")])
    assert contents(out) == contents(tmp_path / "whole")


@posix
def test_a_write_that_stops_within_a_row_is_resumed(tmp_path):
    out, limit = tmp_path / "out", 30_001
    script = (
        f"import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}));"
        "runpy.run_module('tests.sweeps.stand_in', run_name='__main__')"
    )
    stopped = subprocess.run(
        [sys.executable, "-B", "-c", script, *COMMAND, "--out", out],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert stopped.returncode == 2
    assert "the same command resumes" in stopped.stderr
    assert (out / "results.csv.partial").stat().st_size == limit
    for folder in (out, tmp_path / "whole"):
        assert main([*COMMAND, "--out", str(folder)]) == 0
    assert contents(out) == contents(tmp_path / "whole")


def test_resuming_solves_only_the_rest_and_then_nothing(case, calls, half_done):
    first = jaxeq.sweep(case, SCENARIOS, half_done)
    assert first.resumed == 4
    written = {path: path.stat().st_mtime_ns for path in half_done.iterdir()}
    assert jaxeq.sweep(replace(case, name="renamed"), SCENARIOS, half_done) == replace(first, resumed=10)
    assert [len(options["charge_kwh"]) for _, options in calls] == [6]
    assert written == {path: path.stat().st_mtime_ns for path in half_done.iterdir()}


@pytest.mark.parametrize(("name", "chunks"), [("results.csv", 2), ("summary.png", 1)])
def test_a_removed_file_is_made_again(case, calls, tmp_path, name, chunks):
    jaxeq.sweep(case, SCENARIOS, tmp_path)
    before = contents(tmp_path)
    (tmp_path / name).unlink()
    jaxeq.sweep(case, SCENARIOS, tmp_path)
    assert (contents(tmp_path), len(calls)) == (before, chunks)


def test_other_inputs_are_refused(case, half_done):
    before = contents(half_done)
    for part, change in [
        ("case", {"case": case.with_overrides(link_capacity=[500, 501])}),
        ("scenarios", {"scenarios": {"charge_kwh": SCENARIOS["charge_kwh"][::-1]}}),
        ("options", {"wrt": "charge_kwh"}),
        ("options", {"tolerance": 1e-5}),
    ]:
        with pytest.raises(jaxeq.InputError, match=f"other inputs: see the {part}\\."):
            jaxeq.sweep(**{"case": case, "scenarios": SCENARIOS, "out": half_done} | change)
    assert contents(half_done) == before


@pytest.mark.parametrize("name", ["results.csv", "results.csv.partial", "summary.png", "sweep.json"])
def test_foreign_files_are_left_alone(case, tmp_path, name):
    (tmp_path / name).write_bytes(b"[1]")
    with pytest.raises(jaxeq.InputError, match=name):
        jaxeq.sweep(case, SCENARIOS, tmp_path)
    assert contents(tmp_path) == {name: b"[1]"}


def test_a_file_is_no_folder(case, tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(jaxeq.InputError, match="Cannot use the folder"):
        jaxeq.sweep(case, SCENARIOS, tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("results.csv.partial", b"10.0", b"11.0", "has changed"),
        ("results.csv.partial", b"true\r\n", b"", "has changed"),
        ("sweep.json", b'"format": 1', b'"format": 2', "has format 2"),
    ],
)
def test_an_edited_folder_is_refused(case, half_done, name, old, new, message):
    (half_done / name).write_bytes((half_done / name).read_bytes().replace(old, new))
    with pytest.raises(jaxeq.InputError, match=message):
        jaxeq.sweep(case, SCENARIOS, half_done)


def test_a_table_that_changes_under_way_stops_the_sweep(case, tmp_path):
    table = tmp_path / "in.csv"
    table.write_text("charge_kwh\n1\n2\n")
    with pytest.raises(jaxeq.InputError, match="changed during the sweep"):
        jaxeq.sweep(case, table, tmp_path, progress=lambda *_: table.write_text("charge_kwh\n3\n"))


def test_a_folder_of_format_1_is_resumed(case, tmp_path):
    shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "old")
    sampling = jaxeq.Sampling(uniform={"charge_kwh": (10, 30)}, draws=4, seed=1)
    assert jaxeq.sweep(case, sampling, tmp_path / "old").resumed == 2
    fresh = jaxeq.sweep(case, sampling, tmp_path / "new")
    assert (tmp_path / "old" / "results.csv").read_bytes() == fresh.results.read_bytes()
