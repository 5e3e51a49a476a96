"""The real solver, here and on Dask processes that listen on loopback only."""

import os
import socket
import subprocess
import sys
import threading
from collections import deque
from contextlib import ExitStack
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeq
from jaxeq.engine import batches
from jaxeq.sweeps import cluster

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("no_plot")

SAMPLING = jaxeq.Sampling(uniform={"charge_kwh": (19, 21), "renewable_mw.P1": (2.9, 3.1)}, draws=96)
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """Starts `dask ARGUMENTS` in a folder of its own, without 64-bit floats."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    with ExitStack() as stack:

        def start(*arguments):
            folder = tmp_path_factory.mktemp("dask")
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *LOOPBACK],
                cwd=folder,
                env=environment | {"DASK_TEMPORARY_DIRECTORY": str(folder)},
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture(scope="module")
def client(dask, tmp_path_factory):
    contact = str(tmp_path_factory.mktemp("contact") / "scheduler.json")
    dask("scheduler", "--port", "0", "--scheduler-file", contact)
    with distributed.Client(scheduler_file=contact, set_as_default=False, timeout=60) as client:
        yield client


def test_a_local_sweep_matches_one_in_memory(model, tmp_path):
    table = pd.read_csv(jaxeq.sweep(model, SAMPLING, tmp_path, chunk_size=40).results)
    renewable = np.tile([prosumer.renewable_mw for prosumer in model.case.prosumers], (len(table), 1))
    renewable[:, 0] = table["renewable_mw.P1"]
    expected = model.sweep(charge_kwh=table["charge_kwh"].to_numpy(), renewable_mw=renewable)
    assert set(table["status"]) == {"converged"}
    for name in ("prices", "shared_mw", "station_flows", "travel_cost"):
        found = table.filter(regex=f"^{name}").squeeze()
        np.testing.assert_allclose(found, getattr(expected, name), rtol=1e-7, atol=1e-8)


def test_a_cluster_without_workers_is_given_up(case, client, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(cluster, "_DESERTED_SECONDS", 0.2)
    with (
        pytest.warns(jaxeq.JaxeqWarning, match="no worker"),
        pytest.raises(jaxeq.InputError, match="no worker"),
    ):
        jaxeq.sweep(case, {"charge_kwh": [1]}, tmp_path, client=client)


@pytest.mark.filterwarnings("ignore:The cluster has no worker")
@pytest.mark.long
def test_a_cluster_matches_a_local_run_even_if_a_worker_is_killed(model, dask, client, tmp_path):
    address, queued = client.scheduler.address, []
    workers = [dask("worker", address, "--no-nanny", "--nthreads", "2")]

    def kill_the_worker(done, _):
        queued.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        if done == 16:
            workers[0].kill()
            workers.append(dask("worker", address, "--no-nanny", "--nthreads", "2"))

    def run(name, **options):
        summary = jaxeq.sweep(model, SAMPLING, tmp_path / name, chunk_size=8, **options)
        return pd.read_csv(summary.results).drop(columns="iterations")

    try:
        local = run("local")
        remote = run("killed", scheduler=address, progress=kill_the_worker)
        pd.testing.assert_frame_equal(remote, local, rtol=1e-7, atol=1e-7)
        assert workers[0].poll() is not None
        assert 0 < max(queued) < 8
        assert [*client.run(lambda: cluster._solver.cache_info().misses).values()] == [1]
        programs = client.run(lambda: batches._compiled((), tuple(jax.local_devices()))._cache_size())
        pd.testing.assert_frame_equal(run("calm", client=client), local, rtol=1e-7, atol=1e-7)
        assert [*programs.values()] == [1]
        assert client.run(lambda: batches._compiled((), tuple(jax.local_devices()))._cache_size()) == programs
    finally:
        for worker in workers:
            worker.kill()


def test_a_scheduler_that_dies_ends_the_sweep(case, dask, tmp_path):
    contact = tmp_path / "scheduler.json"
    scheduler = dask("scheduler", "--port", "0", "--scheduler-file", str(contact))
    with distributed.Client(scheduler_file=str(contact), set_as_default=False, timeout=60) as client:
        address = client.scheduler.address
    with pytest.raises(jaxeq.InputError, match=r"cluster failed.*resumes"):
        jaxeq.sweep(
            case, {"charge_kwh": [1]}, tmp_path, scheduler=address, progress=lambda *_: scheduler.kill()
        )


def test_a_scheduler_without_jaxeq(case, dask, tmp_path):
    contact, hide = str(tmp_path / "scheduler.json"), "import sys; sys.modules['jaxeq'] = None"
    dask("scheduler", "--port", "0", "--scheduler-file", contact, "--preload", hide)
    with (
        distributed.Client(scheduler_file=contact, set_as_default=False, timeout=60) as client,
        pytest.raises(jaxeq.InputError, match="scheduler and its workers need jaxeq"),
    ):
        jaxeq.sweep(case, {"charge_kwh": [1]}, tmp_path / "out", client=client)


def test_a_download_that_outlasts_many_polls_is_made_once(monkeypatch):
    polls, downloads = threading.Semaphore(0), []

    def result(timeout=None):
        downloads.append(timeout)
        assert all(polls.acquire(timeout=10) for _ in range(3))
        return "rows"

    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.01)
    client = SimpleNamespace(nthreads=lambda: polls.release() or {"worker": 1})
    task = SimpleNamespace(result=result, release=lambda: None)
    assert (cluster._first_result(client, deque([task])), downloads) == ("rows", [None])


def test_an_unreachable_scheduler(case, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(jaxeq.InputError, match="Cannot reach"):
            jaxeq.sweep(case, {"charge_kwh": [1]}, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_without_dask(case, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jaxeq.InputError, match=r"\[dask\]"):
        jaxeq.sweep(case, {"charge_kwh": [1]}, tmp_path, scheduler="unused")
