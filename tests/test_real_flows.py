"""Where the cone is loose, `newton` goes on to the AC equations."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxeq
from jaxeq.formats.results import to_dict
from tests import public_data
from tests.checks import close, on_the_cone, quietly
from tests.reference import convex, power_flow
from tests.reference.ac import AcMarket, market_cost
from tests.reference.loose_cases import KINDS, loose_case


@pytest.fixture(scope="module")
def sunny():
    case = jaxeq.load("ieee33-sunny")
    return case, jaxeq.solve(case)


@pytest.mark.both_paths
def test_the_sunny_noon_is_a_real_power_flow(sunny):
    case, result = sunny
    tolerances = {"prices": 1e-4, "voltages": 1e-5, "import_mw": 1e-3, "charging_mw": 1e-3}
    for name, tolerance in tolerances.items():
        close(getattr(result, name), public_data.expected("ieee33-sunny")[name], tolerance, name=name)
    assert result.relaxation_tight
    close(result.voltages, power_flow.voltages(case, result), 1e-6)
    close(result.relaxation_gap, result.potential - convex.solve(case).potential, 1e-3)
    assert "Relaxation gap" in jaxeq.summary(case, result)
    assert to_dict(result)["relaxation_gap"] == result.relaxation_gap > 50


def test_the_cone_model_alone_is_flagged(sunny):
    with pytest.warns(jaxeq.JaxeqWarning, match='loose.*voltage limit.*power_flow = "ac"'):
        result = jaxeq.solve(on_the_cone(sunny[0]))
    assert not result.relaxation_tight
    assert result.relaxation_gap == 0
    close(result.import_mw, convex.solve(sunny[0]).import_mw, 1e-4)
    with pytest.raises(jaxeq.InputError, match='"ac" or "cone"'):
        replace(sunny[0].grid, power_flow="dc")


def test_the_slack_of_a_line_that_is_written_backwards_is_that_at_its_from_end():
    case = on_the_cone(jaxeq.load("ieee33-sunny"))
    feeder = replace(case.grid.network, from_bus=case.grid.network.to_bus, to_bus=case.grid.network.from_bus)
    case = replace(case, grid=replace(case.grid, network=feeder))
    reasons = jaxeq.certify(case, quietly(jaxeq.solve, case), milp=False).reasons
    assert [reason.split(":")[0] for reason in reasons] == ["cone_tight"]


def test_a_surplus_that_no_real_flow_can_carry_keeps_the_cone_models_answer():
    with pytest.warns(jaxeq.JaxeqWarning, match="loose.*curtail.*No point was found"):
        result = jaxeq.solve("ieee33-4", renewable_mw=12.0)
    assert result.converged
    assert not result.relaxation_tight
    close(
        result.potential,
        convex.solve(jaxeq.load("ieee33-4").with_overrides(renewable_mw=12.0)).potential,
        1e-3,
    )


def test_a_negative_import_price_is_named_and_gives_the_power_flow():
    feeder = jaxeq.Feeder(
        base_mva=10.0,
        bus=[1, 2, 3],
        slack=[True, False, False],
        load_mw=[0, 1, 4],
        load_mvar=[0, 0.3, 1],
        from_bus=[1, 2],
        to_bus=[2, 3],
        resistance=[0.01, 0.02],
        reactance=[0.02, 0.03],
    )
    case = jaxeq.load("ieee33-4")
    case = replace(
        case,
        grid=jaxeq.Grid(network=feeder, min_voltage=0.9, max_voltage=1.1),
        substation=jaxeq.Substation(import_price=-0.02),
        prosumers=[jaxeq.Prosumer(name="P1", bus=3)],
        stations=case.stations[:1],
    )
    result = jaxeq.share(case, [0.2])
    close([result.import_mw, result.voltages[2]], [5.2686, 0.98025], 5e-5)
    with pytest.warns(jaxeq.JaxeqWarning, match=r"import price of -0\.02 .* pays for false losses"):
        jaxeq.share(on_the_cone(case), [0.2])


@pytest.mark.parametrize("seed", range(40, 45), ids=KINDS)
def test_each_kind_of_loose_market_costs_no_more_than_ipopts(seed):
    case, loads = loose_case(seed), np.full(4, 0.5)
    assert not quietly(jaxeq.share, on_the_cone(case), loads).relaxation_tight
    result, peer = jaxeq.share(case, loads), AcMarket(case).solve(case, loads)
    assert peer.solved
    assert market_cost(case, result) <= peer.cost + 0.01
    close(result.voltages, power_flow.voltages(case, result), 1e-6)


@pytest.mark.long
def test_sweeps_vmap_and_derivatives_agree_with_single_solves(sunny):
    case, step = sunny[0], 1e-4
    model, own = jaxeq.prepare(case), np.array([prosumer.renewable_mw for prosumer in case.prosumers])
    outputs = own * np.array([[0.3], [0.9], [1.0], [1.0], [1.0]])
    kwh = 20 + np.array([0, 0, 0, step, -step])
    swept = model.sweep(renewable_mw=outputs, charge_kwh=kwh, wrt="charge_kwh")
    assert swept.relaxation_tight.all()
    assert list(swept.relaxation_gap > 0) == [False, True, True, True, True]
    close(swept.prices[2], sunny[1].prices, 1e-7)
    differences = (swept.prices[3] - swept.prices[4]) / (2 * step)
    assert np.abs(differences).max() > 1e-5
    close(swept.details["d_prices_d_charge_kwh"][2], differences, 1e-7)

    def imported(output, kwh):
        result = model.solve(renewable_mw=output, charge_kwh=kwh)
        return result.import_mw, result.prices

    slopes, prices = jax.jit(jax.vmap(jax.grad(imported, 1, has_aux=True)))(outputs, kwh)
    close(prices, swept.prices, 1e-7)
    close(slopes[2], (swept.import_mw[3] - swept.import_mw[4]) / (2 * step), 1e-5)

    found = jaxeq.sensitivity(case, "charge_kwh")
    close(found.derivatives["charge_kwh"], differences, 1e-7)
    close(sum(found.price_parts), found.prices, 1e-8)


def test_the_certificate_is_local_and_still_rejects_an_altered_result(sunny):
    case, result = sunny
    certificate = jaxeq.certify(case, result)
    assert certificate.certified
    assert certificate.local
    assert "optimality is local" in str(certificate)
    lower, own = certificate.potential_bracket
    assert lower <= convex.solve(case).potential + 1e-6
    close(own - lower, result.relaxation_gap, 0.05)

    def failed(case=case, **changes):
        checks = jaxeq.certify(case, replace(result, **changes), milp=False).checks
        return {check.name for check in checks if check.passed is False}

    assert failed(relaxation_gap=0.0) == failed(relaxation_gap=500.0) == {"relaxation_gap"}
    assert "operator_optimality" in failed(bus_prices=result.bus_prices + 0.01 * (np.arange(33) == 4))
    assert "voltage_drop" in failed(voltages=result.voltages - 0.001 * (np.arange(33) == 4))
    assert "operator_optimality" in failed(on_the_cone(case))
