import gzip

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from scorematch.tables.gaps import open_table
from scorematch.tables.table import read_matching, read_table

X = np.array([[1.5, 20.0], [0.25, 7.0], [-3.0, 11.0]])
FRAME = pd.DataFrame(X.T, index=["a", "b"], columns=["s1", "s2", "s3"])


def written(tmp_path, text):
    path = tmp_path / "table.txt"
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "gene,s1,s2,s3\na,1.5,0.25,-3\nb,20,7,11\n",
        "a,1.5,0.25,-3\nb,20,7,11\n",
        ",0,1,2\na,1.5,0.25,-3\nb,20,7,11\n",
        "ID_REF,507,12,88\na,1.5,0.25,-3\nb,20,7,11\n",
        '"s1" "s2" "s3"\n"a" 1.5 0.25 -3\n"b" 20 7 11\n',
        "Survey of 2020\n\ngene;s1;s2;s3\na;1,5;0,25;-3\nb;20;7;11\n\nSource: a lab\n",
        "# counts\n#OTU ID\ts1\ts2\ts3\ttaxonomy\na\t1.5\t0.25\t-3\tk__A\nb\t20\t7\t11\tk__B\n",
        "# name s1 s2 s3\na 1.5 0.25 -3\n# the second\nb 20 7 11\n",
        '!Series_title\t"T"\n\n!Sample_taxid\t"9606"\t"9606"\t"9606"\n!table_begin\n"ID_REF"\t"G1"\t"G2"\t"G3"\n'
        '"a"\t1.5\t0.25\t-3\n"b"\t20\t7\t11\n!table_end\n',
    ],
)
def test_the_first_column_names_the_variables(tmp_path, text):
    table = read_table(written(tmp_path, text), transpose=True)
    assert (table.columns, table.values.tolist(), table.named) == (["a", "b"], X.tolist(), True)


def test_every_format_is_transposed(tmp_path):
    labelled = FRAME.reset_index(names="gene")
    FRAME.to_parquet(tmp_path / "index.parquet")
    labelled.to_parquet(tmp_path / "column.parquet")
    FRAME.to_excel(tmp_path / "book.xlsx", startrow=2, startcol=1)
    (tmp_path / "table.csv.gz").write_bytes(gzip.compress(FRAME.to_csv().encode()))
    for source in [*tmp_path.iterdir(), FRAME, labelled, labelled.to_dict("list"), labelled.to_numpy().tolist()]:
        table = read_table(source, transpose=True)
        assert (table.columns, table.values.tolist()) == (["a", "b"], X.tolist()), source

    np.save(tmp_path / "x.npy", X.T)
    np.savez(tmp_path / "x.npz", X.T)
    np.savetxt(tmp_path / "x.txt", X.T)
    torch.save(torch.tensor(X.T), tmp_path / "x.pt")
    for source in [*tmp_path.glob("x.*"), X.T, pd.DataFrame(X.T), X.T.tolist()]:
        table = read_table(source, transpose=True)
        assert (table.columns, table.values.tolist(), table.named) == (["x0", "x1"], X.tolist(), False), source


@settings(max_examples=20, derandomize=True, deadline=None)
@given(arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1e9, 1e9)), st.booleans())
def test_a_transposed_file_reads_as_the_table_itself(tmp_path_factory, values, has_labels):
    names = [f"v{at}" for at in range(values.shape[1])]
    path = tmp_path_factory.mktemp("turned") / "table.csv"
    pd.DataFrame(values, [f"s{at}" for at in range(len(values))], names).T.to_csv(path, header=has_labels)
    assert read_matching(path, names, named=True, transpose=True).values.tolist() == values.tolist()


def test_names_that_are_numbers(tmp_path):
    rows = "s1,s2,s3\n400,1.5,0.25,-3\n410,20,7,11\n"
    for corner in ("", "gene_id"):
        assert read_table(written(tmp_path, f"{corner},{rows}"), transpose=True).columns == ["400", "410"]
    path = written(tmp_path, f"nm,{rows}")
    with pytest.raises(ValueError, match=r"names or their first values.*header=true"):
        read_table(path, transpose=True)
    assert read_table(path, transpose=True, header=True).values.tolist() == X.tolist()
    assert read_table(path, transpose=True, header=False).values.tolist() == [[400, 410], *X.tolist()]


def test_labels_that_may_be_a_variable_get_a_note(tmp_path):
    path = written(tmp_path, "land,1990,2000,2020\na,1.5,0.25,-3\nb,20,7,11\n")
    assert "may be labels to exclude, were read as values in land." in read_table(path, transpose=True).notes[0]
    table = read_table(path, exclude=["land"], transpose=True)
    assert (table.values.tolist(), table.notes) == (X.tolist(), [])


def test_a_row_of_words_can_be_a_condition(tmp_path):
    path = written(tmp_path, "gene,s1,s2,s3\nsex,m,f,m\na,1.5,0.25,-3\nb,20,7,11\n")
    table = read_table(path, transpose=True, carry=["sex"])
    assert (table.values.tolist(), table.carried["sex"].tolist()) == (X.tolist(), ["m", "f", "m"])


def test_what_cannot_be_transposed_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Line 3 has 3 fields, but the table has 4"):
        read_table(written(tmp_path, "gene,s1,s2,s3\na,1.5,0.25,-3\nb,20,7\n"), transpose=True)
    with pytest.raises(ValueError, match=r"transpose is for tables.*\(4, 3, 2\)"):
        read_table(np.ones((4, 3, 2)), transpose=True)
    with pytest.raises(ValueError, match="transpose must be true or false"):
        read_table(X, transpose="no")


def test_the_limit_on_columns_holds_after_transposing(tmp_path):
    wide = np.random.default_rng(0).normal(size=(3, 12_000)).round(2)
    for name, values in (("wide", wide), ("long", wide.T)):
        np.save(tmp_path / f"{name}.npy", values)
        np.savetxt(tmp_path / f"{name}.csv", values, "%.2f", ",")
    for source in [*tmp_path.glob("wide.*"), wide]:
        with pytest.raises(ValueError, match=r"12,000 columns, and the limit is 10,000.*transpose=true"):
            read_table(source)
        assert np.array_equal(read_table(source, transpose=True).values, wide.T)
    for source in [*tmp_path.glob("long.*"), wide.T, pd.DataFrame(wide.T)]:
        with pytest.raises(ValueError, match="12,000 columns, and the limit is 10,000"):
            read_table(source, transpose=True)


def test_a_filled_table_is_written_as_it_was_laid_out(tmp_path):
    def filled(source, copies):
        table = open_table(source, ["a", "b"], [], True, ["a", "b"], [], transpose=True)
        table.write(tmp_path / "out.csv", np.tile(np.nan_to_num(table.values, nan=9), (copies, 1, 1)), copies > 1)
        return (tmp_path / "out.csv").read_text()

    path = written(tmp_path, "gene,s1,s2\na,1.50,\nb,20,7\n")
    assert filled(path, 1) == "gene,s1,s2\na,1.50,9\nb,20,7\n"
    assert filled(path, 2) == "gene,s1,s2,s1,s2\na,1.50,9,1.50,9\nb,20,7,20,7\ndraw,0,0,1,1\n"
    assert filled(pd.read_csv(path), 1) == ",s1,s2\na,1.5,9\nb,20,7\n"
