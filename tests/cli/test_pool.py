"""`impute -m` and `pool`."""

import io
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm

import rifle_cvx as rc
from rifle_cvx.cli import inputs
from rifle_cvx.io.tables import grid

pytestmark = pytest.mark.slow

# As write.csv writes complete(imp, "long", include = TRUE), with its row names.
FROM_MICE = """"",".imp",".id","Solar.R","hyp"
"1",0,1,NA,"no"
"2",0,2,2,NA
"3",0,3,3,"yes"
"4",0,4,5,"no"
"5",0,5,7,"yes"
"6",1,1,1,"no"
"7",1,2,2,"no"
"8",1,3,3,"yes"
"9",1,4,5,"no"
"10",1,5,7,"yes"
"11",2,1,3,"no"
"12",2,2,2,"no"
"13",2,3,3,"yes"
"14",2,4,5,"no"
"15",2,5,7,"yes"
"""


def parts(long):
    return [rows.drop(columns=[".imp", ".id"]).reset_index(drop=True) for _, rows in long.groupby(".imp")]


@pytest.fixture
def stacked(run, houses):
    full = houses.assign(w=np.arange(120) % 5 + 1, block=np.arange(120) // 6, dear=1 * (houses["Price"] > 2))
    tables = [full.assign(a=full["a"].fillna(k), b=full["b"].fillna(-k)).fillna({"town": "Bonn"}) for k in (0, 0.5, 1)]
    long = pd.concat([each.assign(**{".imp": k}) for k, each in enumerate([full, *tables])])
    long.to_csv("long.csv", index=False)
    return tables


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "xlsx", "parquet", "feather"])
def test_the_stacked_form_is_the_original_and_then_the_draws(run, houses, suffix):
    run(f"impute houses.csv -m 3 --seed 4 --bounds a=0: -o long.{suffix}")
    long = rc.read_table(f"long.{suffix}")
    assert list(long[".imp"]) == list(np.repeat(range(4), 120)) and list(long[".id"]) == list(range(1, 121)) * 4
    tables = rc.multiple_impute(houses, 3, bounds={"a": (0, None)}, random_state=4)
    for found, expected in zip(parts(long), [houses, *tables], strict=True):
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert str(rc.pool("Price~a+town", tables).summary()) in run(f"pool long.{suffix} -f Price~a+town").stdout


def test_text_is_written_as_r_reads_it(run):
    Path("in.csv").write_text("Wave 2\n\nid;size;kids;kind\n007;1,5;1;a\n008;?;2;\n009;2,5;;b\n010;3,5;2;a\n")
    lines = run("impute in.csv -m 2 --id id").stdout.splitlines()
    assert lines[:4] == [".imp,.id,id,size,kids,kind", "0,1,007,1.5,1,a", "0,2,008,NA,2,NA", "0,3,009,2.5,NA,b"]
    assert len(lines) == 13 and "NA" not in "".join(lines[5:])


def test_a_streamed_file_is_stacked_and_pooled_alike(run, houses, monkeypatch):
    def answer():
        Path("long.csv").write_text(run("impute houses.csv -m 2").stdout, encoding="utf-8")
        return Path("long.csv").read_bytes(), run("pool long.csv -f Price~a+town").stdout

    held = answer()
    monkeypatch.setattr(inputs, "HELD_BYTES", 100)
    monkeypatch.setattr(grid, "BLOCK_CELLS", 100)
    assert answer() == held


def test_declared_gaps_are_filled_only_on_request(run, houses):
    frame = houses[["a", "Price"]].assign(code=[99.0, 1, 2, np.nan] * 30)
    pyreadstat.write_sav(
        frame, "in.sav", missing_ranges={"code": [99]}, variable_value_labels={"code": {1: "n", 2: "y"}}
    )
    for flag, left in (("", list(range(0, 120, 4))), ("--fill-declared", [])):
        codes = parts(pd.read_csv(io.StringIO(run(f"impute in.sav -m 1 {flag}").stdout)))[1]["code"]
        assert list(np.flatnonzero(codes.isna())) == left and set(codes.dropna()) == {"n", "y"}


def test_exact_decimals_and_row_names_are_kept(run, houses):
    cost = houses["a"].map(lambda a: None if np.isnan(a) else Decimal(f"{a:.2f}"))
    houses[["Price"]].assign(cost=cost).set_axis([f"h{k}" for k in range(120)]).to_parquet("in.parquet")
    run("impute in.parquet -m 1 -o long.parquet")
    long = pd.read_parquet("long.parquet")
    assert {each.as_tuple().exponent for each in long["cost"][120:]} == {-2} and long["cost"][:120].equals(cost)
    assert list(long[".id"])[:2] == ["h0", "h1"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("houses.csv -m 2 -o long.dta", "Stata files cannot have columns named .imp"),
        ("houses.csv -m 2 -o long.sav", "SPSS files cannot"),
        ("houses.csv -m 2 -o long.xpt", "SAS transport files cannot"),
        ("houses.csv -m 2 --radius 0", "--radius is for a single imputation"),
        ("houses.csv -m 2 --model saved", "--model is for a single imputation"),
        ("long.csv -m 2", "already has '.imp'"),
    ],
)
def test_what_cannot_be_stacked(run, stacked, command, message):
    assert message in run(f"impute {command}", code=2).stderr
    assert [path.name for path in Path().glob("long.*")] == ["long.csv"]


