"""The saved folder."""

import csv
import errno
import os
import re

import numpy as np
import pandas as pd
import pytest

from jaxeq.errors import InputError
from jaxeq.formats.results import load_result, to_dict
from jaxeq.report import check_destination, save, tables
from jaxeq.report.files import csv_bytes, write_files


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture(scope="module")
def saved(odd_case, equilibrium, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "new" / "results"
    save(odd_case, equilibrium, folder)
    return folder


def test_the_folder_holds_the_result_and_its_tables(saved, odd_case, equilibrium):
    frames = tables(odd_case, equilibrium)
    assert set(contents(saved)) == {"result.json", "report.html", *(f"{name}.csv" for name in frames)}
    assert os.listdir(saved.parent) == ["results"]
    assert to_dict(load_result(saved)) == to_dict(equilibrium)
    for name in ("links", "buses", "lines", "pairs"):
        pd.testing.assert_frame_equal(pd.read_csv(saved / f"{name}.csv"), frames[name])


def test_names_stay_text_in_csv(saved):
    with open(saved / "prosumers.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["prosumer"] for row in rows] == ["'=1+1", "<b>", r"$\x$", "Zoë"]
    assert float(rows[0]["shared_mw"]) < 0


def test_csv_escapes_headings_and_marks_only_text_beyond_ascii():
    table = {"=a": ["+1", "\t-1", "a,b"], "b": np.array([-1.5, np.nan, 2])}
    assert csv_bytes(table).splitlines() == [b"'=a,b", b"'+1,-1.5", b"'\t-1,", b'"a,b",2.0']
    assert csv_bytes({"é": []}).startswith(b"\xef\xbb\xbf")


def test_the_report_stands_alone_and_keeps_names_as_text(saved):
    page = (saved / "report.html").read_text("utf-8")
    assert [source[:5] for source in re.findall('(?:src|href)="(.*?)"', page)] == ["data:"] * 5
    assert not re.search(r"<script|<b>|url\(", page)
    for text in ("&lt;b&gt;", "&lt;script&gt;", ">=1+1<", "Zoë", "0.44234", "not unique"):
        assert text in page


def test_earlier_results_are_not_replaced_unasked(saved, case, sharing):
    before = contents(saved)
    with pytest.raises(InputError, match=r"already holds result\.json.*--overwrite"):
        save(case, sharing, saved)
    assert contents(saved) == before


def test_overwriting_drops_stale_tables_and_nothing_of_the_users(case, assignment, failed, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    save(case.roads, assignment, tmp_path)
    (tmp_path / "buses.csv").write_text("mine too")
    save(case, failed, tmp_path, overwrite=True)
    files = contents(tmp_path)
    assert set(files) == {"notes.txt", "buses.csv", "result.json", "report.html"}
    assert (files["notes.txt"], files["buses.csv"]) == (b"mine", b"mine too")
    assert b"This is not an equilibrium" in files["report.html"]
    assert b"<table" not in files["report.html"]


def test_a_destination_is_checked_without_writing(tmp_path):
    check_destination(tmp_path / "a" / "b")
    assert contents(tmp_path) == {}
    (tmp_path / "links.csv").write_text("mine")
    with pytest.raises(InputError, match=r"already holds links\.csv"):
        check_destination(tmp_path)
    with pytest.raises(InputError, match="is not a folder"):
        check_destination(tmp_path / "links.csv" / "out", overwrite=True)
    (tmp_path / "report.html").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        check_destination(tmp_path, overwrite=True)


@pytest.mark.parametrize("target", [".", "new"])
def test_a_full_disk_changes_nothing(tmp_path, monkeypatch, target):
    room = [1]

    def fill(_):
        if not room:
            raise OSError(errno.ENOSPC, "No space left")
        room.pop()

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", fill)
    with pytest.raises(InputError, match="No space left"):
        write_files(tmp_path / target, {"a": b"new", "b": b"new"})
    assert contents(tmp_path) == {"a": b"old"}
