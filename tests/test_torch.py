"""The PyTorch layer: its gradients against finite differences, its types, and its failures."""

import copy

import jax
import numpy as np
import pytest

import jaxeq

torch = pytest.importorskip("torch")
Layer = jaxeq.torch.Layer


@pytest.fixture(scope="module")
def layer(model):
    return Layer(model, ("prices", "import_mw", "status"))


def inputs(charges, dtype=torch.float64):
    """A charge for each scenario, and renewable output that they share."""
    return [
        torch.tensor(values, dtype=dtype, requires_grad=True) for values in (charges, [3.0, 1.0, 4.0, 2.0])
    ]


def gradients(layer, charges, dtype=torch.float64):
    kwh, renewable = inputs(charges, dtype)
    output = layer(charge_kwh=kwh, renewable_mw=renewable)
    output.prices.log().sum().backward()  # The logarithm of a failure's zeros sends back infinities.
    return output, kwh.grad, renewable.grad


def test_it_passes_gradcheck(layer):
    def fields(kwh, renewable):
        return layer(charge_kwh=kwh, renewable_mw=renewable)[:2]

    assert torch.autograd.gradcheck(fields, inputs([18.0, 20.5, 22.0, 24.0]))


def test_it_keeps_the_callers_type_and_needs_no_global_setting(layer, model):
    expected = model.sweep(charge_kwh=[18.0, 20.0, 22.0, 24.0]).prices
    with jax.enable_x64(False):
        output, *slopes = gradients(layer, [18.0, 20.0, 22.0, 24.0], torch.float32)
        assert jax.numpy.ones(1).dtype == np.float32
    assert {tensor.dtype for tensor in (output.prices, *slopes)} == {torch.float32}
    assert output.converged.dtype == torch.bool
    np.testing.assert_allclose(output.prices.detach(), expected, rtol=1e-6)


def test_a_failed_scenario_poisons_nothing(layer):
    output, by_charge, shared = gradients(layer, [18.0, 500.0, float("nan"), 22.0])
    assert output.converged.tolist() == [True, False, False, True]
    assert output.status[1:3].tolist() == [jaxeq.Status.INFEASIBLE, jaxeq.Status.INVALID_INPUT]
    assert not output.prices[1:3].any()
    _, alone, shared_alone = gradients(layer, [18.0, 22.0])  # padded to the size that is compiled
    np.testing.assert_allclose(by_charge, [alone[0], 0, 0, alone[1]], rtol=1e-6)
    np.testing.assert_allclose(shared, shared_alone, rtol=1e-6, atol=1e-10)
    assert shared.abs().max() > 1e-3


@pytest.mark.long
def test_a_batch_that_cores_share_keeps_its_order(layer, model, monkeypatch):
    monkeypatch.setattr("jaxeq.api.pullbacks.cores", lambda: 3)
    charges = np.random.default_rng(0).uniform(16, 24, 151)
    with jax.enable_x64(False):
        output, by_charge, _ = gradients(layer, charges)
    expected = model.sweep(wrt="charge_kwh", charge_kwh=charges)
    np.testing.assert_allclose(output.prices.detach(), expected.prices, atol=1e-7)
    slopes = expected.details["d_prices_d_charge_kwh"] / expected.prices
    np.testing.assert_allclose(by_charge, slopes.sum(1), rtol=1e-4, atol=1e-8)


def test_one_scenario_has_no_batch_axis_and_a_layer_can_be_copied(layer, model):
    kwh, renewable = inputs(20.0)
    np.testing.assert_allclose(
        layer(charge_kwh=kwh, renewable_mw=renewable).prices.detach(), model.solve().prices, atol=1e-8
    )
    assert repr(copy.deepcopy(layer)) == repr(layer)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"charge_kw": torch.ones(3)}, "charge_kwh"),
        ({"renewable_mw": torch.ones(3)}, r"\(batch, 4\) or \(batch, 1\), not \(3,\)"),
        ({"charge_kwh": torch.ones(3), "ev_share": torch.ones(2)}, "charge_kwh has 3, ev_share has 2"),
        ({"profiles": {"import_price": torch.ones(3)}}, "no periods"),
        ({}, "no input"),
    ],
)
def test_bad_inputs_are_named(layer, given, words):
    with pytest.raises(jaxeq.InputError, match=words):
        layer(**given)


def test_a_field_that_the_case_lacks_is_named(model):
    with pytest.raises(jaxeq.InputError, match="no field `stored_mwh`"):
        Layer(model, "stored_mwh")
