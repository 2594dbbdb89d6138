import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.io.tables import grid, source

pytestmark = pytest.mark.slow

CLEAN = "größe,price,town\n1.5,1200.25,Köln\n-2.25,,None\n3,15000,\n,7.5,Köln\n"
EXPECTED = pd.DataFrame(
    {
        "größe": [1.5, -2.25, 3, np.nan],
        "price": [1200.25, np.nan, 15000, 7.5],
        "town": ["Köln", "None", np.nan, "Köln"],
    }
)
SEMICOLONS = CLEAN.replace(",", ";")
VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "latin-1")},
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1200.25", '"1200,25"').replace("7.5", '"7,5"'),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"').replace("15000", '"15,000"'),
    "dots for thousands": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("15000", "15.000"),
    "spaces for thousands": CLEAN.replace("1200", "1\u202f200").replace("15000", "15 000"),
    "unicode minus": CLEAN.replace("-", "−"),
    "brackets for minus": CLEAN.replace("-2.25", "(2.25)"),
    "currency": CLEAN.replace("1200", "$1200").replace("15000", "$ 15000").replace("7.5", "$7.5"),
    "percent": CLEAN.replace("1.5", "1.5%").replace("-2.25", "-2.25 %").replace("\n3", "\n3%"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "title": "Survey of 2024\n\n" + CLEAN,
    "title with a comma": "Survey, second wave\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "trailing empty columns": CLEAN.replace("\n", ",,\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("town,", "town"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "row names": "".join(f'"{i or ""}",{line}\n' for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rc.read_table(path, **options)

    return read


@pytest.mark.parametrize("name", VARIANTS)
def test_each_way_of_saving_gives_the_clean_table(read, name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), EXPECTED)


def test_blocks_do_not_change_the_result(read, monkeypatch):
    monkeypatch.setattr(grid, "BLOCK_CELLS", 3)
    monkeypatch.setattr(grid, "_WIDE_BLOCK_GROWTH", 1)
    pd.testing.assert_frame_equal(read(VARIANTS["dots for thousands"]), EXPECTED)


def test_standard_input_and_open_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(VARIANTS["gzip"])))
    pd.testing.assert_frame_equal(rc.read_table("-"), EXPECTED)
    pd.testing.assert_frame_equal(rc.read_table(io.StringIO(CLEAN)), EXPECTED)


def test_quoted_line_breaks(read):
    assert read('a,"b\nc"\n1,"x\r\ny"\n2,z\n').to_dict("list") == {"a": [1, 2], "b\nc": ["x\r\ny", "z"]}


def test_rows_of_bare_separators(read):
    assert len(read("a,b\n1,2\n,\n3,\n,\n")) == 2
    assert len(read("a,b\n1,2\n,\n3,\n,\n", keep_empty_rows=True)) == 4
    assert len(read("a,b\n,2\n,\n3,\n")) == 3


@pytest.mark.parametrize("gap", ["", "NA", "na", "N/A", "NaN", "NULL", "#n/a", "?", ".", "-", " NA "])
def test_gaps_in_a_numeric_column(read, gap):
    np.testing.assert_array_equal(read(f"a,b\n1.5,x\n{gap},y\n")["a"], [1.5, np.nan])


def test_extra_codes_for_all_columns_or_one(read):
    text = "a,b,c\n1,-999,refused\n-999.0,2,x\n3,4,x\n"
    assert read(text, na=["-999", "refused"]).isna().sum().tolist() == [1, 1, 1]
    with pytest.warns(rc.TableWarning, match="'b' holds -999"):
        assert read(text, na="A=-999").isna().sum().tolist() == [1, 0, 0]
    assert read(text, na={"a": -999, "b": [-999]}).isna().sum().tolist() == [1, 1, 0]


def test_a_likely_code_is_reported_and_kept(read, recwarn):
    assert read("a\n9999\n10500\n8000\n")["a"].max() == 10500
    assert not recwarn
    with pytest.warns(rc.TableWarning, match="'age' holds 9999.*--na 'age=9999'"):
        assert read("age\n31\n9999\n47\n")["age"].tolist() == [31, 9999, 47]


def test_stray_words_are_never_silent(read):
    text = "a,dose\n1,0.7\n2,1.5\n3,<0.5\n4,2.5\n"
    with pytest.raises(rc.TableError, match=r"'dose' holds numbers, but has '<0.5' on line 4"):
        read(text)
    assert read(text, na="<0.5")["dose"].isna().tolist() == [False, False, True, False]
    assert read(text, categorical=["dose"])["dose"].dtype == "category"
    with pytest.warns(rc.TableWarning, match="'grade' is mostly numbers.*'U' on line 6"):
        assert read("grade\n1\n2\n1\n2\nU\n")["grade"].tolist() == ["1", "2", "1", "2", "U"]


