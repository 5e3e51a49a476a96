"""The plots show the result's own numbers, and names as they are written."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy.spatial.distance import pdist

from jaxeq.errors import InputError
from jaxeq.report import plot, plot_sensitivity
from jaxeq.report.layout import feeder_places, given_places, road_places
from tests.reference.random_cases import random_case
from tests.report.conftest import ODD_NAMES

pytestmark = pytest.mark.filterwarnings("error")


def texts(figure):
    """What the figure says. Drawing fails on a name that is taken for a formula."""
    figure.draw_without_rendering()
    return {text.get_text().replace(r"\$", "$") for text in figure.findobj(Text)}


def test_roads_are_coloured_by_congestion(odd_case, equilibrium):
    figure = plot(odd_case, equilibrium, "roads")
    loading = equilibrium.link_flows / odd_case.roads.network.capacity
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), np.sort(loading))
    assert r"@$\CS1$" in texts(figure)
    assert figure.canvas.manager is None


def test_the_feeder_is_coloured_by_price_and_by_voltage(case, sharing):
    figure = plot(case, sharing, "feeder")
    for axes, values in zip(figure.axes, (sharing.bus_prices, sharing.voltages), strict=False):
        np.testing.assert_array_equal(axes.collections[1].get_array(), values)
    assert {"P1", "33", "voltage at its limit"} <= texts(figure)


def test_coordinates_are_used_where_given(case, equilibrium):
    spots = {number: (10.0 * number, float(number**2)) for number in range(1, 34)}
    roads = replace(case.roads, network=replace(case.roads.network, coordinates=spots))
    grid = replace(case.grid, network=replace(case.grid.network, coordinates=spots))
    mapped = replace(case, roads=roads, grid=grid)
    labels = {
        text.get_text(): text.get_position() for text in plot(mapped, equilibrium, "roads").axes[0].texts
    }
    assert labels["7"] == spots[7]
    dots = plot(mapped, equilibrium, "feeder").axes[0].collections[1]
    np.testing.assert_array_equal(dots.get_offsets(), list(spots.values()))


def test_longitudes_shrink_and_partial_coordinates_are_not_used():
    degrees = {1: (10.0, 59.9), 2: (10.2, 60.1)}
    np.testing.assert_allclose(np.ptp(given_places(degrees, np.array([1, 2])), axis=0), [0.1, 0.2])
    assert given_places(degrees, np.array([1, 2, 3])) is None


@pytest.mark.parametrize("seed", range(8))
def test_layouts_keep_places_apart(seed):
    case = random_case(seed)
    network = case.roads.network
    assert pdist(feeder_places(case.grid.network)).min() >= 1
    assert pdist(road_places(network, np.union1d(network.tail, network.head))).min() > 0.2


def test_the_balance_has_equal_sides(odd_case, equilibrium):
    figure = plot(odd_case, equilibrium, "balance")
    widths = np.array([[bar.get_width() for bar in bars] for bars in figure.axes[0].containers])
    np.testing.assert_allclose(widths.sum(axis=0), 0, atol=1e-8)
    assert widths.clip(min=0).sum(axis=0)[0] == pytest.approx(3.0)
    assert set(ODD_NAMES) <= texts(figure)


def test_convergence_stops_at_the_last_round(case, equilibrium):
    errors, prices = plot(case, equilibrium, "convergence").axes
    assert errors.get_yscale() == "log"
    assert {line.get_label(): len(line.get_xdata()) for line in errors.lines} == {
        "residual": 4,
        "relative gap": 4,
    }
    np.testing.assert_array_equal(prices.lines[1].get_ydata(), equilibrium.history["prices"][:4, 1])


@pytest.mark.parametrize("kind", ["roads", "feeder", "balance"])
def test_a_failed_result_still_draws(case, failed, kind):
    assert texts(plot(case, failed, kind)) & {"CS1", "P1"}


def test_sensitivities_keep_the_strongest_parameters():
    rows = [
        (name, f"toll.{k}", 0.4, 0.0, 0.01 * k * (name != "<b>"), name == "<b>", k == 19)
        for name in ODD_NAMES
        for k in range(20)
    ]
    columns = ["prosumer", "parameter", "price", "derivative", "elasticity", "pinned", "kink"]
    said = texts(plot_sensitivity(SimpleNamespace(table=pd.DataFrame(rows, columns=columns))))
    assert {
        "<b> (pinned)",
        r"$\x$",
        "0.19*",
        "toll.8",
        "Elasticity of prices, top 12 of 20 parameters",
    } <= said
    assert "toll.7" not in said


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("map", "Choose from roads"),
        ("roads", "needs link flows.*feeder, balance"),
        ("convergence", "history"),
    ],
)
def test_a_plot_that_cannot_be_drawn_names_those_that_can(case, sharing, kind, message):
    with pytest.raises(InputError, match=message):
        plot(case, sharing, kind)
