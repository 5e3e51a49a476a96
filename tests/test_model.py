"""`Model.solve` and `Model.sweep`."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeq
from jaxeq import Status
from tests.checks import close, own_values, quietly
from tests.reference import convex


def test_a_status_is_read_from_any_scalar_array():
    assert Status(jax.numpy.array(1)) is Status(np.array(1)) is Status.INFEASIBLE
    with pytest.raises(ValueError, match="77"):
        Status(jax.numpy.array(77))


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_any_overrides_give_the_equilibrium_of_the_overridden_case(model, seed):
    random = np.random.default_rng(seed)
    overrides = {
        name: value * random.uniform(0.9, 1.1, value.shape) for name, value in own_values(model.case).items()
    }
    overrides |= {"link_toll": random.uniform(0, 0.3, 20), "utility_slope": random.uniform(0, 0.02, 4)}
    result, reference = model.solve(**overrides), convex.solve(model.case.with_overrides(**overrides))
    assert result.converged
    close(result.prices, reference.prices, 1e-5)
    close(result.potential, reference.potential, 0, 1e-7)


def test_changing_a_parameter_does_not_recompile(model, caplog):
    model.solve()
    with jax.log_compiles():
        results = [model.solve(value_of_time=12), model.solve(renewable_mw=[3, 2, 4, 2], tolerance=1e-8)]
    assert all(result.converged for result in results)
    assert "Compiling" not in caplog.text


def test_a_warm_start_saves_steps(model):
    first = model.solve(charge_kwh=31.0)
    second = model.solve(charge_kwh=31.1, warm_start=first)
    assert second.converged
    assert second.iterations <= 3 < first.iterations
    close(model.solve(charge_kwh=31.1, warm_start=jaxeq.solve(model.case)).prices, second.prices, 1e-8)
    with pytest.raises(jaxeq.InputError, match="vmap"):
        model.solve(warm_start=jax.tree.map(lambda a: a[None], first))


def test_a_failed_scenario_leaves_its_batch_untouched(model):
    charge = np.array([18.0, 200.0, np.nan, -1.0, 33.0])
    batch = jax.jit(jax.vmap(lambda kwh: model.solve(charge_kwh=kwh)))(charge)
    words = [Status(status).word for status in batch.status]
    assert words == ["converged", "infeasible", "invalid_input", "invalid_input", "converged"]
    assert batch.iterations[1] < 30
    for i in (0, 4):
        close(batch.prices[i], model.solve(charge_kwh=charge[i]).prices, 1e-8)


@pytest.mark.both_paths
def test_a_sweep_agrees_with_clarabel_in_prices_and_status(model):
    random, count = np.random.default_rng(1), 150
    overrides = {
        "value_of_time": random.uniform(5, 15, count),
        "charge_kwh": random.uniform(10, 50, count),
        "renewable_mw": np.array([[3, 1, 4, 2]]) * random.uniform(0.5, 1.5, (count, 4)),
    }
    result = model.sweep(**overrides, fixed_mw=[0.1, 0.2, 0.1, 0.1])
    assert set(result.status) == {Status.CONVERGED, Status.INFEASIBLE}
    for i in [*np.flatnonzero(~result.converged)[:3], *range(0, count, 15)]:
        scenario = {name: values[i] for name, values in overrides.items()}
        reference = convex.solve(model.case.with_overrides(**scenario, fixed_mw=[0.1, 0.2, 0.1, 0.1]))
        assert Status(result.status[i]).word == reference.status
        if reference.converged:
            close(result.prices[i], reference.prices, 1e-5, 1e-5)


def test_near_starts_save_steps_and_change_no_answer(model):
    rng = np.random.default_rng(0)
    drawn = {"charge_kwh": rng.uniform(10, 30, 700), "ev_share": rng.uniform(0.025, 0.075, 700)}
    fresh = {name: values[500:] for name, values in drawn.items()}
    covered = model.cover(**{name: values[:500] for name, values in drawn.items()})
    far, near = model.sweep(**fresh), covered.sweep(**fresh)
    np.testing.assert_array_equal(near.status, far.status)
    assert set(far.status) == {Status.CONVERGED, Status.INFEASIBLE}
    close(near.prices[far.converged], far.prices[far.converged], 1e-7)
    assert far.iterations.mean() < 12  # From cold it takes 16.
    assert near.iterations.mean() < 3.5
    assert np.median(near.iterations[~far.converged]) == 0  # A neighbour's proof holds.


def test_a_missing_route_is_reported_and_then_added(model):
    tolls = np.zeros(20)
    tolls[[1, 8, 11]] = 30.0
    traced, reference = model.solve(link_toll=tolls), convex.solve(model.case.with_overrides(link_toll=tolls))
    assert traced.status == Status.ROUTES_MISSING
    assert traced.relative_gap > 1e-6
    swept = quietly(model.sweep, link_toll=tolls[None])
    assert swept.converged.all()
    close(swept.link_flows[0], reference.link_flows, 0.05)
    assert model.cover(link_toll=tolls).solve(link_toll=tolls).converged


@pytest.mark.parametrize(
    ("job", "options", "message"),
    [
        ("solve", {"charge_kw": 1.0}, "Did you mean `charge_kwh`"),
        ("solve", {"charge_kwh": [1.0, 2.0]}, "model.sweep"),
        ("solve", {"export_price": 0.1}, "does not trade that way"),
        ("solve", {"method": "milp"}, "Choose from newton, splitting"),
        ("sweep", {"charge_kwh": [1.0, 2.0], "value_of_time": [1.0, 2.0, 3.0]}, "charge_kwh has 2"),
        ("sweep", {"charge_kwh": [20.0] * 4, "renewable_mw": [1.0] * 4}, "for each scenario or"),
        ("sweep", {"renewable_mw": np.ones((5, 3))}, r"shape \(5, 4\)"),
        ("sweep", {"charge_kwh": "much"}, "must be a number"),
    ],
)
def test_bad_overrides_are_input_errors(model, job, options, message):
    with pytest.raises(jaxeq.InputError, match=message):
        getattr(model, job)(**options)


def test_without_float64_it_says_what_to_add(model):
    with jax.enable_x64(False):
        for call in (model.solve, model.sweep, lambda: jaxeq.solve("ieee33-4")):
            with pytest.raises(jaxeq.JaxeqError, match="jax_enable_x64"):
                call()


@pytest.mark.parametrize(
    "price",
    [
        lambda model, w: model.solve(value_of_time=w).prices[1],
        lambda model, w: model.solve("splitting", value_of_time=w).prices[1],
        lambda model, w: model.assign(0.4, "projected-gradient", value_of_time=w).link_flows[1],
    ],
    ids=["newton", "splitting", "projected-gradient"],
)
def test_solves_and_gradients_export_for_cuda_without_the_host(model, price):
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda w: price(model, w))))
    text = jax.export.export(function, platforms=["cuda"])(np.ones(3)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


def test_an_export_for_the_cpu_needs_no_kernels(model):
    exported = jax.export.export(jax.jit(lambda kwh: model.share(jax.numpy.full(4, kwh / 40)).prices))(20.0)
    assert "@jaxeq_" not in exported.mlir_module()
    close(exported.call(20.0), jaxeq.share(model.case, np.full(4, 0.5)).prices, 1e-8)


@pytest.mark.long
def test_sweeps_and_gradients_shard_over_several_devices(model):
    script = """
import jax, jaxeq, numpy as np
assert jax.local_device_count() == 3
model, kwh = jaxeq.prepare("ieee33-4"), np.linspace(19, 21, 200)
print(*model.sweep(charge_kwh=kwh).prices[::34, 2])

both = jax.vmap(jax.value_and_grad(lambda kwh: model.solve(charge_kwh=kwh).prices[2]))
mesh, spec = jax.make_mesh((3,), ("s",)), jax.P("s")
split = jax.device_put(kwh[::34], jax.NamedSharding(mesh, spec))
prices, slopes = jax.jit(both)(split)
assert slopes.sharding.spec == spec
print(*np.array(prices), *np.array(slopes))
assert jax.eval_shape(jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec), split)[1].shape == (6,)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=400
    )
    assert run.returncode == 0, run.stderr
    swept, mapped, slopes = np.array(run.stdout.split(), float).reshape(3, 6)
    single, above = (
        np.array([model.solve(charge_kwh=kwh + step).prices[2] for kwh in np.linspace(19, 21, 200)[::34]])
        for step in (0.0, 1e-3)
    )
    close(swept, single, 1e-8)
    close(mapped, single, 1e-8)
    np.testing.assert_allclose(slopes, (above - single) / 1e-3, rtol=1e-2)
