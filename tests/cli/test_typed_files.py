"""Generated tables go through `impute`, and each format's own library must find only the missing values changed."""

import datetime
import re
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import Font
from openpyxl.xml.constants import XLSM, XLSX

import rifle_cvx as rc
from rifle_cvx.cli import inputs

pytestmark = pytest.mark.slow

QUICK = "--radius 0 --components 1"
LABELS = {1: "never", 2: "", 3: "", 5: "always"}


def survey(seed):
    """Every third table is complete."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(25, 50))
    frame = pd.DataFrame(
        {
            "score": rng.normal(size=n) * 10.0 ** rng.integers(-6, 9),
            "age": rng.integers(18, 90, n).astype(float),
            "often": rng.choice(list(LABELS), n).astype(float),
            "town": rng.choice(["Bonn", "Köln", "a <b> & c"], n).astype(object),
            "day": [datetime.date(1950, 1, 1) + datetime.timedelta(int(each)) for each in rng.integers(30000, size=n)],
        }
    )
    gaps = (rng.random(frame.shape) < 0.15 * bool(seed % 3)) & (np.arange(n) > 2)[:, None]
    return frame.mask(gaps)[list(rng.permutation(frame.columns))]


def assert_only_missing_values_changed(before, after, unfilled=("day",), levels=("town",)):
    before, after = (frame.astype(object).mask(frame.astype(object) == "") for frame in (before, after))
    assert list(before) == list(after)
    for name in before:
        present = before[name].notna()
        assert before[name][present].tolist() == after[name][present].tolist(), name
        assert after[name].isna().sum() == (~present).sum() * (name in unfilled), name
        if name in levels:
            assert set(after[name]) == set(before[name][present])


def described(metadata):
    return {name: value for name, value in vars(metadata).items() if not name.endswith("_time")}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("suffix", ["sav", "zsav"])
def test_spss(run, seed, suffix):
    frame = survey(seed)
    frame.loc[0, "age"], frame.loc[1, "age"], frame.loc[2, "town"] = -1, 998, "none"
    pyreadstat.write_sav(
        frame.assign(town=frame["town"].str.pad(20, "right")),
        f"in.{suffix}",
        file_label="Wave 2",
        note="A note",
        compress=suffix == "zsav",
        column_labels={"age": "Âge"},
        variable_value_labels={"often": LABELS, "age": {-1: "not applicable"}},
        missing_ranges={"age": [-1, {"lo": 990, "hi": 999}], "town": ["none"]},
        variable_measure={"often": "ordinal"},
        variable_format={"age": "F3.0", "day": "EDATE10"},
    )
    said = run(f"impute in.{suffix} {QUICK} -o out.{suffix}").stderr
    (before, old), (after, new) = (pyreadstat.read_sav(f"{each}.{suffix}", user_missing=True) for each in ("in", "out"))
    assert_only_missing_values_changed(
        before.replace("none", "Bonn"), after.replace("none", "Bonn"), levels=("often", "town")
    )
    assert described(old) == described(new) and after["town"][2] == "none"
    assert after["age"][2:].between(18, 90).all() and "-1 not applicable" in said and "3 declared missing" in said


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata(run, seed, version):
    frame = survey(seed).astype({"age": "Int16", "often": "Int8", "score": "float32", "day": "datetime64[ns]"})
    frame.fillna({"town": ""}).to_stata(
        "in.dta",
        version=version,
        byteorder="<>"[seed % 2 and version < 117],
        write_index=False,
        data_label="Wave 2",
        variable_labels={"age": "Age"},
        value_labels={"often": LABELS},
        convert_dates={"day": "td"},
        **({"convert_strl": ["town"]} if version > 114 and seed % 2 else {}),
    )
    run(f"impute in.dta {QUICK} -o out.dta")
    assert_only_missing_values_changed(
        *(pd.read_stata(f"{each}.dta", convert_categoricals=False) for each in ("in", "out"))
    )
    (before, old), (after, new) = (pyreadstat.read_dta(f"{each}.dta") for each in ("in", "out"))
    assert_only_missing_values_changed(before, after, levels=("often", "town"))
    assert described(old) == described(new)
    assert seed % 3 or Path("in.dta").read_bytes() == Path("out.dta").read_bytes()


def test_a_fill_is_never_a_code_that_is_declared_missing(run):
    frame = pd.DataFrame({"a": [-2, 2, np.nan] * 10, "b": 1.0})
    pyreadstat.write_sav(frame, "in.sav", missing_ranges={"a": [{"lo": -1, "hi": 1}]})
    run(f"impute in.sav {QUICK} -o out.sav")
    assert pyreadstat.read_sav("out.sav")[0]["a"].isin([-2, 2]).all()


def test_stata_forgets_an_order_that_the_fills_break(run):
    survey(1)[["age", "score"]].fillna({"age": 20}).to_stata("in.dta", version=118, write_index=False)
    Path("in.dta").write_bytes(Path("in.dta").read_bytes().replace(b"<sortlist>\0\0\0\0", b"<sortlist>\1\0\2\0"))
    run(f"impute in.dta {QUICK} -o out.dta")
    assert b"<sortlist>\1\0\0\0" in Path("out.dta").read_bytes()


def test_a_fill_that_its_column_cannot_hold_is_refused(run):
    survey(1)[["age", "score"]].astype({"age": "Int8"}).to_stata("in.dta", write_index=False)
    assert "cannot hold" in run(f"impute in.dta {QUICK} --bounds age=101:120 -o out.dta", code=2).stderr
    assert not Path("out.dta").exists()


@pytest.mark.parametrize(("flags", "kept"), [("", ["a", "b"]), ("--na age=.a", ["b"]), ("--fill-declared", [])])
def test_declared_missing_values_are_filled_only_when_asked(run, flags, kept):
    frame = survey(1).astype({"age": object})
    frame.loc[:1, "age"] = ["a", "b"]
    pyreadstat.write_dta(frame, "in.dta", missing_user_values={"age": ["a", "b"]})
    run(f"impute in.dta {QUICK} {flags} -o out.dta")
    ages = pyreadstat.read_dta("out.dta", user_missing=True)[0]["age"]
    assert [each for each in ages if isinstance(each, str)] == kept and ages.notna().all()
    said = run(f"impute in.dta {QUICK} {flags} -o out.csv").stderr
    assert pd.read_csv("out.csv")["age"].isna().sum() == len(kept) and ("will lose their codes" in said) == bool(kept)


@pytest.mark.parametrize("seed", range(6))
def test_sas_transport(run, seed):
    pyreadstat.write_xport(survey(seed), "in.xpt", file_format_version=(5, 8)[seed % 2], column_labels={"age": "Age"})
    run(f"impute in.xpt {QUICK} -o out.xpt")
    (before, old), (after, new) = (pyreadstat.read_xport(f"{each}.xpt") for each in ("in", "out"))
    assert_only_missing_values_changed(before, after)
    assert described(old) == described(new)
    run(f"impute in.xpt {QUICK} -o out.parquet")
    assert after["score"].tolist() == pd.read_parquet("out.parquet")["score"].tolist()


def test_special_missing_values_of_sas_are_kept(run):
    pyreadstat.write_xport(survey(1)[["age", "score"]], "in.xpt")
    Path("in.xpt").write_bytes(Path("in.xpt").read_bytes().replace(b"." + bytes(7), b"N" + bytes(7), 1))
    assert "1 declared missing" in run(f"impute in.xpt {QUICK} -o out.xpt").stderr
    assert pyreadstat.read_xport("out.xpt")[0].isna().sum().sum() == 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_arrow(run, seed, suffix):
    frame = survey(seed)
    frame = frame.astype(
        {
            "age": "UInt8",
            "score": "float32",
            "town": pd.CategoricalDtype(["Ulm", *frame["town"].dropna().unique()], True),
        }
    )
    table = pa.Table.from_pandas(frame.set_axis(pd.Index([f"p{i}" for i in frame.index], name="patient")))
    gaps = frame["age"].isna().to_numpy()
    extra = {
        "key": pa.array(2**60 + np.arange(len(frame)), mask=gaps),
        "price": pa.array([None if gap else Decimal(i) / 4 for i, gap in enumerate(gaps)], pa.decimal128(9, 2)),
        "ok": pa.array(frame["often"].to_numpy() > 2, mask=gaps),
        "small": pa.array(np.arange(len(frame), dtype=np.int16) % 7, mask=gaps),
        "tags": pa.array([[i, None] for i in frame.index]),
        "at": pa.array(np.arange(len(frame)), pa.timestamp("ns", "UTC")),
    }
    for name, column in extra.items():
        table = table.append_column(name, column)
    write, read = (
        (pq.write_table, pq.read_table) if suffix == "parquet" else (pa.feather.write_feather, pa.feather.read_table)
    )
    write(table, f"in.{suffix}")
    run(f"impute in.{suffix} {QUICK} -o out.{suffix}")
    before, after = read(f"in.{suffix}"), read(f"out.{suffix}")
    assert after.schema.equals(before.schema, check_metadata=True) and (seed % 3 or after.equals(before))
    assert after["town"].chunk(0).dictionary.equals(before["town"].chunk(0).dictionary)
    assert_only_missing_values_changed(
        *(pd.DataFrame(each.to_pydict(), dtype=object) for each in (before, after)), ("day", "key")
    )
    lines = run(f"impute in.{suffix} {QUICK}").stdout.splitlines()
    assert lines[1].startswith("p0,") and f",{2**60},0.00," in lines[1]


def test_parquet_from_arrow_backed_pandas(run):
    frame = survey(1).convert_dtypes(dtype_backend="pyarrow")
    frame.to_parquet("in.parquet")
    run(f"impute in.parquet {QUICK} -o out.parquet")
    assert pq.read_schema("out.parquet").equals(pq.read_schema("in.parquet"))
    assert_only_missing_values_changed(
        *(pd.DataFrame(pq.read_table(f"{each}.parquet").to_pydict()) for each in ("in", "out"))
    )


def workbook(frame):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("Data")
    for row in (["Wave 2"], [], [*frame, "time", "code", "mixed"]):
        sheet.append(row)
    for i, row in enumerate(frame.astype(object).where(frame.notna(), None).to_numpy().tolist()):
        extra = [datetime.time(i % 3, 5), str(10 + i % 3), [1, 2, "U"][i % 3]]
        sheet.append([*row, *(extra if None not in row else [None, "NA", "#REF!"])])
    for (cell,) in sheet.iter_rows(min_row=4, min_col=(j := list(frame).index("score") + 1), max_col=j):
        if cell.value is not None:
            cell.number_format, cell.font = "0.000", Font(italic=True)
    sheet.merge_cells("A1:C1")
    chart = BarChart()
    chart.add_data(Reference(sheet, 1, 4, 1, 9))
    sheet.add_chart(chart, "K2")
    book.create_sheet("Sums")["A1"] = "=SUM(Data!A4:A9)"
    return book


@pytest.mark.parametrize("seed", range(6))
def test_workbooks(run, seed):
    frame = survey(seed)
    workbook(frame).save("in.xlsx")
    run(f"impute in.xlsx {QUICK} -o out.xlsx")
    before, after = (openpyxl.load_workbook(f"{each}.xlsx")["Data"] for each in ("in", "out"))
    old, new = (
        pd.DataFrame(list(sheet.values)[3:], columns=list(sheet.values)[2], dtype=object) for sheet in (before, after)
    )
    assert_only_missing_values_changed(old.mask(old.isin(["NA", "#REF!"])), new)
    for name in ("time", "code", "mixed"):
        assert set(new[name]) == set(old[name].dropna()) - {"NA", "#REF!"}
    assert {row[list(frame).index("score")].number_format for row in after.iter_rows(min_row=4)} == {"0.000"}
    with zipfile.ZipFile("in.xlsx") as one, zipfile.ZipFile("out.xlsx") as other:
        changed = {name for name in one.namelist() if one.read(name) != other.read(name)}
    assert changed == ({"xl/worksheets/sheet2.xml", "xl/workbook.xml"} if seed % 3 else set())


def test_formulas_keep_their_text_and_their_values(run):
    book = openpyxl.Workbook()
    book.active.append(["a", "b", "twice"])
    for i in range(2, 22):
        book.active.append([None if i == 5 else i, i % 7, f"=2*A{i}"])
    book.active.append(["=SUM(A2:A21)"])
    book.save("bare.xlsx")
    assert "never computed" in run("impute bare.xlsx", code=2).stderr
    with zipfile.ZipFile("bare.xlsx") as bare, zipfile.ZipFile("in.xlsx", "w") as computed:
        for name in bare.namelist():
            xml = re.sub(
                rb"(\d+)</f><v ?(/>|></v>)", lambda m: b"%b</f><v>%d</v>" % (m[1], 2 * int(m[1])), bare.read(name)
            )
            computed.writestr(name, xml)
    for name in ("bare", "in"):
        run(f"impute {name}.xlsx {QUICK} -o out.xlsx")
        sheet = openpyxl.load_workbook("out.xlsx").active
        assert (sheet["C5"].value, sheet["A22"].value, sheet["B22"].value) == ("=2*A5", "=SUM(A2:A21)", None)
    sheet = openpyxl.load_workbook("out.xlsx", data_only=True).active
    assert sheet["A5"].value in range(2, 22) and sheet["C9"].value == 18


def test_a_workbook_with_macros_keeps_them_and_its_suffix(run):
    workbook(survey(1)).save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("in.xlsm", "w") as book:
        for name in plain.namelist():
            book.writestr(name, plain.read(name).replace(XLSX.encode(), XLSM.encode()))
        book.writestr("xl/vbaProject.bin", b"macros")
    run(f"impute in.xlsm {QUICK} -o out.xlsm")
    assert zipfile.Path("out.xlsm", "xl/vbaProject.bin").read_bytes() == b"macros"
    assert "other sheets" in run(f"impute in.xlsm {QUICK} -o out.xlsx").stderr
    assert "cannot write .xlsm" in run("impute plain.xlsx -o out.xlsm", code=2).stderr


def test_a_blank_row_of_a_workbook_stays_blank(run):
    book = openpyxl.Workbook()
    for row in (["a", "b"], *([i, i % 7] if i != 9 else [] for i in range(20)), [20, None]):
        book.active.append(row)
    book.save("in.xlsx")
    run(f"impute in.xlsx {QUICK} -o out.xlsx")
    rows = list(openpyxl.load_workbook("out.xlsx").active.values)
    assert rows[10] == (None, None) and rows[-1][1] in range(7)


def test_a_workbook_is_replaced_only_if_nothing_is_lost(run):
    workbook(survey(1)).save("in.xlsx")
    assert "other sheets" in run("impute in.xlsx in.xlsx -o in.xlsx --force", code=2).stderr
    assert "other sheets" in run(f"impute in.xlsx {QUICK} -o out.parquet").stderr.splitlines()[0]
    assert pa.types.is_timestamp(pq.read_schema("out.parquet").field("day").type)
    run(f"impute in.xlsx {QUICK} -o in.xlsx --force")
    assert openpyxl.load_workbook("in.xlsx").sheetnames == ["Sheet", "Data", "Sums"]


@pytest.mark.parametrize("output", ["csv", "xlsx", "parquet", "dta", "sav", "xpt"])
def test_stacked_labelled_files_reach_every_format(run, output):
    for seed, suffix in ((1, "sav"), (2, "dta")):
        getattr(pyreadstat, f"write_{suffix}")(survey(seed), f"in.{suffix}", variable_value_labels={"often": LABELS})
    run(f"impute in.sav in.dta {QUICK} -o out.{output}")
    before = pd.concat([survey(1), survey(2)], ignore_index=True)
    after = rc.read_table(f"out.{output}", categorical=["often"])
    names = {1: "never", 2: "2", 3: "3", 5: "always"}
    after["day"] = pd.to_datetime(after["day"]).dt.date
    assert_only_missing_values_changed(before.assign(often=before["often"].map(names)), after)


@pytest.mark.parametrize("held_bytes", [10, 10**6])
def test_totals_units_and_titles_are_written_back_as_they_were(run, monkeypatch, held_bytes):
    monkeypatch.setattr(inputs, "HELD_BYTES", held_bytes)
    rows = [f"s{i % 3},{3000 + 50 * i} g,{i}" for i in range(12)]
    lines = ["Birds,v2", "site,mass,n", *rows, "s1,.,4", "", "Total,39300 g,70"]
    Path("in.csv").write_text("\n".join(lines) + "\n")
    found = run(f"impute in.csv {QUICK}").stdout.splitlines()
    assert re.fullmatch(r"s1,3[0-5]\d\d g,4", found.pop(-3)) and found == [*lines[:-3], *lines[-2:]]


@pytest.mark.parametrize(("suffix", "style"), [("sav", "MOYR8"), ("sav", "QYR8"), ("xpt", "MONYY7.")])
def test_dates_shown_as_months_or_quarters_are_not_filled(run, suffix, style):
    write, read = {
        "sav": (pyreadstat.write_sav, pyreadstat.read_sav),
        "xpt": (pyreadstat.write_xport, pyreadstat.read_xport),
    }[suffix]
    frame = survey(1)[["score", "age", "day"]]
    write(frame, f"in.{suffix}", variable_format={"day": style})
    run(f"impute in.{suffix} {QUICK} -o out.{suffix}")
    before, after = (read(f"{name}.{suffix}", disable_datetime_conversion=True)[0] for name in ("in", "out"))
    assert before["day"].isna().any()
    assert_only_missing_values_changed(before, after)
    assert rc.read_table(f"in.{suffix}")["day"].dropna().tolist() == frame["day"].dropna().tolist()


def test_parquet_categories_of_numbers_are_filled_with_their_own(run):
    frame = survey(1)[["score", "age", "often"]]
    frame.assign(often=(frame["often"] * 100).astype("Int64").astype("category")).to_parquet("in.parquet")
    run(f"impute in.parquet {QUICK} -o out.parquet")
    assert_only_missing_values_changed(pd.read_parquet("in.parquet"), pd.read_parquet("out.parquet"), levels=["often"])
    assert pq.read_schema("out.parquet") == pq.read_schema("in.parquet")
    run(f"impute in.parquet {QUICK} --numeric often -o numbers.parquet")
    assert (pd.read_parquet("numbers.parquet")["often"] % 100).any()


def test_categories_keep_their_order_where_a_stacked_file_lacks_them(run):
    frame, kind = survey(1)[["score", "age"]], pd.CategoricalDtype(["low", "unused", "high"], ordered=True)
    frame.assign(size=pd.Series(np.where(frame["age"] > 50, "high", "low"), dtype=kind)).to_parquet("a.parquet")
    frame.to_csv("b.csv", index=False)
    run(f"impute b.csv a.parquet {QUICK} -o out.parquet")
    size = pd.read_parquet("out.parquet")["size"]
    assert size.dtype == kind and size.notna().all()
