import io
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.cli import inputs
from rifle_cvx.io.tables import grid

pytestmark = pytest.mark.slow

MESSY = """Wave 2
code;Größe ;kids;day;ok;kind;none
007;1,50;1;2020-01-01;TRUE;a;
008;NA;2;;FALSE;None;NA
009;1,70 ;?;2020-01-03;;a;
;;;;;;
011;1.001,80;02;2020-01-05;TRUE;;
"""


def test_only_the_gaps_change(run):
    Path("in.csv").write_bytes(MESSY.replace("\n", "\r\n").encode("cp1252"))
    run("impute in.csv --id code --numeric kids -o out.csv")
    before = [line.split(";") for line in MESSY.splitlines()]
    after = [line.split(";") for line in Path("out.csv").read_bytes().decode("cp1252").split("\r\n")[:-1]]
    changed = {(i, j): new for i, row in enumerate(after) for j, new in enumerate(row) if new != before[i][j]}
    assert set(changed) == {(3, 1), (4, 2), (4, 4), (5, 1), (5, 2), (5, 4), (5, 5), (6, 5)}
    assert (changed[5, 4], changed[5, 5], changed[5, 2]) == ("TRUE", "a", "2")
    assert 1.5 <= float(changed[5, 1].replace(",", ".")) <= 1001.8 and "," in changed[5, 1]


def test_the_command_fills_as_the_estimator_does(run, houses):
    expected = rc.RobustImputer(bounds={"a": (0, None)}).fit_transform(houses)
    result = run("impute houses.csv --bounds A=0: --save m")
    assert f"Imputed {houses.isna().sum().sum()} missing values." in result.stderr
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(result.stdout), keep_default_na=False), expected)
    assert run("impute houses.csv --model m").stdout == result.stdout
    assert "impute --model" in run("predict m houses.csv", code=2).stderr


def test_the_trees_can_be_left_out(run):
    code = np.arange(300) % 16
    pd.DataFrame({"code": code, "price": np.where(np.arange(300) % 7, code * 7 % 16, np.nan)}).to_csv(
        "in.csv", index=False
    )
    assert "Trees help to impute" in run("impute in.csv").stderr
    assert "trees" not in run("impute in.csv --no-trees").stderr.lower()
    assert "--no-trees is for a single imputation" in run("impute in.csv --no-trees -m 2", code=2).stderr


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "tsv.gz", "dta"])
def test_other_formats_in_and_out(run, houses, suffix):
    rc.write_table(houses, f"in.{suffix}")
    run(f"impute in.{suffix} --radius 0 -o out.{suffix}")
    found, expected = rc.read_table(f"out.{suffix}"), rc.RobustImputer(radius=0).fit_transform(houses)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o houses.csv", "--force"),
        ("--bounds a=1", "COLUMN=LOW:HIGH"),
        ("--bounds a=2:1", "above its upper"),
        ("-o no/x.csv", "no/x.csv"),
    ],
)
def test_bad_flags(run, houses, flags, message):
    assert message in run(f"impute houses.csv {flags}", code=2).stderr


@pytest.mark.parametrize(
    "command", ["impute houses.csv", "fit houses.csv -t Price -o m", "fit houses.csv -t town -o m"]
)
def test_a_streamed_file_gives_the_same_answer(run, houses, monkeypatch, command):
    def answer():
        result = run(command)
        result = run("predict m houses.csv") if "-o m" in command else result
        return pd.read_csv(io.StringIO(result.stdout), keep_default_na=False), result.stderr

    held, _ = answer()
    monkeypatch.setattr(inputs, "HELD_BYTES", 100)
    monkeypatch.setattr(grid, "BLOCK_CELLS", 4)
    streamed, progress = answer()
    assert "houses.csv, pass 2: 100%" in progress and not np.any(streamed.isna())
    pd.testing.assert_frame_equal(streamed, held, atol=1e-6)


def test_a_workbook_keeps_its_dates(run, houses):
    days = pd.date_range("2020-01-01", periods=len(houses))
    houses.assign(day=days).to_excel("in.xlsx", index=False)
    run("impute in.xlsx --radius 0 -o out.xlsx")
    assert list(pd.read_excel("out.xlsx")["day"]) == list(days)


def test_the_header_is_data_only_when_the_flag_says_so(run):
    Path("in.csv").write_text("a,b\nx,y\nx,y\n")
    assert "Read 2 rows" in run("impute in.csv").stderr and "Read 3 rows" in run("impute in.csv --no-header").stderr


def test_percentages_stay_percentages_and_near_twins_are_named(run):
    Path("in.csv").write_text("share,town\n10%,Ulm\n,ulm\n10%,Ulm\n")
    result = run("impute in.csv")
    assert result.stdout.splitlines()[2] == "10%,ulm" and "both 'Ulm' and 'ulm'" in result.stderr


def test_decimal_columns_add_up_to_the_cent(run):
    rng = np.random.default_rng(0)
    cents = pd.DataFrame(rng.integers(100, 9999, (200, 3)), columns=list("abc")).eval("t = a + b + c")
    cents.map(lambda each: Decimal(each).scaleb(-2)).mask(rng.random(cents.shape) < 0.5).to_parquet("in.parquet")
    run("impute in.parquet --radius 0 --rule t==a+b+c -o out.parquet")
    filled = pd.read_parquet("out.parquet")
    assert (filled.t == filled.a + filled.b + filled.c).all()