def test_the_flags_are_the_arguments_of_pool(run, stacked):
    flags = "--family binomial --weights W --groups block --alpha 0.1 --test a=0,b=a --compare dear~1"
    found = json.loads(run(f"pool long.csv --formula dear~a+b {flags} --json").stdout)
    expected = rc.pool("dear ~ a + b", stacked, family=sm.families.Binomial(), weights="w", groups="block")
    terms = pd.DataFrame(found["terms"]).T
    np.testing.assert_allclose(terms[["estimate", "std_error", "t", "pvalue", "low", "high"]], expected.table(0.1))
    test = expected.wald_test("a, b")
    assert [each["pvalue"] for each in found["tests"].values()] == pytest.approx([test.pvalue] * 2)
    assert str(test) in run(f"pool long.csv -f dear~a+b {flags}").stdout


def test_a_file_and_a_formula_from_r(run):
    Path("long.csv").write_text(FROM_MICE)
    found = json.loads(run("pool long.csv -f hyp~I(Solar.R^2) --family binomial --test I(Solar.R^2) --json").stdout)
    squares = [sm.add_constant(np.array([first, 2, 3, 5, 7]) ** 2) for first in (1, 3)]
    slopes = [sm.Logit([0, 0, 1, 0, 1], X).fit(disp=0).params[1] for X in squares]
    assert found["outcome"] == "hyp[yes]" and found["m"] == 2
    assert list(found["terms"].values())[1]["estimate"] == pytest.approx(np.mean(slopes))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("houses.csv -f Price~a", "no column .imp"),
        ("long.csv -f Price~d", "names 'd', which is not a column"),
        ("long.csv -f Price~a+(1|block)", "random effect"),
        ("long.csv -f Price~a --test b=0", "the terms are 'Intercept', 'a'"),
        ("long.csv -f Price~a --compare Price~b+c", "not nested"),
        ("long.csv -f Price~a --groups street", "--groups names 'street'"),
        ("long.csv -f Price~a --imputation town", "town must be a whole number"),
        ("long.csv -f Price~a --imputation dear", "at least two imputations"),
        ("short.csv -f Price~a", "imputation 3 has 119 rows"),
    ],
)
def test_what_cannot_be_pooled(run, stacked, command, message):
    Path("short.csv").write_bytes(b"".join(Path("long.csv").read_bytes().splitlines(keepends=True)[:-1]))
    result = run(f"pool {command}", code=2)
    assert message in result.stderr and not result.stdout


@pytest.fixture
def survey(run):
    rng, school = np.random.default_rng(0), np.arange(120) // 6
    rent, food, age = rng.uniform(20, 90, (3, 120)).round(1)
    columns = {"rent": rent, "food": food, "total": (rent + food).round(1), "size": rng.integers(50, 900, 20)[school]}
    frame = rc.diagnostics.mcar(pd.DataFrame(columns | {"pension": np.where(age >= 60, food / 2, np.nan)}), 0.15)
    frame = frame.assign(age=age, school=school + 100, w=rng.uniform(1, 9, 120).round(1))
    frame.to_csv("survey.csv", index=False)
    return frame


STRUCTURE = "--groups School --weights w --rule total==rent+food --rule rent<=95 --only-if Pension=age>=60"
DECLARED = {"groups": "school", "rules": ["total==rent+food", "rent<=95"], "only_if": {"pension": "age>=60"}}


def test_the_flags_are_the_arguments_of_multiple_impute(run, survey):
    result = run(f"impute survey.csv -m 2 {STRUCTURE} --shift pension=-2.5 -f pension~log(age)*food -o long.csv")
    options = {"model": "pension~np.log(age)*food", "weights": "w", "shift": {"pension": -2.5}}
    tables = rc.multiple_impute(survey, 2, **DECLARED, **options)
    for found, expected in zip(parts(pd.read_csv("long.csv"))[1:], tables, strict=True):
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert all(result.stderr.count(note) == 1 for note in tables.notes) and tables.notes
    pooled = run("pool long.csv -f pension~log(age)*food --groups school --weights w").stdout
    assert f"{(survey['age'] >= 60).sum()} of 120" in pooled


@pytest.mark.parametrize("extra", ["", "--id school"])
def test_the_structure_reaches_a_single_imputation(run, survey, extra):
    result = run(f"impute survey.csv --radius 0 --components 1 {STRUCTURE} --save saved {extra}")
    X = survey.drop(columns="w")
    expected = rc.RobustImputer(radius=0, components=1, **DECLARED).fit(X, sample_weight=survey["w"]).transform(X)
    found = pd.read_csv(io.StringIO(result.stdout))
    pd.testing.assert_frame_equal(found, expected.assign(w=survey["w"]), check_dtype=False)
    assert run("impute survey.csv --model saved").stdout == result.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--formula rent~food", "add -m 20"),
        ("--shift rent=1", "add -m 20"),
        ("-m 2 --shift rent", "COLUMN=AMOUNT"),
        ("-m 2 --shift rent=much", "COLUMN=AMOUNT"),
        ("-m 2 --shift rent=nan", "finite"),
        ("-m 2 --shift rent=1 --shift Rent=2", "names 'rent' twice"),
        ("-m 2 --shift rant=1", "did you mean 'rent'"),
        ("-m 2 --formula rent~fod", "fod"),
        ("-m 2 --groups size", "lacks a cluster label"),
        ("-m 2 --weights rent", "missing in data row"),
        ("-m 2 --groups w --weights w", "different columns"),
        ("--only-if pension==1", "COLUMN=CONDITION"),
        ("--rule total==rant", "rant"),
        ("--model saved --rule total==rent", "takes no settings"),
    ],
)
def test_bad_structure(run, survey, flags, message):
    result = run(f"impute survey.csv {flags}", code=2)
    assert message in result.stderr and not result.stdout
