"""The examples at their small size, and the cheap studies of the paper."""

import os
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread


@pytest.fixture(scope="module")
def example():
    """Import a script as running it would: with its own folder on the path."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "examples")
        yield import_module


@pytest.fixture
def study(example, tmp_path):
    """Run one study, and return its tables by name."""

    def run(name):
        example("paper_studies").main(tmp_path, [name])
        assert all(is_drawn(path) for path in (tmp_path / name).glob("*.png"))
        return {path.stem: pd.read_csv(path) for path in (tmp_path / name).glob("*.csv")}

    return run


def is_drawn(path):
    return imread(path)[..., :3].std() > 0.05


def test_calibration_recovers_the_drivers_figures(example, tmp_path):
    fit = example("calibrate").main(tmp_path, small=True)
    assert (abs(fit["estimate"] - fit["truth"]) < 3 * fit["standard_error"]).all()
    assert (fit["standard_error"] < 0.02 * fit["truth"]).all()
    assert is_drawn(tmp_path / "calibrate.png")


@pytest.mark.long
def test_each_network_wins_on_the_error_that_it_trained_on(example, tmp_path):
    errors = example("learn_forecasts").main(tmp_path, small=True)
    prices, renewables = errors["prices, ¢/kWh"], errors["renewables, MW"]
    assert prices["price error"] < 0.9 * prices["forecast error"]
    assert renewables["forecast error"] < renewables["price error"]
    assert is_drawn(tmp_path / "learn_forecasts.png")


def test_tolls_close_most_of_the_gap_to_the_planners_cost(example, tmp_path):
    cost = example("design_tolls").main(tmp_path, small=True)
    assert 0.8 < (cost["untolled"] - cost["tolled"]) / (cost["untolled"] - cost["bound"]) <= 1
    assert is_drawn(tmp_path / "design_tolls.png")


slow = pytest.mark.skipif(not os.environ.get("JAXEQ_SLOW"), reason="it takes a minute: set JAXEQ_SLOW=1")


def test_simbench_days_have_sun_by_day_and_most_in_summer(example):
    profiles = example("size_battery").simbench_days(12)
    assert {values.shape for values in profiles.values()} == {(12, 24)}
    sun = profiles["renewable_mw_factor.P1"]
    assert sun[:, :3].max() == 0
    assert sun[4:8].sum() > 2 * sun[[0, 1, 10, 11]].sum() > 0


@slow
def test_the_descent_finds_a_battery_that_no_size_nearby_beats(example, tmp_path):
    found = example("size_battery").main(tmp_path, small=True)
    assert found["saving"] > max(found["nearby"].max(), 10)
    assert is_drawn(tmp_path / "size_battery.png")


@slow
def test_markups_by_gradients_are_at_least_as_good_as_the_grids(example, tmp_path):
    found = example("set_markups").main(tmp_path, small=True)
    assert found["grid_revenue"] <= found["revenue"] < 1.05 * found["grid_revenue"]
    np.testing.assert_allclose(found["markups"], found["grid_markups"], atol=0.03)
    assert is_drawn(tmp_path / "set_markups.png")


def test_the_equilibrium_study_meets_wardrop_and_conserves_flow(study, tmp_path):
    tables = study("equilibrium")
    for kind, demand in (("gasoline", 950), ("ev", 50)):
        routes = tables["routes_t1_t12"].groupby("class").get_group(kind)
        used = routes.flow_veh_per_h > 1e-3
        assert routes.flow_veh_per_h.sum() == pytest.approx(demand)
        np.testing.assert_allclose(routes.cost_usd[used], routes.cost_usd.min(), atol=1e-5)
        assert routes.cost_usd[~used].min() > routes.cost_usd.min() + 0.1

    links = tables["expanded_links"]
    assert (len({*links.from_node, *links.to_node}), len(links)) == (28, 44)
    flow = links.gasoline_veh_per_h + links.ev_veh_per_h
    net = flow.groupby(links.to_node).sum().sub(flow.groupby(links.from_node).sum(), fill_value=0)
    np.testing.assert_allclose(net.filter(like="CS"), 0, atol=1e-3)
    assert net["T12"] == pytest.approx(3000)
    assert is_drawn(tmp_path / "equilibrium" / "equilibrium.png")


def test_full_sharing_raises_utility_and_lowers_the_potential(study):
    totals = study("partial")["totals"].set_index("market")
    gain = totals.loc["full sharing"] - totals.loc["B3"]
    assert gain.utility_usd > 100
    assert gain.potential_usd < -10
