"""What would run on a GPU, run here: its program, its blocks, and the command that checks a real one."""

import numpy as np
import pytest

import jaxeq
from jaxeq.cli import gpu_check, main
from jaxeq.engine import batches
from jaxeq.engine.device_blocks import deal
from jaxeq.games.grid.tree import _levels
from jaxeq.numerics.kernels import as_accelerator
from tests.checks import close


@pytest.mark.parametrize("devices", [1, 3, 8])
def test_padding_at_most_doubles_a_batch_and_no_device_idles(devices):
    for count in [*range(64, 300), 511, 513, 4097, 20000]:
        blocks = list(deal(np.arange(count), devices, 256))
        assert np.array_equal(np.concatenate([hand for hands, _ in blocks for hand in hands]), range(count))
        assert all(0 < len(hand) <= width <= 256 for hands, width in blocks for hand in hands)
        assert sum(devices * width for _, width in blocks) <= 2 * count


@pytest.mark.parametrize("reach", [1, 5, 1000])  # a chain, a long feeder and a bushy one
def test_each_line_comes_once_and_before_the_line_above(reach):
    parent = np.maximum(np.arange(2, 302) - np.random.default_rng(reach).integers(1, reach + 1, 300), 0)
    levels = _levels(2, parent)
    level, place = np.nonzero(levels < 300)
    assert sorted(levels[level, place]) == list(range(300))
    when = level[np.argsort(levels[level, place])]
    assert np.all(when[parent >= 2] < when[parent[parent >= 2] - 2])
    assert levels.size <= 3 * 300


@pytest.mark.long
def test_an_accelerators_sweep_agrees_with_the_cpus(model, monkeypatch):
    rng = np.random.default_rng(0)
    own = np.array([prosumer.renewable_mw for prosumer in model.case.prosumers])
    scenarios = {
        "charge_kwh": np.append(rng.uniform(10, 30, 98), [np.nan, 1e4]),
        "renewable_mw": own * rng.uniform(0.5, 1.5, (100, 4)),
        "load_scale": rng.uniform(0.9, 1.1, 100),
        "value_of_time": 11.0,
    }
    expected = model.sweep(**scenarios)
    monkeypatch.setattr(batches, "lane_width", lambda _: 64)  # two blocks
    with as_accelerator(True):
        found, few = model.sweep(**scenarios), model.sweep(**scenarios, fields="voltages")
    assert np.array_equal(found.status, expected.status)
    assert set(found.status) == {jaxeq.Status.CONVERGED, jaxeq.Status.INFEASIBLE, jaxeq.Status.INVALID_INPUT}
    solved = expected.converged
    for name in ("prices", "voltages", "station_flows", "link_flows"):
        values = getattr(expected, name)[solved]
        close(getattr(found, name)[solved], values, 1e-6 * np.abs(values).max())
    assert few.prices is None
    assert np.array_equal(few.voltages[solved], found.voltages[solved])


def test_a_sweep_returns_the_fields_asked_for(model):
    result = model.sweep(charge_kwh=[19.0, 21.0], fields=["prices"])
    assert result.prices.shape == (2, 4)
    assert result.converged.all()
    assert result.link_flows is None
    with pytest.raises(jaxeq.InputError, match="Did you mean `prices`"):
        model.sweep(fields="price")


def test_the_check_needs_a_gpu(monkeypatch, capsys):
    monkeypatch.setattr(gpu_check, "start_jax", lambda: None)
    assert main(["check-gpu", "ieee33-4"]) == 2
    assert "JAX sees no GPU" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("status", "price", "problem"),
    [(0, 1 + 1e-8, "None"), (0, 1.001, "disagree on prices"), (0, np.nan, "on prices"), (4, 1.0, "statuses")],
)
def test_the_check_notices_any_disagreement(status, price, problem):
    values = dict.fromkeys(gpu_check._TOLERANCES, np.array([[1.0], [1.0], [np.nan]]))
    cpu = gpu_check.Run("", 2.0, 1.0, np.array([0, 0, 1]), values)
    changed = values | {"prices": np.array([[1.0], [price], [7.0]])}
    comparison = gpu_check.Comparison(cpu._replace(status=np.array([0, status, 1]), values=changed), cpu)
    assert problem in str(comparison.problem)
    assert comparison.to_dict()["agree"] == ("answers agree" in str(comparison)) == (problem == "None")
