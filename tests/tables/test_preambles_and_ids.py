import pytest

from scorematch.tables.table import read_table

VALUES = [[1.5, 20.0, 3.0], [0.25, 7.0, 9.0], [-3.0, 11.0, 4.0]]
ROWS = "1.5 20 3\n0.25 7 9\n-3 11 4\n"
UNNAMED = ["x0", "x1", "x2"]


def read(tmp_path, text, **options):
    path = tmp_path / "table.txt"
    path.write_text(text)
    return read_table(path, **options)


@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("mark", ["#", "# "])
@pytest.mark.parametrize("lines", ["YY DD WSPD/yr dy m/s", "A B C/degC hPa psu", "A B C/[K] (knots) -"])
def test_commented_names_stand_above_commented_units(tmp_path, lines, mark, separator, header):
    names, units = (mark + line.replace(" ", separator) for line in lines.split("/", 1))
    table = read(tmp_path, f"{names}\n{units}\n{ROWS.replace(' ', separator)}", header=header)
    assert (table.columns[1:], table.values.tolist()) == (lines.split("/")[0].split()[1:], VALUES)


@pytest.mark.parametrize(
    ("top", "columns"),
    [
        ('# made today\n@    title "Angles"\n@ world xmin -180\n@ s0 2\n', UNNAMED),
        ('@ title "A"\n@ s0 legend "B"\n@TYPE xy\n', UNNAMED),
        ("@ s0 1\n", UNNAMED),
        ("! run 7 of 9\n! 1 2\na b c\n", ["a", "b", "c"]),
        ("! run 7 of 9\n!a b c\n", ["!a", "b", "c"]),
        ("@ view 1 2 3\n# a b c\n", ["a", "b", "c"]),
        ("@ tick 1 2 3\n" * 1500, UNNAMED),
    ],
    ids=range(7),
)
def test_marked_lines_above_the_data_are_left_out(tmp_path, top, columns):
    table = read(tmp_path, top + ROWS)
    assert (table.columns, table.values.tolist()) == (columns, VALUES)
    assert "above the data, from row 1" in table.notes[0]


def test_a_geo_series_matrix(tmp_path):
    top = '!Series_title\t"T, 2"\n\n!Sample_taxid\t"9606"\t"9606"\n!series_matrix_table_begin\n"ID_REF"\t"G1"\t"G2"\n'
    table = read(tmp_path, top + '"7_at"\t1.5\t2\n"9_at"\t2.5\t7\n!series_matrix_table_end\n')
    assert (table.columns, table.values.tolist(), table.rows) == (["G1", "G2"], [[1.5, 2], [2.5, 7]], None)


@pytest.mark.parametrize("top", ["", "@user,a,b\n"])
@pytest.mark.parametrize("last", ["cy", "@cy"])
def test_marked_lines_that_fit_the_table_are_part_of_it(tmp_path, top, last):
    table = read(tmp_path, f"{top}@al,1.5,2\n@bo,2.5,7\n{last},0.5,4\n")
    assert table.values.tolist() == [[1.5, 2], [2.5, 7], [0.5, 4]]


@pytest.mark.parametrize("name", ["#OTU ID", "sampleID", "patient_id", "PassengerId", "well.id", "SUBJID", "ID_REF"])
def test_distinct_whole_numbers_under_a_name_that_ends_in_id_are_left_out(name):
    source = {name: [507, 12, 88], "y": [0.5, 0.1, 0.7]}
    table = read_table(source)
    assert (table.columns, table.notes) == (["y"], [f"Left out 1 row-number column: {name}."])
    assert read_table(source, [name, "y"]).columns == [name, "y"]
    for values in ([507, 12, 12], [50.7, 12, 88]):
        assert read_table(source | {name: values}).columns == [name, "y"]


@pytest.mark.parametrize("name", ["acid", "lipid", "LIPID", "Uric Acid", "amount_paid", "id_count"])
def test_other_words_that_end_so_are_variables(name):
    assert read_table({name: [507, 12, 88]}).columns == [name]


def test_an_id_with_a_gap_costs_no_row():
    table = read_table({"patient_id": [507, None, 12, 88], "y": [0.5, 0.1, 0.7, 0.2]})
    assert (table.columns, table.rows) == (["y"], None)
