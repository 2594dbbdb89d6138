"""Dates, labels and texts come back from typed files as they were, or else the user is told."""

import datetime as dt
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from click.testing import CliRunner

import rifle_cvx as rc
from rifle_cvx.cli import inputs, main
from rifle_cvx.io.tables import grid

pytestmark = pytest.mark.filterwarnings("error::rifle_cvx.TableWarning")

STATISTICAL = ["dta", "sav", "xpt"]
ROWS = 24
X = np.random.default_rng(0).normal(size=ROWS)
INCOMPLETE = {"x": X, "y": np.where(np.arange(ROWS) % 5, 2 * X, np.nan)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def impute(arguments):
    command = f"impute {arguments} --radius 0 --ridge 0.1 --moments pairwise --components 1"
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stderr


@pytest.fixture(params=["held", "streamed"])
def held_or_streamed(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(inputs, "HELD_BYTES", 10)
        monkeypatch.setattr(grid, "BLOCK_CELLS", 40)
        monkeypatch.setattr(grid, "_WIDE_BLOCK_GROWTH", 1)
        monkeypatch.delattr(pq.ParquetFile, "read")


def round_trip(values, suffix):
    rc.write_table(pd.DataFrame({"v": values, "k": 0.5}), f"t.{suffix}")
    return rc.read_table(f"t.{suffix}")["v"].tolist()


def timestamps(texts, unit):
    return pd.Series(np.array(texts, f"datetime64[{unit}]"))


def replace_in_workbook(old, new):
    with zipfile.ZipFile("t.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile("t.xlsx", "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, xml.replace(old, new))


@pytest.mark.parametrize("suffix", STATISTICAL)
@pytest.mark.parametrize(
    "values",
    [
        timestamps(["2020-01-01T01:02:03.123", "1950-06-01T00:00:00.999", "9999-12-31T23:59:59.001"], "ms"),
        [dt.date(1600, 2, 29), dt.date(9999, 12, 31)],
        [dt.time(0), dt.time(23, 59, 59, 999999)],
        [" a", "b\t", "c\r\nd", "\x01", "é" * 1500],
        [0.1, 1 / 3, -1e-70, 1e70],
    ],
)
def test_values_that_the_statistical_formats_keep(values, suffix):
    assert round_trip(values, suffix) == list(values)


@pytest.mark.parametrize(
    ("suffix", "values", "warning"),
    [
        *((suffix, timestamps(["12000-01-01T01:00"], "s"), "outside the years") for suffix in STATISTICAL),
        ("sav", [dt.date(1500, 1, 1)], "outside the years 1583"),
        ("dta", pd.Series([10**30 + 1, 2], dtype=object), "as text"),
        ("sav", [Decimal("1234567890123456789.25")], "as text"),
        ("dta", pd.Categorical([2**60, 2**60 + 1]), "as text"),
        ("xpt", pd.to_timedelta(["30h"]), "as text"),
        ("sav", pd.Categorical(["ж" * 60 + "a", "ж" * 60 + "b"]), "value labels cannot hold"),
        ("dta", pd.Categorical(["a ", "a"]), "value labels cannot hold"),
        ("sav", ["a" * 33_000], "over 32,767 bytes"),
        ("xlsx", [dt.date(1899, 12, 31), dt.date(1900, 1, 1)], "as text"),
        ("xlsx", timestamps(["2020-01-01T01:02:03.000000001"], "ns"), "as text"),
        ("xlsx", timestamps(["12000-01-01T01:00"], "s"), "as text"),
        ("xlsx", [dt.time(23, 59, 59, 999999)], "as text"),
        ("xlsx", [" a", "NA"], "apostrophe"),
        ("parquet", [dt.time(1, tzinfo=dt.UTC)], "as text"),
    ],
)
def test_values_that_are_kept_with_a_warning(suffix, values, warning):
    with pytest.warns(rc.TableWarning, match=f"'v'.*{warning}"):
        result = round_trip(values, suffix)
    assert list(map(str, result)) == list(map(str, values))


@pytest.mark.parametrize(
    ("suffix", "values", "warning", "expected"),
    [
        ("dta", timestamps(["2020-01-01T00:00:00.000000001"], "ns"), "rounded", [pd.Timestamp("2020-01-01")]),
        ("sav", ["a ", "b"], "spaces", ["a", "b"]),
        ("xpt", [1e-90, 1.0], "written as 0", [0, 1]),
    ],
)
def test_values_that_change_with_a_warning(suffix, values, warning, expected):
    with pytest.warns(rc.TableWarning, match=f"'v'.*{warning}"):
        assert round_trip(values, suffix) == expected


@pytest.mark.parametrize(
    ("suffix", "value"),
    [
        *((suffix, "a\0b") for suffix in STATISTICAL),
        ("xpt", 1e80),
        ("dta", np.inf),
        ("sav", -np.finfo(float).max),
        pytest.param("xpt", "a" * 70_000, id="xpt-long"),
        pytest.param("xlsx", "😀" * 20_000, id="xlsx-long"),
        pytest.param("xlsx", "\ud800", id="xlsx-surrogate"),
    ],
)
def test_values_that_are_refused_by_name(suffix, value):
    with pytest.raises(rc.TableError, match="column 'v'"):
        round_trip(pd.Series([value], dtype=object), suffix)


def test_times_are_stored_as_other_readers_expect():
    frame = pd.DataFrame({"day": [dt.date(1959, 12, 31)], "at": [pd.Timestamp("2020-02-29 01:02:03.5")]})
    rc.write_table(frame, "t.dta")
    rc.write_table(frame, "t.sav")
    rc.write_table(frame, "t.xpt")
    for copy in (pd.read_stata("t.dta"), pyreadstat.read_sav("t.sav")[0], pyreadstat.read_xport("t.xpt")[0]):
        assert (pd.Timestamp(copy["day"][0]), copy["at"][0]) == (pd.Timestamp("1959-12-31"), frame["at"][0])


@pytest.mark.parametrize(
    ("kind", "display_format", "number", "expected"),
    [
        ("sav", "TIME8", 30 * 3600, pd.Timedelta(hours=30)),
        ("sav", "DTIME11", -60, pd.Timedelta(minutes=-1)),
        ("sav", "DATE11", 86_400 + 3600, np.datetime64("1582-10-15T01:00")),
        ("sav", "MOYR8", 18 * 86_400, dt.date(1582, 11, 1)),
        ("xport", "TIME8", 25 * 3600, pd.Timedelta(hours=25)),
        ("xport", "DTDATE9", 86_400, pd.Timestamp("1960-01-02")),
        ("xport", "MONYY7", 31, dt.date(1960, 2, 1)),
        ("dta", "%tcHH:MM", 86_400_000 + 60_000, pd.Timestamp("1960-01-02 00:01")),
        ("dta", "%tm", 5, 5),
    ],
)
def test_a_display_format_hides_no_part_of_a_value(kind, display_format, number, expected):
    frame = pd.DataFrame({"v": [number, np.nan], "k": 0.5})
    getattr(pyreadstat, f"write_{kind}")(frame, "t", variable_format={"v": display_format})
    column = rc.read_table("t")["v"]
    assert column[0] == expected and pd.isna(column[1])


def test_leap_seconds_are_reported():
    pyreadstat.write_dta(pd.DataFrame({"v": [2e12]}), "t", variable_format={"v": "%tC"})
    with pytest.warns(rc.TableWarning, match="'v' count leap seconds"):
        rc.read_table("t")


@pytest.mark.parametrize(("suffix", "kind", "kept"), [("dta", "dta", 80), ("sav", "sav", 32), ("xpt", "xport", 20)])
def test_a_long_file_label_is_cut_between_characters(suffix, kind, kept):
    frame = pd.DataFrame({"v": [1.5]})
    frame.attrs["description"] = '{"label": "a%s", "variables": {}}' % ("ж" * 100)
    with pytest.warns(rc.TableWarning, match="file's label is cut"):
        rc.write_table(frame, f"t.{suffix}")
    assert getattr(pyreadstat, f"read_{kind}")(f"t.{suffix}")[1].file_label == "a" + "ж" * (kept - 1)


def test_labels_that_collide_once_cut_keep_their_codes():
    labels = {"v": {3: "a" * 120 + "x", 7: "a" * 120 + "y"}}
    pyreadstat.write_dta(pd.DataFrame({"v": [3.0, 7.0]}), "t.dta", variable_value_labels=labels)
    with pytest.warns(rc.TableWarning, match="value label of column 'v' is cut"):
        rc.write_table(rc.read_table("t.dta"), "t.sav")
    assert pyreadstat.read_sav("t.sav")[0]["v"].tolist() == [3, 7]
    with pytest.warns(rc.TableWarning, match="Parquet files do not keep the labels and codes of 'v'"):
        rc.write_table(rc.read_table("t.dta"), "t.parquet")


def test_spss_labels_and_notes_that_grow_in_utf8(tmp_path):
    frame = pd.DataFrame(INCOMPLETE | {"v": 1.0})
    pyreadstat.write_sav(frame, "in.sav", variable_value_labels={"v": {1: "Q" * 100}}, note="Q" * 70)
    content = (tmp_path / "in.sav").read_bytes()
    (tmp_path / "in.sav").write_bytes(content.replace(b"Q" * 10, "ж".encode("cp1251") * 10))
    assert "value label of column 'v' is cut" in impute("in.sav --encoding cp1251 -o out.sav")
    assert "".join(pyreadstat.read_sav("out.sav")[1].notes) == "ж" * 70


def test_row_names_do_not_replace_a_column():
    rc.write_table(pd.DataFrame({"row_name": [1.5]}, index=["a"]), "t.dta")
    assert pd.read_stata("t.dta").to_numpy().tolist() == [["a", 1.5]]


@pytest.mark.parametrize("version", [117, 118, 119])
def test_long_texts_that_stata_shares_between_cells(version):
    frame = pd.DataFrame({"x": X, "left": ["?!", "a", "a", ""] * 6, "right": ["b", "?!", "a"] * 8})
    frame.to_stata("in.dta", version=version, convert_strl=["left", "right"], write_index=False)
    impute("in.dta --na left=?! -o out.dta")
    for result in (pd.read_stata("out.dta"), pyreadstat.read_dta("out.dta")[0]):
        assert result["right"].tolist() == frame["right"].tolist()
        assert set(result["left"]) == {"a"}


@pytest.mark.usefixtures("held_or_streamed")
@pytest.mark.parametrize("last", [dt.datetime(9999, 12, 31), dt.datetime(1, 1, 1), dt.datetime(2030, 1, 1)])
@pytest.mark.parametrize("is_nested", [False, True])
def test_int96_timestamps(last, is_nested):
    moments = [None] + [dt.datetime(2020, 1, 1, 0, 0, 0, 5)] * (ROWS - 2) + [last]
    values = [[moment] for moment in moments] if is_nested else moments
    table = pa.table(INCOMPLETE | {"at": values})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    impute("in.parquet -o out.parquet")
    assert pq.read_table("out.parquet")["at"].to_pylist() == values


def test_int96_nanoseconds_are_kept_unless_a_date_overflows():
    table = pa.table({"fine": pa.array([1001], pa.timestamp("ns")), "far": [dt.datetime(9999, 1, 1)]})
    pq.write_table(table.select(["fine"]), "t.parquet", use_deprecated_int96_timestamps=True)
    assert rc.read_table("t.parquet")["fine"][0] == pd.Timestamp(1001)
    pq.write_table(table, "t.parquet", use_deprecated_int96_timestamps=True)
    with pytest.warns(rc.TableWarning, match="times in 'fine' were cut"):
        assert rc.read_table("t.parquet")["far"][0].year == 9999


@pytest.mark.usefixtures("held_or_streamed")
def test_nanosecond_times_and_distant_dates_through_impute():
    times = pa.array([None] + [2000] * (ROWS - 2) + [1001], pa.time64("ns"))
    days = pa.array([1] * (ROWS - 1) + [4_000_000], pa.date32())
    pq.write_table(pa.table(INCOMPLETE | {"at": times, "day": days}), "in.parquet")
    impute("in.parquet -o out.parquet")
    assert pq.read_table("out.parquet").select(["at", "day"]).equals(pa.table({"at": times, "day": days}))
    impute("in.parquet in.parquet -o stacked.parquet")
    stacked = pq.read_table("stacked.parquet")[:ROWS]
    assert stacked["at"].combine_chunks().equals(times)
    assert stacked["day"].cast(pa.string())[-1].as_py().startswith("12921-08-18")
    impute("in.parquet -o out.csv")
    assert pd.read_csv("out.csv")["at"].iloc[-1] == "00:00:00.000001001"


def test_nanosecond_times_through_a_frame():
    table = pa.table({"at": pa.array([1001, None, 86_399_999_999_999], pa.time64("ns"))})
    rc.write_table(table, "t.feather")
    rc.write_table(rc.read_table("t.feather"), "t.parquet")
    assert pq.read_table("t.parquet").equals(table)
    rc.write_table(pl.from_arrow(table), "t.csv")
    assert pd.read_csv("t.csv")["at"][2] == "23:59:59.999999999"


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([dt.date(2020, 1, 1), dt.datetime(2020, 1, 1, 5)], pd.to_datetime(["2020-01-01 00:00", "2020-01-01 05:00"])),
        ([pd.Timestamp(1001)], [pd.Timestamp(1001)]),
        ([10**30 + 1], [10**30 + 1]),
    ],
)
def test_objects_reach_parquet_whole(values, expected):
    assert round_trip(pd.Series(values, dtype=object), "parquet") == list(expected)


