"""Each format is recognised, written under its own suffix, and held to the limits."""

import bz2
import datetime
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import rifle_cvx as rc

pytestmark = pytest.mark.slow

TABLE = pd.DataFrame({"DOSE": [0.5, np.nan, -2.25], "TOWN": ["Bonn", "Ulm", np.nan]})
CSV = TABLE.to_csv(index=False).encode()


def zipped(content, names=("t.csv",)):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("t.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lambda data: lzma.compress(data, preset=0), "zip": zipped}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "save",
    [
        lambda: pyreadstat.write_sav(TABLE, "t", compress=True),
        lambda: pyreadstat.write_por(TABLE, "t"),
        lambda: TABLE.to_feather("t"),
        lambda: Path("t").write_bytes(zipped(CSV, ["data/t.csv", "README.txt", "__MACOSX/._t.csv"])),
        lambda: Path("t").write_bytes(zipped(TABLE.to_parquet())),
        *(lambda pack=pack: Path("t").write_bytes(pack(CSV)) for pack in PACKERS.values()),
    ],
)
def test_input_is_known_by_its_content(save):
    save()
    pd.testing.assert_frame_equal(rc.read_table("t"), TABLE)


def test_a_sas_data_set():
    """No Python library offers a writer of this format; ReadStat made the sample."""
    path = Path(__file__).with_name("small.sas7bdat.gz")
    expected = pd.read_sas(path, format="sas7bdat", encoding="utf-8")
    pd.testing.assert_frame_equal(rc.read_table(path), expected.mask(expected == ""), check_dtype=False)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        *((f"csv.{each}", pd.read_csv) for each in PACKERS),
        ("feather", pd.read_feather),
        ("zsav", lambda path: pyreadstat.read_sav(path)[0].replace("", np.nan)),
        ("parquet.gz", lambda path: pd.read_parquet(io.BytesIO(gzip.decompress(Path(path).read_bytes())))),
    ],
)
def test_a_suffix_gets_its_format(suffix, read):
    rc.write_table(TABLE, f"t.{suffix}")
    pd.testing.assert_frame_equal(read(f"t.{suffix}").fillna(np.nan), TABLE)


@pytest.mark.parametrize("suffix", ["xls", "xlsm", "sas7bdat", "por", "ods", "json", "rds", "h5", "csv.zst", "xls.gz"])
def test_other_suffixes_are_refused(suffix, tmp_path):
    with pytest.raises(rc.TableError, match=r"cannot write \.\w+ files"):
        rc.write_table(TABLE, f"t.{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.bak", "t.csv.old", "t.xlsx.orig", "t.v2", "t.2024", "t.log", "t.bak.gz"])
def test_a_suffix_that_names_no_format_gets_csv(name):
    rc.write_table(TABLE, name)
    pd.testing.assert_frame_equal(pd.read_csv(name), TABLE)


@pytest.mark.parametrize("name", ["ORC", "PAR1", "MATLAB 2", "x" * 257 + "ustar 2"])
def test_a_header_that_starts_like_a_signature_is_text(name):
    Path("t").write_text(f"{name}\tb\n1\t2\n3\t4\n")
    assert rc.read_table("t").to_dict("list") == {name: [1, 3], "b": [2, 4]}


def test_the_rows_of_an_arff_file_are_read_below_its_preamble():
    Path("t").write_text("@relation r\n@attribute a real\n@attribute b real\n@data\n1,2\n3,4\n")
    assert rc.read_table("t", skip=4, header=False).to_numpy().tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped(CSV, ["a.csv", "b.csv"]), "holds 2 files, 'a.csv', 'b.csv'"),
        (zipped(b"x", ["mimetype", "content.xml"]), "OpenDocument"),
        (zipped(b"x", ["[Content_Types].xml", "xl/workbook.bin"]), "xlsb"),
        (zipped(gzip.compress(CSV)), "compressed twice"),
        (zipped(CSV)[:40], "damaged zip"),
        (bz2.compress(CSV)[:-9], "damaged bzip2"),
        (lzma.compress(CSV)[:-20], "damaged xz"),
        (tarred(CSV), "tar archive"),
        (TABLE.to_html().encode(), "web page"),
        (TABLE.to_json(orient="records").encode(), "JSON"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
    ],
    ids=range(11),
)
def test_a_refusal_names_the_cause(content, cause):
    with pytest.raises(rc.TableError, match=cause):
        rc.read_table(io.BytesIO(content))


