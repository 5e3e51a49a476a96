"""Derivatives, against finite differences. The market alone stands in where only transforms are at stake."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeq
from jaxeq.solvers import implicit
from tests import public_data
from tests.checks import CONTINUOUS, close, derivative_errors, own_values
from tests.reference.random_cases import random_case

LOADS = np.array([1.2, 1.3, 5.8, 1.6])


@pytest.fixture(scope="module")
def awkward():
    """Unequal time weights, a full station, tolls, and route flows that are not unique."""
    capacity, tolls = [200, 200, 200, 200, 110, 200, 200, 200], np.linspace(0.01, 0.3, 20)
    overrides = {"station_capacity": capacity, "link_toll": tolls, "utility_slope": [0, 0.01, 0.01, 0.02]}
    return jaxeq.prepare(jaxeq.load("ieee33-4-preferences").with_overrides(**overrides))


@pytest.mark.parametrize("name", ["ieee33-4", "ieee33-8"])
@pytest.mark.both_paths
def test_sensitivities_meet_the_expected_rows(name):
    result, answer = jaxeq.sensitivity(name), public_data.expected(name)
    for key in ("d_prices_d_value_of_time", "d_prices_d_charge_kwh"):
        close(getattr(result, key), answer[key], 0.01 * np.abs(answer[key]).max())
        assert result.to_dict()[key] == getattr(result, key).tolist()


def test_every_field_in_every_override_matches_finite_differences(awkward):
    errors = derivative_errors(awkward)
    assert len(errors) == len(own_values(awkward.case)) * len(CONTINUOUS)
    assert max(errors.values()) < 1e-3, {key: error for key, error in errors.items() if not error < 1e-3}


def test_reverse_mode_is_right_and_a_masked_failure_adds_nothing(awkward):
    def loss(shared, charge):
        result = jax.vmap(lambda kwh: awkward.solve(charge_kwh=kwh, **shared))(charge)
        each = (
            1e3 * result.prices[:, 2]
            + result.queue_min[:, 4]
            + result.travel_cost / 1e3
            + result.station_flows[:, 0]
        )
        return jnp.sum(jnp.where(result.converged, each, 0.0)), result.converged

    shared = {name: value for name, value in own_values(awkward.case).items() if name != "charge_kwh"}
    run, charge = jax.jit(jax.value_and_grad(loss, has_aux=True)), np.array([20.0, 500.0, np.nan, 21.0, 0.0])
    (_, converged), gradient = run(shared, charge)
    assert converged.tolist() == [True, False, False, True, True]
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())
    charge[-1] = 500.0  # With free charging the stations tie, which is a kink.
    gradient = run(shared, charge)[1]
    for name, value in shared.items():
        up, down = (
            run(shared | {name: np.array(value * (1 + step))}, charge)[0][0] for step in (1e-5, -1e-5)
        )
        close(np.sum(gradient[name] * value), (up - down) / 2e-5, 1e-3, 1e-3, name)

    zeros = shared | {"ev_share": np.array(0.0), "renewable_mw": np.zeros(4), "load_scale": np.array(0.0)}
    (_, converged), gradient = run(zeros, charge)
    assert converged[0]
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())


def test_transforms_stack_in_any_order(model):
    def price(scale):
        return model.share(LOADS, load_scale=scale).prices[2]

    scales = np.array([0.9, 1.0])
    slopes = np.array([(price(s + 1e-5) - price(s - 1e-5)) / 2e-5 for s in scales])
    close(np.diag(jax.jacfwd(jax.vmap(jax.jit(price)))(scales)), slopes, 0, 1e-5)

    def scanned(scales):
        return jax.lax.scan(lambda total, s: (total + price(s.astype(jnp.float32)), None), 0.0, scales)[0]

    gradient = jax.jit(jax.vmap(jax.grad(scanned)))(scales[None].astype(np.float32))
    assert gradient.dtype == np.float32
    close(gradient[0], slopes, 0, 1e-4)
    bend = (price(1.003) - 2 * price(1.0) + price(0.997)) / 0.003**2
    close(jax.jacfwd(jax.jacrev(price))(1.0), bend, 0, 1e-2)


def test_smoothing_gives_a_pinned_price_a_slope_of_its_own_problem(model):
    price = jax.jit(
        jax.value_and_grad(lambda s, mu: model.share(LOADS, load_scale=s, smoothing=mu).prices[0])
    )
    value, slope = price(1.0, 1e-3)
    close(value, 0.41, 0.01)
    assert slope > 1e-4
    close(slope, (price(1 + 1e-4, 1e-3)[0] - price(1 - 1e-4, 1e-3)[0]) / 2e-4, 0, 1e-4)
    close(price(1.0, 0.0), [0.41, 0.0], 1e-7)


def test_a_derivative_that_is_not_to_be_trusted_is_nan(model, monkeypatch):
    slope = jax.jit(jax.grad(lambda s: model.share(LOADS, load_scale=s).prices[2]))
    assert np.isfinite(slope(1.0))
    assert np.isnan(slope(50.0))  # infeasible
    monkeypatch.setattr(implicit, "ACCURACY", 1e-30)
    anew = np.int16(200)  # A new type, so that the rule is traced again.
    assert np.isnan(jax.grad(lambda s: model.share(LOADS, load_scale=s, max_steps=anew).prices[2])(1.0))


def test_the_table_marks_pinned_prices_and_kinks():
    result = jaxeq.sensitivity("ieee33-4")
    assert result.pinned.tolist() == [True, False, False, True]
    assert not result.kink
    table = result.table.set_index(["parameter", "prosumer"])
    assert table.derivative["charge_kwh", "P1"] == 0
    close(
        table.elasticity["charge_kwh", "P3"], result.d_prices_d_charge_kwh[2] * 20 / result.prices[2], 1e-12
    )

    just_binding = [4.0, 4.0, 4.0, jaxeq.solve("ieee33-4").elastic_mw[3]]
    kinked = jaxeq.sensitivity("ieee33-4", max_elastic_mw=just_binding)
    assert kinked.kinks == ("the elastic load of P4",)
    assert "kink" in str(kinked)


@pytest.mark.long
def test_a_toll_that_would_sort_drivers_is_a_kink():
    case = random_case(6)
    toll = np.random.default_rng(0).uniform(0, 1, len(case.roads.network.tail))

    def bend(at):
        """How far the effects of two changes in the tolls are from adding up."""
        changes = (0, toll, 1 - toll, 1)
        none, one, other, both = (
            jaxeq.solve(case, link_toll=at * toll + 1e-4 * c).queue_min for c in changes
        )
        return np.abs(both - one - other + none).max() / 1e-4

    assert bend(0.0) > 0.1 > 100 * bend(0.05)
    assert "unequal time weights" in jaxeq.sensitivity(case, "link_toll").kinks[0]
    assert not jaxeq.sensitivity(case, "link_toll", link_toll=0.05 * toll).kink


def test_the_parts_of_a_price_add_up_and_name_their_causes(model):
    parts = model.price_parts(model.solve())
    close(sum(parts), model.solve().prices, 1e-8)
    close(parts.energy, 0.35, 1e-9)
    close(parts.congestion, 0.0, 1e-8)
    assert parts.voltage.argmax() == 3  # P4 lies on the branch whose voltage is at its limit.

    light = model.solve(max_elastic_mw=0.0, charge_kwh=5.0, renewable_mw=0.5)
    parts = model.price_parts(light)
    close(parts.voltage, 0.0, 1e-8)
    close(parts.loss, light.prices - 0.35, 1e-8)

    limited = jaxeq.sensitivity("ieee33-4-partial")
    close(sum(limited.price_parts), limited.prices, 1e-8)
    close(limited.price_parts.congestion, [0, 0, 0, 0.44 - 0.406369], 1e-6)
