"""Ordinary ways to save a table or write a number are read rightly, or draw a warning that names the place."""

import io
import warnings

import pandas as pd
import pytest

import rifle_cvx as rc

HEADER = ["town", "age", "dose"]
ROWS = [[["Bonn", "Graz", "Bern"][i % 3], 20 + 3 * i, 1.5 + i / 4] for i in range(12)]


def lines(rows, pattern="{},{},{}\n"):
    return "".join(pattern.format(*row) for row in rows)


def column(*cells):
    return "key\tx\n" + "".join(f"r{i}\t{cell}\n" for i, cell in enumerate(cells))


def read(content, **options):
    """The table, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = rc.read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)
    return table, " ".join(str(warning.message) for warning in caught)


CLEAN = lines([HEADER, *ROWS])
LAYOUTS = {
    "closing separators": CLEAN + ",,\n" * 3,
    "closing spaces and quotes": CLEAN + ' , ,\n"","",""\n  \n,,,,\n',
    "closing rows in many blocks": CLEAN + ",,\n" * 40_000,
    "a note above many closing rows": CLEAN + "Source: a survey,,\n" + ",,\n" * 60,
    "repeated header": lines([HEADER, *ROWS[:5], HEADER, *ROWS[5:]]),
    "comments": "# Saved by A, B, and C\n# second wave\n" + CLEAN,
    "markdown": lines([HEADER, [":---", "---:", ":-:"], *ROWS], "| {} | {} | {} |\n"),
    "code fence": "```csv\n" + CLEAN + "```\n",
    "psql": "town | age | dose\n-----+-----+-----\n" + lines(ROWS, "{} | {} | {}\n") + "(12 rows)\n",
    "printed by pandas": pd.DataFrame(ROWS, columns=HEADER).to_string(),
    "a tab among spaces": lines([HEADER, *ROWS], "{}   {}\t{}\n"),
    "a tab before two numbers": lines([HEADER, *ROWS], "{}\t{} {}\n"),
    "tabs only in the rows": "town age dose\n" + lines(ROWS, "{}\t{}\t{}\n"),
    "tabs only in the header": "town\tage\tdose\n" + lines(ROWS, "{} {} {}\n"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_clean_table(name):
    table, warned = read(LAYOUTS[name])
    pd.testing.assert_frame_equal(table, pd.DataFrame(ROWS, columns=HEADER))
    assert not warned


def test_a_repeated_header_is_found_deep_in_a_long_file():
    table, _ = read(lines([HEADER, *ROWS * 300]) * 3)
    assert table.to_numpy().tolist() == ROWS * 900


def test_closing_rows_are_skipped_though_every_column_is_incomplete():
    content = "a,b\n1,\n,2\n,\n3,4\n,\n,\n"
    assert len(read(content)[0]) == 4
    assert len(read(content, keep_empty_rows=True)[0]) == 6
    assert len(read(content + "NA,\n")[0]) == 7


@pytest.mark.parametrize("cell", ["Sample {}", "{} Jan 1990", "{} 200", "{} kg"])
def test_spaces_inside_the_cells_of_a_tabbed_file_split_nothing(cell):
    name = " ".join("abc"[: len(cell.split())])
    table, _ = read(f"{name}\tage\n" + "".join(f"{cell.format(i + 1)}\t{i}\n" for i in range(9)))
    assert list(table) == [name, "age"]


def test_row_names_above_text_alone():
    table, _ = read('"a" "b"\n"1" "x" "u"\n"2" "y" "v"\n"3" "x" "v"\n')
    assert table.to_dict("list") == {"a": ["x", "y", "x"], "b": ["u", "v", "v"]}


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("3.25-", -3.25),
        ("1.234,50-", -1234.5),
        ("$(2.5)", -2.5),
        ("(2.5)%", -2.5),
        ("1.5D+03", 1500),
        ("-2.5d-1", -0.25),
        ("\u20112.5", -2.5),
        ("1\u2007200,5", 1200.5),
        ("\u202a2.5\u202c", 2.5),
        ("\uff12\uff0e\uff15", 2.5),
    ],
)
def test_a_number_has_its_value(cell, value):
    assert read(column(cell, cell))[0]["x"].tolist() == [value, value]


@pytest.mark.parametrize(
    "cells",
    [
        ("<0.5", "<0.5", "<0.5", "1.2", "0.7"),
        ("ND", "ND", "1.2", "0.7"),
        (".a", ".b", "1.5", "2.5"),
        ("12-", "15-", "30"),
        ("1.5K", "2M", "3.2K"),
        ("kr 1,5", "kr 2,5", "kr 3"),
        ("1.5 ± 0.2", "2.5 ± 0.3", "3 ± 1"),
        ("1.200", "900", "13.450"),
        ("NA", "EU", "AS"),
        ("Na", "K", "Ca"),
    ],
)
def test_a_doubtful_column_names_its_cell(cells):
    assert f"{cells[0]!r} on line 2" in read(column(*cells))[1]


@pytest.mark.parametrize(
    "cells",
    [
        ("<18", "18-39", "40-64", "65+"),
        ("<=50K", ">50K"),
        ("E11.9", "I10", "J45.0"),
        ("2d6", "1d8", "3d4"),
        ("1.2.2024", "3.4.2024", "5.6.2024"),
        ("NA", "red", "green"),
        ("1.200", "900.000", "13.450"),
        ("1.234", "900", "13.45"),
    ],
)
def test_an_ordinary_column_draws_no_warning(cells):
    assert not read(column(*cells))[1]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (lines(ROWS), "line 1 looks like data"),
        ("a,u\n" + "b,v\n" * 80 + "a,v\nb,u\n", "line 1 looks like data"),
        ("2024-01-01,p1\n2024-01-02,p2\n2024-01-03,p3\n", "line 1 looks like data"),
        ("town,age,dose\n" + lines(ROWS, "{};{};{}\n"), "line 2 looks like data"),
        ("a,b\nx,u\ny,v\na,b\nx,v\n", "line 4 repeats the header"),
        ("name,pay\nAda,1,200\nBob,2,500\nCy,3,100\n", "'1,200' is one number"),
        ('a,b,c\n1,"x,2\n3,y",4\n5,z,6\n', "line 2 has a quote that joins"),
        ('a,b\n1,"a \\"b\\" c"\n', "line 2 has"),
        ("a\n1\n\n2\n", "line 3 is blank"),
        (lines([HEADER, *ROWS], "{}~{}~{}\n"), "--sep"),
        (CLEAN + "#Bonn,3,4\n", "'#Bonn'"),
        (column("\\N", "red", "green"), "--na '\\N'"),
        (column("Zürich", "Köln").encode("cp850"), "--encoding"),
    ],
    ids=range(13),
)
def test_a_doubtful_layout_draws_a_warning(content, warning):
    assert warning in read(content)[1]


@pytest.mark.parametrize("header", ["town,2019,2020", "town,10 mg,20 mg", "Bonn,age,dose", ",0,1"])
def test_an_unusual_header_is_not_taken_for_data(header):
    assert not read(header + "\n" + lines(ROWS))[1]
