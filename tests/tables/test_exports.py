"""Files as pandas, R, numpy, Weka and data archives write them."""

import csv
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scorematch.tables.parsing import delimited, layout
from scorematch.tables.table import read_columns, read_matching, read_table

AB = [[1.5, 20.0], [-2.25, 31.5], [4.0, 7.0]]
BODY = "1.5 20\n-2.25 31.5\n4 7\n"
IDS = ["well a", "# 2 well", "#7", "% x", 'the "old" one', "a,b", "x;y", "größe", "it's", "C:\\d", "q"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("exports") / "table"


@st.composite
def frames(draw):
    """One to three measurements, perhaps with gaps and ids, and an index that may be filtered or shuffled."""
    rng, rows = np.random.default_rng(draw(st.integers(0, 2**32 - 1))), draw(st.sampled_from([12, 70]))
    makers = [
        lambda: rng.normal(size=rows),
        lambda: rng.uniform(100, 999, rows).round(1),
        lambda: rng.integers(100, 999, rows),
        lambda: rng.integers(10, 99, rows),
        lambda: rng.uniform(1, 9, rows).round(3),
        lambda: rng.normal(size=rows) * 1e-9,
    ]
    names = ["height", "Mass.kg", "n_2"][: draw(st.integers(1, 3))]
    frame = pd.DataFrame({name: draw(st.sampled_from(makers))() for name in names})
    if draw(st.booleans()):
        frame.insert(draw(st.sampled_from([0, len(names)])), "tag", rng.choice(IDS, rows))
    if draw(st.booleans()):
        frame["height"] = frame["height"].mask(np.arange(rows) == draw(st.sampled_from([0, 5, rows - 1])))
    labels = rng.permutation(400)[:rows] + 1
    frame.index = draw(st.sampled_from([np.arange(rows), np.arange(rows) + 1, np.sort(labels), labels]))
    return frame


def check(path, frame):
    numbers = frame.drop(columns="tag", errors="ignore")
    table = read_table(path)
    assert (table.columns, table.values.tolist()) == (list(numbers), numbers.dropna().to_numpy(float).tolist())
    joined = read_matching(path, table.columns, True, ids=True)
    assert joined.source_rows == len(frame)
    assert "tag" not in frame or joined.ids["tag"] == frame["tag"].tolist()


@pytest.mark.slow
@settings(max_examples=120)
@given(
    frames(),
    st.sampled_from([",.", ";,", "\t.", "|."]),
    st.booleans(),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC]),
)
def test_what_pandas_writes_reads_back_exactly(path, frame, marks, index, quoting):
    # Alone on a line, 1,234 has no separator to say what it is.
    marks = marks if index or frame.shape[1] > 1 else ",."
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=index, quoting=quoting)
    check(path, frame)


@settings(max_examples=25)
@given(frames(), st.sampled_from([0, 2]))
def test_a_workbook_from_pandas_reads_back(path, frame, margin):
    frame = frame.round(12)
    frame.to_excel(path.with_suffix(".xlsx"), startrow=margin, startcol=margin)
    check(path.with_suffix(".xlsx"), frame)


# The separator, the decimal mark, how a quote is escaped, and whether the row names have a blank name.
R_WRITERS = [
    (",", ".", '""', True),
    (";", ",", '""', True),
    (" ", ".", '\\"', False),
    ("\t", ".", '\\"', False),
    (",", ".", '\\"', False),
]


@pytest.mark.slow
@settings(max_examples=120)
@given(frames(), st.sampled_from(R_WRITERS), st.booleans())
def test_what_r_writes_reads_back_exactly(path, frame, writer, row_names):
    separator, decimal, escaped, has_corner = writer if row_names or frame.shape[1] > 1 else R_WRITERS[0]

    def spell(cell):
        if isinstance(cell, str):
            return '"' + cell.replace('"', escaped) + '"'
        return "NA" if cell != cell else repr(cell).removesuffix(".0").replace(".", decimal)

    rows = [[""] * (row_names and has_corner) + list(frame)]
    rows += [[str(label)] * row_names + cells for label, *cells in frame.itertuples()]
    path.write_text("".join(separator.join(map(spell, row)) + "\n" for row in rows), "utf-8")
    check(path, frame)


@pytest.mark.parametrize("separator", " \t,")
@pytest.mark.parametrize("title", ["", "# from R\n"])
def test_row_names_without_quotes_are_no_thousands(path, separator, title):
    heights = np.arange(12) * 7 % 12 + 170.5
    path.write_text(title + "height\n" + "".join(f"{at}{separator}{value}\n" for at, value in enumerate(heights, 1)))
    table = read_table(path)
    assert (table.columns, table.values[:, 0].tolist()) == (["height"], heights.tolist())


@pytest.mark.parametrize("index", [[0, 1, 2], [4, 9, 30], [0, 1, 0]])
@pytest.mark.parametrize("values", [[17, 230, 5], [1.5, 0.25, 8.5]])
def test_the_index_of_a_nameless_series_is_no_variable(path, index, values):
    pd.Series(values, index).to_csv(path)
    assert read_table(path).values.tolist() == [[value] for value in values]


