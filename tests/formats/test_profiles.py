"""Profile tables as people save them, and the errors of a day's records."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxeq
from jaxeq.periods import MAX_PERIODS
from jaxeq.profiles import by_period

pytestmark = pytest.mark.filterwarnings("error::jaxeq.errors.JaxeqWarning")


@pytest.fixture
def folder(tmp_path):
    return jaxeq.init(tmp_path / "day", "ieee33-day-drivers").parent


def load(folder, table):
    (folder / "day.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
    return jaxeq.load(folder)


@pytest.mark.parametrize(
    "table",
    [
        "import_price,renewable_mw_factor.P1\n0.2,0\n0.25,0.5\n0.3,1\n",
        "A day\n\nPeriod;Import Price;renewable_mw_factor.p1;Notes\r\n"
        "23:00;0,2;0%;\r\n0:00;0,25;50%;x\r\n1:00;0,3;100%;",
        "time\timport_price\trenewable_mw.P1\n11:00 am\t.2\t0\n12:00 pm\t.25\t1\n1:00 pm\t.3\t2\n".encode(
            "utf-16"
        ),
        ",import_price,renewable_mw.P1\n2025-03-30 01:00+01:00,.2,0\n2025-03-30 03:00+02:00,.25,1\n"
        "2025-03-30 04:00+02:00,.3,2\n",
        "date,time,import_price,renewable_mw.P1\n01/02/2025,23:00,.2,0\n02/02/2025,00:00,.25,1\n02/02/2025,01:00,.3,2",
        "hour,import_price,renewable_mw_factor,renewable_mw.P1\n1,.2,9,0\n2,.25,9,1\n\n3,.3,9,2\n",
    ],
)
def test_tables_as_people_save_them(folder, table):
    case = load(folder, table)
    assert by_period(case, "import_price").tolist() == [0.2, 0.25, 0.3]
    assert by_period(case, "renewable_mw")[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            "period,load_scale\n0:00,1\n1:00,1\n3:00,1\n4:00,1\n",
            "line 4: .*`3:00`, after `1:00`, leaves a gap",
        ),
        ("period,load_scale\n1,1\n2,1\n2,1\n3,1\n", "line 4: .*remove any that repeat"),
        ("period,load_scale\n2025-01-01 00:00,1\n2025-01-01 01:00,1\n2025-01-02 02:00,1\n", "line 4: .*gap"),
        ("period,load_scale\n1,1\n2,\n3,1\n", "line 3: .*load_scale"),
        ("period,load_scale,import_price\n1,1,.2\n2,1\n", "line 3: the row has 2 cells"),
        ("period,load_scale\n1,1\nTotal,1\n", "line 3: .*is no period"),
        ("period,load_scale\n", "line 1: there are 0 periods"),
        ("period,import_prices\n1,1\n", "line 1: .*Did you mean `import_price`"),
        ("period,renewable_mw.P9\n1,1\n", "line 1: .*no such prosumer"),
        ("period,load_scale,load_scale\n1,1,1\n", "line 1: .*stands twice"),
        ("period,fixed_mw,fixed_mw_factor\n1,1,1\n", "line 1: .*sets the same"),
        ("period,battery_energy_mwh\n1,1\n", "line 1: .*cannot change between periods"),
        ("period,fixed_mw.P2\n1,1\n2,-1\n", "line 3: in the period `2`, .*It is -1 for P2"),
        ("period,import_price\n1,.3\n2,.01\n", "line 3: .*`export_price` must not exceed"),
        ("period,class_share.low\n1,.1\n2,.2\n", "line 3: .*must add up to 1"),
        ("load_scale\n" + "1\n" * (MAX_PERIODS + 1), "1 to 50,000 can be"),
    ],
    ids=lambda value: value[:40],
)
def test_a_faulty_table_is_named_by_line(folder, table, words):
    with pytest.raises(jaxeq.InputError, match=rf"day\.csv.*{words}"):
        load(folder, table)


def test_time_stamps_that_disagree_with_hours_are_pointed_out(folder):
    with pytest.warns(jaxeq.JaxeqWarning, match="0.25 h apart"):
        load(folder, "period,load_scale\n0:00,1\n0:15,1\n")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("efficiency = 0.95", "efficiency = 95", r"95% is 0\.95"),
        ("initial_share = 0.5", "initial_share = 50", "initial_share"),
        ("hours = 1.0", "hours = 0", "hours"),
        ("energy_mwh = 4.0", "energy_kwh = 4.0", "Did you mean `energy_mwh`"),
        ('prosumer = "P4"\nmax_mw', 'prosumer = "P5"\nmax_mw', "generator G4: there is no prosumer `P5`"),
        ("cost = 0.33", "min_mw = 3.0", "min_mw"),
        ("share = 0.1\ncharge_kwh = 0.0", "share = 0.2\ncharge_kwh = 0.0", r"add up to 1\.1"),
        ('name = "B3"', 'name = "B1"', "B1"),
        ("choice_spread = 0.8", "choice_spread = -1", "choice_spread"),
    ],
)
def test_a_faulty_record_is_named_by_line(folder, old, new, words):
    text = (folder / "case.toml").read_text()
    (folder / "case.toml").write_text(text.replace(old, new))
    line = text[: text.index(old)].count("\n") + 1
    with pytest.raises(jaxeq.InputError, match=rf"case\.toml, line ({line}|{line + 1}): .*{words}"):
        jaxeq.load(folder)


def test_what_ties_periods_together_needs_them():
    day = jaxeq.load("ieee33-day-drivers")
    with pytest.raises(jaxeq.InputError, match=r"battery B1 .*Add \[periods\]"):
        replace(day, periods=None)
    with pytest.raises(jaxeq.InputError, match="class flexible has no period to shift to"):
        replace(day, periods=None, batteries=())
    with pytest.raises(jaxeq.InputError, match="`reach` is for EVs"):
        jaxeq.DriverClass(name="vans", electric=False, share=1, reach=3)


def test_profiles_in_code_and_their_overrides():
    hours = pd.date_range("2025-06-01", periods=3, freq="h")
    frame = pd.DataFrame({"renewable_mw_factor": [0, 0.5, 1], "import_price": 0.3}, hours)
    day = replace(jaxeq.load("ieee33-day"), periods=jaxeq.Periods(profiles=frame))
    assert day.periods.labels[1] == "2025-06-01 01:00:00"
    changed = day.with_overrides(renewable_mw=4, profiles={"import_price": [0.1, 0.2, 0.3]})
    np.testing.assert_array_equal(by_period(changed, "renewable_mw"), np.outer([0, 2, 4], np.ones(4)))
    assert by_period(changed, "import_price").tolist() == [0.1, 0.2, 0.3]
    with pytest.raises(jaxeq.InputError, match="column `import_price` of the profiles gives it outright"):
        day.with_overrides(import_price=0.4)
    with pytest.raises(jaxeq.InputError, match="has 2 rows, and the others 3"):
        jaxeq.Periods(profiles={"load_scale": [1, 1, 1], "fixed_mw": [1, 1], "ev_share": [0, 0, 0]})
