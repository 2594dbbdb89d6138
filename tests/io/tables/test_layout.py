"""What people put around and inside a table: totals, notes, units, titles and other sheets."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import rifle_cvx as rc
from rifle_cvx.io.tables import grid

pytestmark = pytest.mark.slow

HEADER = ["site", "mass", "length", "kind"]


def rows_of(seed, n=12):
    rng = np.random.default_rng(seed)
    rows = [
        [f"s{i % 4}", int(rng.integers(3000, 5000)), round(rng.uniform(30, 50), 1), "ab"[rng.integers(2)]]
        for i in range(n)
    ]
    rows[2][1] = rows[3][2] = rows[4][3] = None
    return rows


def sums(rows):
    return [round(sum(row[j] or 0 for row in rows), 1) for j in (1, 2)]


def text(rows, sep=",", gap="", end="\n"):
    return "".join(sep.join(gap if cell is None else str(cell) for cell in row) + end for row in rows)


def expected(rows, header=HEADER):
    return pd.DataFrame([[np.nan if cell is None else cell for cell in row] for row in rows], columns=header)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(action="ignore", category=rc.TableWarning):
            table = rc.read_table(tmp_path / "t", **options)
        return table, " ".join(table.attrs["notes"])

    return read


@pytest.fixture(params=["xlsx", "xls"])
def read_sheets(request, tmp_path):
    def read(sheets, merges=(), **options):
        """Merges are on the last sheet, as first and last row and then first and last column."""
        book = xlwt.Workbook() if request.param == "xls" else openpyxl.Workbook()
        if request.param == "xlsx":
            book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.add_sheet(name, True) if request.param == "xls" else book.create_sheet(name)
            for i, row in enumerate(rows):
                for j, value in enumerate(row):
                    sheet.write(i, j, value) if request.param == "xls" else sheet.cell(i + 1, j + 1, value)
        for top, bottom, left, right in merges:
            if request.param == "xls":
                sheet.merge(top, bottom, left, right)
            else:
                sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        book.save(str(tmp_path / "t"))
        table = rc.read_table(tmp_path / "t", **options)
        return table, " ".join(table.attrs["notes"])

    return read


AROUND = {
    "total": (lambda rows: [HEADER, *rows, ["Total", *sums(rows), None]], "--footer"),
    "sum of one column": (lambda rows: [HEADER, *rows, ["SUM:", None, sums(rows)[1], None]], "--footer"),
    "label in the last column": (lambda rows: [HEADER, *rows, [None, *sums(rows), "Grand total"]], "--footer"),
    "unlabelled": (lambda rows: [HEADER, *rows, [None, *sums(rows), None]], "--footer"),
    "another language": (lambda rows: [HEADER, *rows, ["Yhteensä", *sums(rows), None]], "--footer"),
    "set apart": (lambda rows: [HEADER, *rows, [], ["Total", *sums(rows), None], []], "--footer"),
    "total, mean and source": (
        lambda rows: [HEADER, *rows, ["Total", *sums(rows), None], ["Mean", 4000, 40, None], ["Source: survey"]],
        "--footer",
    ),
    "prose below": (lambda rows: [HEADER, *rows, [], ["Weighed in the field", None, None, None]], "--footer"),
    "title of two cells": (lambda rows: [["Birds", "v2"], HEADER, *rows], "--skip"),
    "title of three cells": (lambda rows: [["Birds", 2024, "v2", None], HEADER, *rows], "--skip"),
    "titles of pairs": (lambda rows: [["Made", "today"], ["Rows", 12], [], HEADER, *rows], "--skip"),
    "row of units": (lambda rows: [HEADER, [None, "g", "[mm]", "-"], *rows], "taken for units"),
    "units": (
        lambda rows: [HEADER, *([a, b and f"{b} g", c and f"{c}mm", d] for a, b, c, d in rows)],
        "'mass' is in g",
    ),
    "dots": (lambda rows: [HEADER, *([cell or "." for cell in row] for row in rows)], "missing values as '.'"),
    "errors": (lambda rows: [HEADER, *([cell or "#DIV/0!" for cell in row] for row in rows)], "error cells"),
}


@pytest.mark.parametrize("name", AROUND)
def test_text_gives_the_clean_table_with_a_note(read, name):
    make, note = AROUND[name]
    for seed in range(10):
        table, notes = read(text(make(rows_of(seed)), sep=",;\t"[seed % 3]))
        pd.testing.assert_frame_equal(table, expected(rows_of(seed)))
        assert note in notes


@pytest.mark.parametrize("name", AROUND)
def test_a_sheet_gives_the_clean_table_with_a_note(read_sheets, name):
    make, note = AROUND[name]
    table, notes = read_sheets({"Sheet": make(rows_of(0))})
    pd.testing.assert_frame_equal(table, expected(rows_of(0)))
    assert note in notes


def test_totals_of_a_long_file_in_many_blocks(read, monkeypatch):
    monkeypatch.setattr(grid, "BLOCK_CELLS", 8)
    monkeypatch.setattr(grid, "_WIDE_BLOCK_GROWTH", 1)
    rows = rows_of(0, 100)
    content = text([HEADER, *rows, [None, *sums(rows), None]], sep=";").replace(".", ",")
    pd.testing.assert_frame_equal(read(content)[0], expected(rows))
    assert [len(read(content, footer=n)[0]) for n in (0, 1, 60)] == [101, 100, 41]


def test_ordinary_rows_are_never_taken_for_titles_or_totals(read):
    for seed in range(200):
        rng = np.random.default_rng(seed)
        shape = rng.integers(2, 15), rng.integers(2, 5)
        values = rng.poisson(rng.choice([0.3, 2, 50]), shape) + 1990 * (seed % 5 == 0)
        frame = pd.DataFrame(np.where(rng.random(shape) < 0.2, np.nan, values)).add_prefix("c")
        assert read(frame.to_csv(index=False), keep_empty_rows=True)[0].shape == frame.shape, seed


def test_a_doubtful_last_row_stays_and_the_flag_is_named(read):
    table, notes = read("firm,sales\nShell,50\nEni,20\nRepsol,9\nTotal,31\n")
    assert len(table) == 4 and "--footer 1" in notes
    table, notes = read("sex,n\nf,5\nTotal,9\nm,4\nTotal,7\n")
    assert len(table) == 4 and not notes


def test_totals_among_the_rows_draw_a_warning(read):
    assert "'Total' were kept" in read("k,a\nTotal,12\nx,1\ny,2\nz,4\nw,5\n")[1]
    assert "'Subtotal' were kept" in read("k,a\nx,1\ny,2\nSubtotal,3\nz,4\n")[1]


def test_mixed_units_are_refused_and_codes_are_not_units(read):
    with pytest.raises(rc.TableError, match=r"mixes the units g and kg.*--categorical"):
        read("a,b\n1,3750 g\n2,3.8 kg\n3,3900 g\n")
    for cells in (["5 mW", "6 MW"], ["5 g", "6 g", "7 stone"]):
        with pytest.raises(rc.TableError, match="mixes the units"):
            read(text([["a", "b"], *enumerate(cells)]))
    assert read("a,b\n5 pm,5 Jan\n6 pm,6 Jan\n")[0].to_numpy().tolist() == [["5 pm", "5 Jan"], ["6 pm", "6 Jan"]]
    table, _ = read("a,b,c,d\n1st,1 low,3b,1 year\n2nd,2 high,4b,2 years\n")
    assert table.to_dict("list") == {"a": ["1st", "2nd"], "b": ["1 low", "2 high"], "c": ["3b", "4b"], "d": [1, 2]}
    assert read("a,b\n1,5 g\n2,6 kg\n", categorical=["b"])[0]["b"].tolist() == ["5 g", "6 kg"]


def test_a_dot_is_a_level_where_gaps_are_written_otherwise(read):
    table, notes = read("a,b\n1,.\n,x\n")
    assert table["b"].tolist() == [".", "x"] and "--na ." in notes
    assert read("a,b\n1,.\n2,x\n")[0]["b"].isna().tolist() == [True, False]


@pytest.mark.parametrize("width", [1, 2, 4])
@pytest.mark.parametrize("sep", ",;\t")
def test_a_separator_at_the_end_of_each_row(read, width, sep):
    rows = [row[:width] for row in rows_of(0)]
    table, notes = read(text([HEADER[:width]], sep) + text(rows, sep, end=sep + "\n"))
    pd.testing.assert_frame_equal(table, expected(rows, HEADER[:width]))
    assert "ends in a separator" in notes


def test_spaces_as_separators(read):
    rows = rows_of(0)
    aligned = expected(rows).to_string(index=False) + "\n"
    from_r = text([HEADER, *([f'"{i + 1}"', *row] for i, row in enumerate(rows))], " ", "NA")
    for content in (text([HEADER, *rows], " ", "NA"), text([HEADER, *rows], "  ", "NA", " \r\n"), aligned, from_r):
        table, notes = read(content)
        pd.testing.assert_frame_equal(table, expected(rows))
        assert "spaces" in notes
    assert read("a b\n1,5 2\n3,5 4\n")[0].to_dict("list") == {"a": [1.5, 3.5], "b": [2, 4]}
    for content in ("full name\nAda Byron\nAlan Turing\n", "body mass\n3750 g\n3800 g\n", "pay\n1 200\n3 400\n"):
        assert read(content)[0].shape == (2, 1)


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_one_stray_byte_does_not_garble_the_rest(read, mark):
    table, notes = read(mark + "größe,town\n1,Köln\n2,東京\n3,".encode() + b"Orl\xe9ans\n")
    assert table.to_dict("list") == {"größe": [1, 2, 3], "town": ["Köln", "東京", "Orléans"]}
    assert "1 stray byte, from line 4" in notes


@pytest.mark.parametrize(
    "title", [[], [["GDP", "v2"]], [["GDP", "v2", "in", "euros"]], [["GDP"], ["Unit", "EUR", None]]]
)
def test_a_header_of_years(read, read_sheets, title):
    rows = [*title, ["country", 2019, 2020, 2021], ["a", 1.5, 2, 3], ["b", 2, None, 3]]
    for table, notes in (read(text(rows)), read_sheets({"Sheet": rows})):
        pd.testing.assert_frame_equal(table, expected(rows[-2:], ["country", "2019", "2020", "2021"]))
        assert "--no-header" not in notes


@pytest.mark.parametrize(
    "notes",
    [
        {"Sheet1": [["About these data"], [], ["Collected in 2024."]]},
        {"Sheet1": [["Source", "a survey"], ["Year", 2024], ["Contact", "the office"]]},
        {"Sheet1": [["variable", "width"], *([name, 8] for name in HEADER)]},
        {"Empty": [], "README": [["Version", 2], ["Rows", 12]]},
    ],
)
def test_sheets_of_notes_are_passed_over(read_sheets, notes):
    table, said = read_sheets({**notes, "Birds": [HEADER, *rows_of(0)]})
    pd.testing.assert_frame_equal(table, expected(rows_of(0)))
    assert "'Birds'" in said and "--sheet" in said


def test_a_small_table_before_a_large_one_is_still_the_first(read_sheets):
    assert list(read_sheets({"One": [["a"], [1], [2]], "Two": [HEADER, *rows_of(0)]})[0]) == ["a"]


def test_merged_cells_are_not_gaps(read_sheets):
    rows = [["Survey"], ["site", "x", "y"], ["A", 1, 2], [None, 3, None], ["B", 4, 5], [None, 6, 7]]
    table, notes = read_sheets({"Sheet": rows}, [(0, 0, 0, 2), (2, 3, 0, 0), (4, 5, 0, 0), (3, 3, 1, 2)])
    assert table.to_dict("list") == {"site": list("AABB"), "x": [1, 3, 4, 6], "y": [2, 3, 5, 7]}
    assert "merged" in notes


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_stored_number_is_never_parsed_as_text(read_sheets, options):
    table, _ = read_sheets({"Sheet": [["a", "b"], [1.234, "1,5"], [2.125, 2.375], [3.5, "1.200,5"]]}, **options)
    assert table.to_dict("list") == {"a": [1.234, 2.125, 3.5], "b": [1.5, 2.375, 1200.5]}


@pytest.mark.parametrize("below", [["SD"], ["Std. Dev.", "Min", "Max", "N"]])
def test_statistics_below_a_row_of_means_are_not_data(read, below):
    rows = rows_of(0)
    means = ["Mean", *expected(rows)[["mass", "length"]].mean().round(2), None]
    others = [[label, 500, 5.5, None] for label in below]
    table, notes = read(text([HEADER, *rows, means, *others]))
    pd.testing.assert_frame_equal(table, expected(rows))
    assert "from line 14" in notes
    assert len(read(text([HEADER, *rows, *others]))[0]) == len(rows) + len(below)