@pytest.mark.parametrize(
    ("comments", "columns"),
    [
        ("# a b\n", "a b"),
        ("#a b\n", "a b"),
        ("% run 1.5 2\n%\n% a, b\n", "a b"),
        ("# Flow of the wells\n# a b\n# (m) (l/s)\n# ------\n", "a b"),
        ("# Depth Flow\n", "Depth Flow"),
        ("# Station record\n", "x0 x1"),
        ("# various reasons.\n", "x0 x1"),
        ("# reasons. Usually\n#\n# monthly\n# mean value (ppm)\n", "x0 x1"),
        ("# mean peak\n# depth flow\n", "x0 x1"),
        ("# depth\n", "x0 x1"),
        ("# 1 DEPTH\n# 2 FLOW\n", "x0 x1"),
        ("# some words\n" * 3000 + "a b\n", "a b"),
    ],
    ids=lambda value: value[:20],
)
def test_a_comment_is_the_header_only_if_it_reads_as_names(path, comments, columns):
    path.write_text(comments + BODY)
    table = read_table(path)
    assert (table.columns, table.values.tolist()) == (columns.split(), AB)


def test_the_option_header_takes_the_last_comment_that_fits(path):
    path.write_text("# mean peak\n# Depth flow\n" + BODY)
    assert read_table(path, header=True).columns == ["Depth", "flow"]


@pytest.mark.parametrize(
    "text",
    [
        "a b\n1.5 20 *\n-2.25 31.5\n4 7 # 2nd try, 5 m\n",
        "a b\n1.5 20 P\n-2.25 31.5 not checked\n4 7\n",
        "a b flag\n1.5 20 P\n-2.25 31.5\n4 7 P\n",
        "a,b\n1.5,20\n-2.25,31.5,E\n4,7\n",
        "a,b\n1.5,20\n% paused\n# 9,9\n-2.25,31.5\n4,7\n",
        "% wells\n@RELATION w\n\n@ATTRIBUTE 'the site' {'n, e',s}\n@attribute a real\n@attribute \"b\"\tnumeric\n"
        "@DATA\n% first\n'n, e', 1.5, 20\ns,-2.25,31.5\ns,?,3\n'it\\'s',4,7\n",
    ],
)
def test_flags_comments_and_arff(path, text):
    path.write_text(text)
    table = read_table(path)
    assert (table.columns, table.values.tolist()) == (["a", "b"], AB)


def test_a_further_number_is_no_flag(path):
    path.write_text("s a\nx 1.5\nwell 2 3.5\ny 4\nz 5\n")
    with pytest.raises(ValueError, match="Row 3 has 3 fields"):
        read_table(path)


@pytest.mark.parametrize("code", [-9999, -99.99, 999.9, 9999, -32768, 1e20, -9.99])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_code_for_missing_values_gets_a_note_whose_advice_works(code, dtype):
    x = np.array([1.5, code, 0.25, 3], dtype)
    (note,) = read_table(x).notes
    assert read_table(x, missing=note.partition("missing=[")[2][:-2]).rows.tolist() == [0, 2, 3]


def test_nines_among_their_like_are_values():
    assert read_table({"price": [999, 250, 720, 99], "t": [-99, -40, 12, 60]}).notes == []


def test_whole_numbers_above_fractions_get_a_note(path):
    path.write_text("71234\t2031\n1.5\t2.25\n3.5\t0.75\n")
    assert "header=true" in read_table(path).notes[-1]


@pytest.mark.parametrize("separator", ",\t")
def test_a_plain_file_is_neither_guessed_at_nor_read_row_by_row(path, monkeypatch, separator):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=3000), "b": rng.integers(99, size=3000), "s": rng.choice(IDS, 3000)})
    frame.loc[7, "a"] = np.nan
    frame.to_csv(path, sep=separator)
    monkeypatch.delattr(delimited, "_fit")
    monkeypatch.delattr(layout._Body, "from_rows")
    assert read_table(path).values.tolist() == frame[["a", "b"]].dropna().to_numpy().tolist()


@pytest.mark.parametrize(("late", "value"), [("2.5", 2.5), ("1 200", 1200), ("n/a", np.nan), ("(3)", -3)])
def test_the_first_rows_do_not_decide_how_later_ones_are_read(path, late, value):
    path.write_text("a\tb\n" + "1\t0.5\n2\t0.25\n" * 600 + f"{late}\t0.5\n" + "1\t0.5\n" * 40)
    np.testing.assert_equal(read_columns(path)["a"][1200], value)


def test_an_opendocument_sheet(path):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table")
    )
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in AB)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name='s'>{rows}"
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    assert read_table(path).values.tolist() == AB


def test_a_far_cell_is_refused_before_the_sheet_is_built(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD900000"] = 1, 2
    book.save(path)
    with pytest.raises(ValueError, match="limit"):
        read_table(path)