def test_a_workbook_keeps_any_character():
    texts = ["a\r\nb", "a\x01b", "a\0b", "a\ufffeb", "_x000D_", "_x005F_x000D_", "_x0041\x02", "ax005F_b", "=1+1"]
    assert round_trip(texts, "xlsx") == texts


@pytest.mark.parametrize(
    ("stored", "expected"),
    [(b"a_x000D_b", "a\rb"), (b"a_x005F_x000D_b", "a_x000D_b"), (b"_xD83D__xDE00_", "😀"), (b"_xD83D_", "_xD83D_")],
)
def test_escapes_in_shared_strings(stored, expected):
    rc.write_table(pd.DataFrame({"v": ["TEXT"], "k": 0.5}), "t.xlsx")
    replace_in_workbook(b't="inlineStr"><is><t>TEXT</t></is>', b't="s"><v>0</v>')
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    replace_in_workbook(b"<Default ", b'<Override PartName="/xl/strings.xml" ContentType="%b"/><Default ' % kind)
    with zipfile.ZipFile("t.xlsx", "a") as archive:
        namespace = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        archive.writestr("xl/strings.xml", b'<sst xmlns="%b"><si><t>%b</t></si></sst>' % (namespace, stored))
    assert rc.read_table("t.xlsx")["v"][0] == expected


