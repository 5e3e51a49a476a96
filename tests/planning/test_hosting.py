"""Hosting capacities, against CVXPY's verdict on either side of each, and against arithmetic."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import jaxeq
from jaxeq.cli import main
from jaxeq.planning.bisection import Trial, first_feasible, largest_feasible
from tests.reference import convex


def is_the_edge(case, at):
    """Whether CVXPY solves the case just below a limit, and refutes it just above."""
    found = [convex.solve(case.with_overrides(**at(share)), tolerance=1e-9) for share in (0.9998, 1.0002)]
    return [reference.status for reference in found] == ["converged", "infeasible"]


def test_the_limit_is_where_the_convex_program_becomes_infeasible(model):
    answer = jaxeq.hosting(model)
    assert answer.status == "found"
    assert is_the_edge(model.case, lambda share: {"ev_share": share * answer.limit})
    assert {"station_capacity.CS5", "min_voltage.33"} <= set(answer.binding)
    assert "CS5" in answer.reasons[0]
    same_evs = jaxeq.hosting(model, of="demand_scale").limit * model.case.drivers.ev_share
    assert same_evs == pytest.approx(answer.limit, rel=1e-4)


def test_one_items_limit_leaves_the_others_as_they_are(model):
    answer = jaxeq.hosting(model, of="fixed_mw.p2")
    assert is_the_edge(model.case, lambda share: {"fixed_mw": [0.1, share * answer.limit, 0.15, 0.1]})
    assert (answer.of, "min_voltage.18" in answer.binding) == ("fixed_mw.P2", True)


def test_each_scenario_gets_its_own_limit_and_its_own_status(model):
    capacities = [20.0, 55.0, 1e4, 200.0, -1.0]
    scenarios = {"station_capacity": capacities, "charge_kwh": 0.5, "load_scale": [1, 1, 1, 9, 1]}
    with pytest.warns(jaxeq.JaxeqWarning, match="1 invalid_input"):
        answer = jaxeq.hosting(model, scenarios)
    assert answer.status == ("found", "found", "no_limit", "infeasible", "invalid_input")
    room = 8 * np.array(capacities[:2]) / model.case.roads.trips.flow.sum()
    np.testing.assert_allclose(answer.limit, [*room, 1, np.nan, np.nan], rtol=1e-4)
    assert (answer.limit[:2] <= room * (1 + 1e-8)).all()
    assert answer.binding[:3] == (*[tuple(f"station_capacity.CS{k}" for k in range(1, 9))] * 2, ())
    assert answer.quantiles["p50"] == answer.limit[1]
    assert answer.table.station_capacity.tolist() == capacities


def test_what_cannot_strain_a_case_has_no_limit(model):
    assert "no limit to value_of_time" in str(jaxeq.hosting(model, of="value_of_time"))
    capped = jaxeq.hosting(model, of="charge_kwh", up_to=30)
    assert (capped.status, capped.limit) == ("no_limit", 30)
    assert jaxeq.hosting(model, {"ev_share": [0.0]}, of="demand_scale").status == ("no_limit",)


def test_the_command_prints_saves_and_says_when_nothing_is_feasible(tmp_path, capsys):
    draws = ["--uniform", "load_scale=0.5:1.5", "--draws", "12"]
    assert main(["hosting", "ieee33-4", *draws, "--of", "charge_kwh", "--json", "--out", str(tmp_path)]) == 0
    data, table = json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / "hosting.csv")
    np.testing.assert_allclose(data["limit"], table.limit)
    assert table.sort_values("load_scale").limit.is_monotonic_decreasing
    assert data["quantiles"]["p5"] == pytest.approx(table.limit.quantile(0.05))
    assert imread(tmp_path / "hosting.png").std() > 0.05

    case = jaxeq.init(tmp_path / "case")
    case.write_text(case.read_text().replace("fixed_mw = 0.2", "fixed_mw = 9.0"))
    assert main(["hosting", str(case)]) == 3
    assert "infeasible from the start" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"of": "ev_shares"}, "ev_share"),
        ({"of": "renewable_mw.P9"}, "no such prosumer"),
        ({"of": "export_price"}, "does not trade"),
        ({"scenarios": {"ev_share": [0.1]}}, "whose limit is sought"),
        ({"up_to": -1}, "up_to"),
    ],
)
def test_a_question_without_meaning_is_refused(model, arguments, words):
    with pytest.raises(jaxeq.InputError, match=words):
        jaxeq.hosting(model, **arguments)


@pytest.mark.parametrize("ways", [1, 3, 15])
def test_the_search_passes_stalls_and_owns_up_to_those_that_it_cannot(ways):
    floor, edge = np.array([0, 0, 0, 30, 0]), np.array([7.3, 7.3, 7.3, 90, 0])
    stalls = np.array([(7.2999, 7.3001), (4, 4), (7.2, 7.4), (-1, -1), (-1, -1)])

    def test(rows, values):
        stalled = (stalls[rows, 0] <= values) & (values <= stalls[rows, 1])
        feasible = (floor[rows] <= values) & (values <= edge[rows])
        return np.select([stalled, feasible], [Trial.UNDECIDED, Trial.FEASIBLE], Trial.INFEASIBLE)

    found = largest_feasible(test, first_feasible(test, 5, 1.0, 1000.0), 1000.0, ways)
    np.testing.assert_allclose(found.value, [7.3, 7.3, 7.2, 90, 0], rtol=1e-4)
    assert found.beyond.tolist() == [1, 1, Trial.UNDECIDED, 1, 1]
