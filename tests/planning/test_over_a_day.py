"""Sensitivities, sweeps into folders, hosting and the optimum, on one short day and against CVXPY."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import jaxeq
from jaxeq.planning import binding
from tests.reference import days

LABELS = ("night", "noon", "evening")


@pytest.fixture(scope="module")
def case():
    case = jaxeq.load("ieee33-day").with_overrides(station_markup=np.arange(8) / 100)
    profiles = {name: column[[3, 12, 18]] for name, column in case.periods.profiles.items()}
    profiles |= {"link_toll.1-2": [0, 0.1, 0.3], "value_of_time": [8, 10, 12]}
    return replace(case, periods=jaxeq.Periods(profiles=profiles, hours=2.0, labels=LABELS))


@pytest.fixture(scope="module")
def day(case):
    return jaxeq.prepare(case)


@pytest.mark.long
def test_the_sensitivities_are_the_references_slopes(case):
    found = jaxeq.sensitivity(case, ("battery_energy_mwh", "profiles"))
    table = found.table.set_index(["parameter", "period", "prosumer"]).derivative
    tariff = case.periods.profiles["import_price"]
    for parameter, moved in {
        "battery_energy_mwh.B3": lambda h: {"battery_energy_mwh": [4, 6 + h]},
        "import_price@noon": lambda h: {"profiles": {"import_price": tariff + h * np.eye(3)[1]}},
    }.items():
        up, down = (days.solve(case.with_overrides(**moved(h))).prices for h in (2e-4, -2e-4))
        np.testing.assert_allclose(table[parameter].to_numpy().reshape(3, 4), (up - down) / 4e-4, atol=2e-4)
    assert np.abs(table["import_price@noon"]["evening"]).max() > 1e-3  # through a ramp or a battery
    np.testing.assert_allclose(sum(found.price_parts), found.prices, atol=1e-8)
    assert "import_price@noon" in str(found)
    with pytest.raises(jaxeq.InputError, match="Differentiate in `profiles`"):
        jaxeq.sensitivity(case, "import_price")


def test_a_folder_holds_each_period_of_each_day(day, tmp_path):
    tariffs = np.array([[0.2, 0.2, 0.4], [0.3, 0.1, 0.5], [0.25, 0.3, 0.2]])
    scenarios = {"battery_power_mw.B1": [1, 0.5, 0], "profiles": {"import_price": tariffs}}
    summary = jaxeq.sweep(day, scenarios, tmp_path / "days")
    last = pd.read_csv(summary.results).iloc[-1]
    expected = days.solve(
        day.case.with_overrides(battery_power_mw=[0, 2], profiles={"import_price": tariffs[-1]})
    )
    assert [last[f"import_price@{label}"] for label in LABELS] == tariffs[-1].tolist()
    assert last["prices.P2@evening"] == pytest.approx(expected.prices[2, 1], abs=1e-5)
    assert last["battery_mw.B3@noon"] == pytest.approx(expected.battery_mw[1, 1], abs=1e-3)
    assert last["potential"] == pytest.approx(expected.potential)
    assert "import_mw@" in str(summary)
    assert imread(summary.plot).std() > 0.05
    with pytest.raises(jaxeq.InputError, match="gives it outright"):
        jaxeq.sweep(day, {"import_price": [0.2, 0.3]}, tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_a_binding_limit_names_its_periods(case):
    """The search itself is checked on days in benches/hosting.py, as it compiles several times."""
    answer = days.solve(case)
    batch = SimpleNamespace(**{name: getattr(answer, name)[None] for name in binding.FIELDS})
    capacity = np.full((1, 3, 8), 200.0)
    capacity[0, 2, 5] = answer.station_flows[2, 5]
    (names,) = binding.binding_limits(case, batch, capacity, surplus=False)
    assert names == (
        "station_capacity.CS6 at evening",
    )  # The voltages bind only for the elastic loads' sake.
    batch.elastic_mw[0, 1] = 0
    assert "min_voltage.18 at noon" in binding.binding_limits(case, batch, capacity, surplus=False)[0]


def test_a_days_optimum_saves_what_it_says_and_its_tolls_hold_it(case):
    def total_cost(result):
        found, minute = jaxeq.tables(case, result), dict(zip(LABELS, np.array([8, 10, 12]) / 60, strict=True))
        time = sum(
            (t.period.map(minute) * t.flow_veh_per_h) @ t.time_min
            for t in (found["links"], found["stations"])
        )
        bought = 1e3 * case.periods.profiles["import_price"] @ result.import_mw
        return (
            2 * (time + bought)
            + found["generators"].cost_usd.sum()
            + found["batteries"].wear_usd.sum()
            - result.utility
        )

    optimum = jaxeq.solve(case, system_optimum=True)
    assert optimum.details["total_cost"] == pytest.approx(total_cost(optimum), rel=1e-8)
    assert optimum.details["equilibrium_cost"] == pytest.approx(total_cost(jaxeq.solve(case)), rel=1e-8)
    profiles = {name: column for name, column in case.periods.profiles.items() if "toll" not in name}
    links = zip(case.roads.network.tail, case.roads.network.head, optimum.details["link_toll"].T, strict=True)
    profiles |= {f"link_toll.{tail}-{head}": tolls for tail, head, tolls in links}
    profiles |= {
        f"station_markup.CS{k}": tolls / 20 for k, tolls in enumerate(optimum.details["station_toll"].T, 1)
    }
    tolled = days.solve(replace(case, periods=replace(case.periods, profiles=profiles)))
    np.testing.assert_allclose(tolled.link_flows, optimum.link_flows, atol=0.05)
    with pytest.raises(jaxeq.InputError, match=r"`assign` finds no system optimum with \[periods\]"):
        jaxeq.assign(case, system_optimum=True)