def test_an_imputed_cell_of_a_workbook_is_escaped():
    rc.write_table(pd.DataFrame(INCOMPLETE | {"v": ["a\x01_x000D_", None] * (ROWS // 2)}), "in.xlsx")
    impute("in.xlsx -o out.xlsx")
    assert set(rc.read_table("out.xlsx")["v"]) == {"a\x01_x000D_"}


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("is_1904", "number_format", "serials", "expected"),
    [
        (False, "yyyy-mm-dd", [1, 59, 60, 61], ["1900-01-01", "1900-02-28", "1900-02-29", "1900-03-01"]),
        (True, "yyyy-mm-dd", [0, 60, -1], ["1904-01-01", "1904-03-01", "1903-12-31"]),
        (True, "h:mm", [0, 0.5], ["00:00:00", "12:00:00"]),
        (False, "[h]:mm", [0.5, 1.25], ["12:00:00", "1 day, 6:00:00"]),
        (False, "yyyy-mm-dd", [20200101, 20200102], [20200101, 20200102]),
        (False, '0.0" days"', [1.5, 2.5], [1.5, 2.5]),
    ],
)
def test_serial_numbers_are_read_as_excel_shows_them(suffix, is_1904, number_format, serials, expected):
    if suffix == "xls":
        book = xlwt.Workbook()
        book.dates_1904 = is_1904
        sheet = book.add_sheet("data")
        sheet.write(0, 0, "v")
        for row, serial in enumerate(serials, start=1):
            sheet.write(row, 0, serial, xlwt.easyxf(num_format_str=number_format))
    else:
        book = openpyxl.Workbook()
        book.epoch = dt.datetime(1904, 1, 1) if is_1904 else book.epoch
        book.active.append(["v"])
        for row, serial in enumerate(serials, start=2):
            book.active.cell(row, 1, serial).number_format = number_format
    book.save(f"t.{suffix}")
    assert rc.read_table(f"t.{suffix}")["v"].tolist() == expected


def test_a_strict_workbook_is_refused_as_what_it_is():
    rc.write_table(pd.DataFrame({"v": [1.5]}), "t.xlsx")
    replace_in_workbook(b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml")
    with pytest.raises(rc.TableError, match="Strict Open XML"):
        rc.read_table("t.xlsx")