def test_an_ambiguous_number_names_its_flag(read):
    for text, dot, comma in (('a,b\n"1,234",x\n5,y\n', 1234, 1.234), ("a;b\n1.234;x\n5;y\n", 1.234, 1234)):
        with pytest.raises(rc.TableError, match=r"column 'a' has '1.234' on line 2.*--decimal"):
            read(text)
        assert (read(text, decimal=".")["a"][0], read(text, decimal=",")["a"][0]) == (dot, comma)
    assert read("a;b\n1,234;0,5\n")["a"][0] == 1.234
    assert read("a\n1,5\n2,25\n")["a"].tolist() == [1.5, 2.25]


def test_codes_and_long_integers_keep_their_digits(read):
    frame = read("zip,big\n007,9007199254740993\n120,1\n")
    assert frame.to_dict("list") == {"zip": ["007", "120"], "big": [9007199254740993, 1]}
    assert read("zip\n007\n120\n", numeric=["zip"])["zip"].tolist() == [7, 120]


def test_roles(read):
    frame = read("key,a,b,c\nk1,1,2,3\nk2,4,5,6\n", ids=["KEY"], ignore=["a,b"])
    assert frame.to_dict() == {"c": {"k1": 3, "k2": 6}}


def test_files_are_stacked_by_name(tmp_path):
    (tmp_path / "one.csv").write_text("a,b\n1.5,x\n")
    (tmp_path / "two.csv").write_text("c;a\n7;2,5\n")
    frame = rc.read_table([tmp_path / "one.csv", tmp_path / "two.csv"])
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"a": [1.5, 2.5], "b": ["x", np.nan], "c": [np.nan, 7]}))


def test_a_file_with_no_header(read):
    with pytest.warns(rc.TableWarning, match="--no-header"):
        read("1.5,2\n3,4\n")
    with pytest.warns(rc.TableWarning, match="--no-header"):
        read("15 2 7\n3 4 1\n")
    assert read("1.5,2\n3,4\n", header=False).to_dict("list") == {"x0": [1.5, 3], "x1": [2, 4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells, but the header has 2"),
        ("a,b,c\n1,2,3\n4,5\n", "line 3 has 2 cells, but the header has 3"),
        ("a,b\n1,2,3\n4,5,6\n7,8,9\n", "line 2 has 3 cells, but the header has 2"),
        ("a,b, a\n1,2,3\n", "repeated column names: 'a'"),
        ("", "is empty"),
        ("a,b\n", "a header but no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary file"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote opens and never closes"),
        (gzip.compress(CLEAN.encode())[:-12], "truncated or damaged gzip"),
        ("a;b\n1,5;x\n2.5;y\n", "'a' mixes decimal marks"),
        ("a\n$1\n€2\n", "mixes the units"),
        ("город,a\nМосква,1\n".encode("cp1251"), "--encoding"),
        (",".join(f"c{j}" for j in range(grid.MAX_COLUMNS + 1)), "the limit is 20,000"),
        ("a\n" + "1" * source.MAX_LINE + "1\n", "line 2 is over the limit"),
    ],
    ids=range(14),
)
def test_bad_files_name_their_fault(read, content, message):
    with pytest.raises(rc.TableError, match=message):
        read(content)


@pytest.mark.filterwarnings("ignore::rifle_cvx.TableWarning")
@pytest.mark.parametrize("seed", range(4))
def test_no_bytes_end_in_another_error(read, seed):
    rng, outcomes = np.random.default_rng(seed), set()
    pieces = [*(bytes([byte]) for byte in b",;\t\n\r\"'.-+e19 =%\x00\xff"), b"NA", b"inf", b"PK\x03\x04", b"1e999"]
    samples = [each if isinstance(each, bytes) else each.encode() for each in VARIANTS.values()]
    for _ in range(250):
        content = bytearray(samples[rng.integers(len(samples))] if rng.random() < 0.7 else b"")
        for _ in range(rng.integers(1, 5) if content else 20):
            at = rng.integers(len(content) + 1)
            content[at : at + rng.integers(3)] = pieces[rng.integers(len(pieces))]
        try:
            outcomes.add(type(read(bytes(content))))
        except rc.TableError:
            outcomes.add(rc.TableError)
    assert outcomes == {pd.DataFrame, rc.TableError}
