"""Trip matrices as text and as OMX, and workbooks. Each file is written by the library that users have."""

import sys

import numpy as np
import pandas as pd
import pytest

from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.formats import load, read_road_network, read_roads, read_scenarios, read_trips
from tests.formats.compare import plain
from tests.formats.test_roads import LINKS, NODES

pytestmark = pytest.mark.filterwarnings("error::jaxeq.errors.JaxeqWarning")

MATRIX = np.array([[9, 1.5, 0], [0, 0, 2], [3, 0, 0]])
TRIPS = {"origin": [1, 2, 3], "destination": [2, 3, 1], "flow": [1.5, 2, 3]}
FRAME = pd.DataFrame(MATRIX, [1, 2, 3], [1, 2, 3])


@pytest.fixture
def read(write):
    """The trips in a file, on a ring of three nodes."""
    ring = write("ring.tntp", "".join(f"{a} {a % 3 + 1} 9 1 1 0.15 4\n" for a in (1, 2, 3)))
    return lambda path, **choices: plain(read_roads(ring, path, **choices).trips)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(lineterminator="\n").replace("\n", ",\n"),
        FRAME[[3, 1, 2]].to_csv(index_label="origin", sep=";", decimal=","),
        FRAME.to_csv(index_label=False, sep=" "),
        "Trips in the peak hour\n\n0,1,2,3,Total\n1,9,1.5,,10.5\n2,-,0,2,2\n3,3,,,3\nTotal,12,1.5,2,15.5\n",
    ],
)
def test_a_square_matrix(read, write, text):
    assert read(write("od.csv", text)) == TRIPS


def test_a_matrix_without_zones(read, write):
    text = pd.DataFrame(np.pad(MATRIX, (0, 1))).to_csv(header=False, index=False)
    with pytest.warns(JaxeqWarning, match="1 to 4"):
        assert read(write("od.csv", text)) == TRIPS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",1,2\n1,0,x\n2,y,0\n", "(?s)line 2: `flow` must be a number.*line 3"),
        (",1,2\n1,0,-4\n2,1,0\n", "line 2: pair 1-2"),
        (",1,2\n1,0,4\n2,1\n", "line 3: the row has 2 cells"),
        (",1,1\n1,0,4\n2,1,0\n", "a zone of its own"),
        ("1,2,50\n2,3,60\n3,1,70\n", "a matrix or a list of pairs"),
        ("start,end,cars\n1,2,3\n2,1,3\n", "there is no column `origin`"),
    ],
)
def test_bad_matrices(read, write, text, message):
    with pytest.raises(InputError, match=message):
        read(write("od.csv", text))


def test_omx(read, tmp_path, write):
    openmatrix, path = pytest.importorskip("openmatrix"), tmp_path / "od.omx"
    with openmatrix.open_file(str(path), "w") as file:
        file["am"] = MATRIX
    with pytest.warns(JaxeqWarning, match="1 to 3"):
        assert read(path) == TRIPS
    with openmatrix.open_file(str(path), "a") as file:
        file["pm"] = MATRIX.T.astype(np.float32)
        file.create_mapping("taz", [30, 10, 20])
        file.create_mapping("district", [1, 1, 2])
    with pytest.raises(InputError, match=r"`matrix` \(--matrix\) to one of am, pm"):
        read(path)
    nodes = write("zones.csv", "node_id,zone_id\n1,10\n2,20\n3,30\n")
    expected = {"origin": [3, 1, 2], "destination": [2, 3, 1], "flow": [3, 1.5, 2]}
    assert plain(read_trips(path, nodes=nodes, matrix="pm")) == expected
    with pytest.raises(InputError, match="damaged"):
        read(write("cut.omx", path.read_bytes()[:900]))


def test_one_workbook_holds_a_whole_network(write, tmp_path):
    pytest.importorskip("openpyxl")
    texts = {
        "notes": "about\nus",
        "link": LINKS,
        "node": NODES,
        "demand": "o_zone_id,d_zone_id,volume\n7,8,5",
    }
    texts["config"], book = "long_length,speed\nmile,kph", tmp_path / "town.xlsx"
    with pd.ExcelWriter(book) as writer:
        for name, text in texts.items():
            pd.read_csv(write(f"{name}.csv", text)).to_excel(writer, sheet_name=name, index=False, startrow=2)
    expected = plain(read_roads(tmp_path / "link.csv", tmp_path / "demand.csv"))
    for name in texts:
        (tmp_path / f"{name}.csv").unlink()
    assert plain(read_roads(book, book)) == expected


def test_a_matrix_and_scenarios_in_workbooks(read, tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "od.xlsx") as writer:
        (2 * FRAME).to_excel(writer, sheet_name="day")
        FRAME.to_excel(writer, sheet_name="peak", startrow=1, startcol=2)
    assert read(tmp_path / "od.xlsx", matrix="peak") == TRIPS
    with pytest.raises(InputError, match="sheets day, peak"):
        read(tmp_path / "od.xlsx")
    pd.DataFrame({"name": ["a", "b"], "charge_kwh": [18, 1.125]}).to_excel(tmp_path / "runs.xlsx")
    (chunk,) = read_scenarios(tmp_path / "runs.xlsx", load("ieee33-4"))
    assert (chunk["scenario"].tolist(), chunk["charge_kwh"].tolist()) == (["a", "b"], [18, 1.125])


def test_bad_workbooks(write, tmp_path, monkeypatch):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "link.xlsx"
    for row in (["from", "to", "capacity", "free_flow_time"], [1, 2, 900, 1], [2, 3, "=C2*2", 1]):
        book.active.append(row)
    book.save(path)
    with pytest.raises(
        InputError, match=r"line 3: `capacity` must be a number, not '=C2\*2'"
    ):  # never worked out
        read_road_network(path)
    with pytest.raises(InputError, match="workbook cannot be read"):
        read_road_network(write("cut.xlsx", path.read_bytes()[:2000]))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"\[excel\]"):
        read_road_network(path)
