import tracemalloc
from dataclasses import replace

import pytest

from jaxeq.case import OVERRIDES
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.formats import load, read_scenarios, scenario_columns
from jaxeq.periods import Periods
from tests.formats.compare import plain

CASE = load("ieee33-4")


def test_columns_and_chunks(write):
    text = "Name,Charge kWh,renewable_mw.p2,link_toll.1-2,utility.P1,utility\n"
    path = write("s.csv", text + "a,20,5,1,0.1,0.2\n\nb,-1,6,2,0.1,0.2\nc,22,7,3,0.1,0.2\n")
    columns = ("scenario", "charge_kwh", "renewable_mw.P2", "link_toll.1-2", "utility.P1", "utility")
    assert scenario_columns(path, CASE) == columns
    first, last = read_scenarios(path, CASE, 2)
    assert (first["scenario"].tolist(), first["charge_kwh"].tolist()) == (["a", "b"], [20, -1])
    assert first["renewable_mw"].tolist() == [[3, 5, 4, 2], [3, 6, 4, 2]]
    assert last["link_toll"].tolist() == [[0, 3] + [0] * 18]
    assert last["utility"].tolist() == [[0.1, 0.2, 0.2, 0.2]]


def test_items_not_named_keep_the_values_of_the_case(write):
    text = "station_capacity.CS2,link_capacity.1-3,load_scale.18,fixed_mw.P1\n200,1800,1,0.1\n"
    (chunk,) = read_scenarios(write("s.csv", text), CASE)
    assert plain(CASE.with_overrides(**{name: rows[0] for name, rows in chunk.items()})) == plain(CASE)


def test_every_override_is_a_column(write):
    day = load("ieee33-day-drivers")
    day = replace(day, periods=Periods(profiles={"load_scale_factor": [1, 1]}))
    (chunk,) = read_scenarios(write("s.csv", ",".join(OVERRIDES) + "\n" + "1," * len(OVERRIDES)), day)
    assert {name: rows.ndim for name, rows in chunk.items()} == {n: 1 + bool(k) for n, k in OVERRIDES.items()}


@pytest.mark.parametrize(
    "text",
    [
        "charge_kwh\n20.5\n0.05\n",
        "charge_kwh\n20,5\n5%\n",
        "A sweep of charge_kwh\nid;charge_kwh\n1;20,500\n;\n2;0,05\n",
        ",charge_kwh,Notes\n0,2.05e1,\n1,.05,low\n",
        'id,charge_kwh\n"a\nb","20,5"\n# none\n#2,"0,05"\n',
    ],
)
def test_tables_as_people_save_them(write, text):
    (chunk,) = read_scenarios(write("s.csv", text), CASE)
    assert chunk["charge_kwh"].tolist() == [20.5, 0.05]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("charge_kw\n1\n", "line 1: .*Did you mean `charge_kwh`"),
        ("ev_share,renewable_mw.P11\n1,1\n", "no such prosumer. Did you mean `P1`"),
        ("ev_share.P1\n1\n", "one number for the whole case"),
        ("utility.P1,Utility.p1\n1,1\n", "repeats an earlier one"),
        ("id\n1\n", "no column names an override"),
        ("ev_share\n", "no scenarios"),
        ("id,ev_share\na,1\n\nb,x\n", "line 4: `ev_share` must be a number, not 'x'"),
        ("id,ev_share\na,\n", "line 2: `ev_share` is empty"),
        ("id,ev_share\na,1\nb\n", "line 3: the row has 1 cells"),
        ('id,ev_share\n"a,1\nb,2\n', "quotation marks"),
        ('id,charge_kwh\na,"1,250"\n', "may mean 1.25 or 1250"),
    ],
)
def test_bad_tables(write, text, message):
    with pytest.raises(InputError, match=message):
        list(read_scenarios(write("s.csv", text), CASE))


def test_a_row_of_totals_is_doubted(write):
    with pytest.warns(JaxeqWarning, match="`Total`, is read as a scenario"):
        list(read_scenarios(write("s.csv", "name,charge_kwh\na,20\nTotal,20\n"), CASE))


def test_memory_does_not_grow_with_the_file(write):
    def peak(rows):
        path = write("s.csv", "id,charge_kwh\n" + f"{'x' * 100},20\n" * rows)
        tracemalloc.start()
        count = sum(len(chunk["charge_kwh"]) for chunk in read_scenarios(path, CASE, 500))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == rows
        return size

    assert peak(30_000) < 1.2 * peak(10_000)