@pytest.mark.parametrize("packing", PACKERS)
@pytest.mark.parametrize(("unit", "limit"), [(b"10", "line 2 is over the limit"), (b"1\n", "limit for compressed")])
def test_compressed_input_is_refused_before_the_memory_is_spent(packing, unit, limit):
    content = PACKERS[packing](b"a\n" + unit * 2**19)
    content = zipped(b"a\n" + unit * 2**25) if packing == "zip" else content + PACKERS[packing](unit * 2**22) * 99
    tracemalloc.start()
    try:
        with pytest.raises(rc.TableError, match=limit):
            rc.read_table(io.BytesIO(content))
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_small_files_that_stand_for_huge_tables():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "a", 1
    book.save("t.xlsx")
    pq.write_table(pa.table({"a": pa.nulls(20_000_000)}), "t.parquet", row_group_size=10**8, data_page_size=10**8)
    for name in ("t.xlsx", "t.parquet"):
        with pytest.raises(rc.TableError, match="cells to a byte"):
            rc.read_table(name)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_labelled_columns(suffix):
    frame = pd.DataFrame({"often": [3, 1, 9, 2.0], "scale": [1, 2, 3, 4.0], "pay": [10, 8, 30, 20.0]})
    labels = {
        "often": {1: "never", 2: "sometimes", 3: "always", 9: "refused"},
        "scale": {1: "low", 2: "-", 3: "-", 4: "high"},
        "pay": {8: "Don't know"},
    }
    getattr(pyreadstat, f"write_{suffix}")(frame, "t", variable_value_labels=labels, column_labels={"pay": "Pay"})
    with pytest.warns(rc.TableWarning, match="'pay' holds 8 Don't know"):
        table = rc.read_table("t")
    assert list(table["often"].cat.categories) == ["never", "sometimes", "always", "refused"]
    assert table["scale"].tolist() == ["low", "2 -", "3 -", "high"]
    for code in ("9", "Refused"):
        found = rc.read_table("t", na=[f"often={code}", "pay=8"], numeric=["often"])
        np.testing.assert_array_equal(found["often"], [3, 1, np.nan, 2])
    for other in ("sav", "dta"):
        rc.write_table(table, f"copy.{other}")
        copy, metadata = getattr(pyreadstat, f"read_{other}")(f"copy.{other}")
        pd.testing.assert_frame_equal(copy, frame)
        assert (metadata.variable_value_labels, metadata.column_names_to_labels["pay"]) == (labels, "Pay")


def test_categories_and_dates_reach_stata_as_such():
    kinds = pd.Categorical(["low", "high", None], ["low", "mid", "high"])
    frame = pd.DataFrame({"kind": kinds, "day": [datetime.date(2020, 1, 2), None, None], "key": [2**60 + 1, 2, 3]})
    with pytest.warns(rc.TableWarning, match="'key' was written as text"):
        rc.write_table(frame, "t.dta")
    found = pd.read_stata("t.dta")
    assert list(found["kind"].cat.categories) == ["low", "high"]
    assert (found["day"][0], found["key"][0]) == (pd.Timestamp("2020-01-02"), str(2**60 + 1))


def test_a_name_that_the_format_forbids_is_named():
    with pytest.raises(rc.TableError, match="the column 'long'"):
        rc.write_table(TABLE.assign(long=1), "t.dta")


def test_arrow_types_survive_reading_and_writing():
    table = pa.table(
        {
            "key": [2**60 + 1, None],
            "small": pa.array([None, 3], pa.int8()),
            "price": pa.array([Decimal("1.50"), None], pa.decimal128(9, 2)),
        }
    )
    for frame in (table, pl.from_arrow(table)):
        rc.write_table(frame, "t.parquet")
        rc.write_table(rc.read_table("t.parquet"), "copy.parquet")
        assert pq.read_table("t.parquet").equals(table) and pq.read_table("copy.parquet").equals(table)
        rc.write_table(frame, "t.csv")
        assert Path("t.csv").read_text() == f"key,small,price\n{2**60 + 1},,1.50\n,3,\n"


@pytest.mark.parametrize("index", [["x", "y", "z"], pd.Index([7, 8, 9], name="key"), [["a", "a", "b"], [1, 2, 1]]])
def test_a_saved_index_comes_back(index):
    frame = TABLE.set_axis(index)
    rc.write_table(frame, "t.parquet")
    pd.testing.assert_frame_equal(rc.read_table("t.parquet"), frame, check_index_type=False)


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_a_lost_time_zone_is_reported(suffix):
    frame = pd.DataFrame({"at": [pd.Timestamp("2024-03-30 12:00", tz="Europe/Berlin")]})
    with pytest.warns(rc.TableWarning, match="'at' was written in UTC"):
        rc.write_table(frame, f"t.{suffix}")
    assert rc.read_table(f"t.{suffix}")["at"][0] == pd.Timestamp("2024-03-30 11:00")
