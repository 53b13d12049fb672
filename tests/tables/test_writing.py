import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from scorematch.tables import writing
from scorematch.tables.table import read_matching, read_table
from scorematch.tables.writing import write_csv

NAMES = [
    "=1+1",
    "+a",
    "-b",
    "@c",
    "'=d",
    "'e",
    "2020",
    "0",
    "1.5",
    "NA",
    "Na",
    "a,b",
    "a;b",
    'say "x"',
    "größe",
]
NAMES += [
    "$x_1$",
    "# n",
    "#",
    "a b",
    "5%",
    "(3)",
    "?",
    "Total",
    "kg",
    "x:",
    "sep=;",
    "1 2",
    "<b>",
    "[m]",
    "a|b",
]


@settings(max_examples=80)
@given(data=st.data(), names=st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique_by=str.lower))
def test_names_and_values_come_back_exactly(tmp_path_factory, data, names):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    numbers = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([0.0, 1.0, 2.0, 1.234, 850.0])
    values = data.draw(arrays(np.float64, (data.draw(st.integers(1, 4)), len(names)), elements=numbers))
    write_csv(path, names, values)
    assert read_table(path, names).columns == names
    assert read_matching(path, names[::-1], True).values.tolist() == values[:, ::-1].tolist()


def test_formulas_stay_text_and_nan_is_empty(tmp_path):
    write_csv(tmp_path / "new" / "t.csv", ["=1+1", "b"], np.array([[np.nan, -1], [0.1, 3]]))
    with (tmp_path / "new" / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'=1+1", "b"], ["", "-1"], ["0.1", "3"]]


@pytest.mark.parametrize("width", [1, 2])
def test_an_empty_row_keeps_its_place(tmp_path, width):
    write_csv(tmp_path / "t.csv", ["a", "b"][:width], np.array([[np.nan], [1.5], [np.nan], [2.5]]).repeat(width, 1))
    assert read_table(tmp_path / "t.csv").rows.tolist() == [1, 3]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "t.csv"
    path.write_text("old")
    monkeypatch.setattr(writing.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_csv(path, ["a"], np.ones((2, 1)))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.parametrize(("text_at", "position"), [(None, 1), (0, 0)])
def test_text_comes_back_and_no_spreadsheet_runs_it(tmp_path, text_at, position):
    ids = ["007", "#12", "-3", "=1+1", "@ann", "-x", "'=a", "'5", "a\rb", 'c,"d"\ne', "é", "NA", ""]
    write_csv(tmp_path / "t.csv", ["x"], np.arange(len(ids))[:, None] ** 2 + 0.5, {"id": ids}, text_at)
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8-sig") as file:
        written = [row[position] for row in csv.reader(file)]
    assert written == ["id", "007", "#12", "-3", "'=1+1", "'@ann", "'-x", "''=a", "''5", *ids[8:]]
    assert read_matching(tmp_path / "t.csv", ["x"], True, ids=True).ids == {"id": ids}
