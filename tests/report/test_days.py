"""Reports of days and classes, on answers from CVXPY. The tables must add up to what it found."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxeq
from jaxeq.formats.results import to_dict
from jaxeq.report import loose_cone_message, plot, summary, tables
from tests.reference import days
from tests.reference.random_days import random_classes
from tests.report.test_plots import texts

LABELS = ("10:00", "</script>", r"$\x$", "Zoë")


@pytest.fixture(scope="module")
def day():
    """Four two-hour periods of the bundled day, with classes, tolls that change, and odd labels."""
    case = jaxeq.load("ieee33-day-drivers")
    profiles = {name: column[[3, 12, 16, 18]] for name, column in case.periods.profiles.items()}
    profiles |= {"link_toll.1-2": [0, 0.1, 0.3, 0], "value_of_time": [8, 10, 12, 10]}
    classes = [replace(given, value_of_time=None) for given in case.classes]
    case = replace(case, periods=jaxeq.Periods(profiles=profiles, hours=2.0, labels=LABELS), classes=classes)
    return case, days.as_result(case, days.solve(case, tolerance=1e-9))


def check_sums(case, result):
    found, hours = tables(case, result), case.periods.hours if case.periods else 1.0
    p, routes, stations = found["prosumers"], found["routes"], found["stations"]
    sources = p.renewable_mw + p.shared_mw + p.get("generated_mw", 0) + p.get("battery_mw", 0)
    np.testing.assert_allclose(sources, p.fixed_mw + p.elastic_mw + p.charging_mw + p.curtailed_mw, atol=1e-6)
    for name in ("stations", "classes"):
        assert found[name].charging_mw.sum() == pytest.approx(p.charging_mw.sum(), abs=1e-6)
    paid = found["choices"].query("station != 'elsewhere'").paid_usd.sum()
    assert stations.revenue_usd.sum() == pytest.approx(paid)
    bought = 1e3 * hours * p.charging_mw @ p.price_usd_per_kwh
    assert paid - np.sum(stations.get("margin_usd", 0)) == pytest.approx(bought, abs=1e-3)
    if not (case.preferences or any(given.value_of_time for given in case.classes)):
        assert hours * routes.flow_veh_per_h @ routes.cost_usd == pytest.approx(result.travel_cost, rel=1e-6)
    keys, classes = ["period", "class"][not case.periods :], found["classes"]
    shifted = classes.get("shifted_in_veh_per_h", 0) - classes.get("shifted_out_veh_per_h", 0)
    driven = routes.groupby(keys).flow_veh_per_h.sum().reindex(classes.set_index(keys).index, fill_value=0)
    np.testing.assert_allclose(driven, classes.demand_veh_per_h + shifted, rtol=1e-6, atol=1e-4)
    chosen = found["choices"].set_index([*keys, "station"]).flow_veh_per_h
    by_route = routes.groupby([*keys, "station"]).flow_veh_per_h.sum().reindex(chosen.index, fill_value=0)
    np.testing.assert_allclose(by_route, chosen, atol=1e-4)
    return found


def test_a_days_tables_add_up(day):
    found = check_sums(*day)
    sums = found["periods"]
    sources = sums.import_mw + sums.renewable_mw + sums.generated_mw + sums.battery_mw
    uses = sums.fixed_mw + sums.elastic_mw + sums.charging_mw + sums.curtailed_mw + sums.loss_mw
    np.testing.assert_allclose(sources, uses, atol=1e-6)
    assert found["batteries"].period.tolist() == list(np.repeat(LABELS, 2))
    assert found["classes"].shifted_out_veh_per_h.sum() > 10
    output = found["generators"].generated_mw
    np.testing.assert_allclose(found["generators"].cost_usd, 2e3 * (0.33 * output + 0.03 * output**2))


@pytest.mark.parametrize("seed", [3, 7, 9])
def test_random_classes_tables_add_up(seed):
    answer = days.solve(case := random_classes(seed), tolerance=1e-9)
    routes = check_sums(case, result := days.as_result(case, answer))["routes"]
    used, stays = np.nonzero(answer.route_flows[:, None] * answer.own_periods > 0)[0], slice(None)
    if "own_period" in routes:
        stays = (routes.period == routes.own_period).to_numpy()
    np.testing.assert_allclose(routes.cost_usd[stays], answer.route_costs[used][stays], rtol=1e-6)
    assert "Classes" in summary(case, result)
    if any(given.charges for given in case.classes):
        assert any("charges" in text for text in texts(plot(case, result, "classes")))


def test_the_summary_sums_over_the_day(day):
    case, result = day
    text = " ".join(summary(case, result).split())
    assert f"Net import {2 * result.import_mw.sum():,.3f} MWh" in text
    assert f"G4 P4 {2 * result.generated_mw.sum():.2f}" in text
    assert "at once" not in text
    wasteful = replace(result, simultaneous_mw=np.outer([0, 0, 0, 0.3], [0, 1]))
    assert re.search("B3 charges and discharges at once.*Zoë", summary(case, wasteful), re.DOTALL)


def test_a_loose_cone_names_its_period(day):
    case, result = day
    currents = result.squared_currents.copy()
    currents[3, 4] += 1
    loose = replace(result, squared_currents=currents, relaxation_tight=False)
    assert "in period Zoë, on line 5 > 6" in loose_cone_message(case, loose)


def test_the_plots_show_the_periods_numbers(day):
    case, result = day
    np.testing.assert_array_equal(
        plot(case, result, "prices").axes[0].lines[1].get_ydata()[:-1], result.prices[:, 1]
    )
    levels = plot(case, result, "batteries").axes[1].lines[0].get_ydata()
    np.testing.assert_array_equal(levels, [3, *result.stored_mwh[:, 1]])
    loads = plot(case, result, "stations").axes[0].images[0].get_array()
    np.testing.assert_allclose(loads.sum(axis=0), result.charging_mw.sum(axis=1), atol=1e-6)
    power = plot(case, result, "power").axes[0].dataLim
    assert power.ymax == pytest.approx(-power.ymin)
    feeder = plot(case, result, "feeder", period=r"$\x$")
    np.testing.assert_array_equal(feeder.axes[0].collections[1].get_array(), result.bus_prices[2])
    assert r"Price in period $\x$" in texts(feeder)
    bars = plot(case, result, "balance", period=-1).axes[0].containers
    np.testing.assert_allclose(
        np.sum([[bar.get_width() for bar in row] for row in bars], axis=0), 0, atol=1e-4
    )


@pytest.mark.parametrize(
    ("kind", "period", "words"),
    [("roads", 4, "below 4"), ("roads", "10:01", "10:00"), ("prices", 0, "all periods")],
)
def test_a_period_that_cannot_be_drawn_is_refused(day, kind, period, words):
    with pytest.raises(jaxeq.InputError, match=words):
        plot(*day, kind, period)


def test_a_saved_day_opens_whole_and_its_page_holds_every_period(day, tmp_path):
    case, result = day
    jaxeq.save(case, result, tmp_path)
    assert to_dict(jaxeq.load_result(tmp_path)) == to_dict(result)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "periods.csv").import_mw, result.import_mw)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    data = json.loads(re.search('id="day">(.*?)</script>', page)[1])
    assert data["labels"] == list(LABELS)
    np.testing.assert_allclose(data["layers"]["voltages"]["values"], result.voltages, atol=1e-4)
    for name, layer in data["layers"].items():
        shapes = re.search(f'<g class="{name}">(.*?)</g>', page)[1].count("<title>")
        assert np.shape(layer.get("values", layer.get("sizes"))) in ((4, shapes), ())
    assert page.count("</script>") == 2
    assert not re.search(r"url\(|https?:", page)


def test_a_day_that_does_not_fit_is_refused(day, case, tmp_path):
    with pytest.raises(jaxeq.InputError, match="it has 4 periods, and the case none"):
        tables(case, day[1])
    data = to_dict(day[1])
    data["prices"][2].pop()
    (tmp_path / "result.json").write_text(json.dumps(data))
    with pytest.raises(jaxeq.InputError, match="`prices` must be a list of equally long lists"):
        jaxeq.load_result(tmp_path)
