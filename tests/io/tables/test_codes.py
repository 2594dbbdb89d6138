"""Codes for a missing value, against columns in which they were planted and columns that have none."""

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.io.tables.missing_codes import CodeSearch

N_ROWS = 300
COLUMNS = {
    "temperature": lambda rng: rng.normal(8, 7, N_ROWS).round(1),
    "age": lambda rng: rng.integers(18, 80, N_ROWS),
    "income": lambda rng: rng.lognormal(10, 1, N_ROWS).round(),
    "scale": lambda rng: rng.integers(1, 6, N_ROWS),
    "yes or no": lambda rng: rng.integers(1, 3, N_ROWS),
    "visits": lambda rng: rng.geometric(0.2, N_ROWS) - 1,
    "zero-inflated": lambda rng: rng.normal(40, 2, N_ROWS).round() * (rng.random(N_ROWS) < 0.7),
    "top-coded": lambda rng: np.minimum(rng.lognormal(3, 1, N_ROWS).round(), 100),
    "heavy-tailed": lambda rng: rng.standard_cauchy(N_ROWS).round(1),
    "doses": lambda rng: rng.choice([0, 1, 10, 100, 1000], N_ROWS),
    "signs": lambda rng: rng.choice([-1, 1], N_ROWS),
    "centred scale": lambda rng: rng.choice([-2, -1, 1, 2], N_ROWS),
    "rounded normal": lambda rng: rng.normal(4, 2, N_ROWS).round(),
}


def planted(column, codes, *, seed=0, repeats=8):
    rng = np.random.default_rng(seed)
    values = COLUMNS[column](rng).astype(float)
    values[rng.choice(N_ROWS, repeats * len(codes), replace=False)] = np.repeat(codes, repeats)
    return values


def codes_in(*frames):
    search = CodeSearch()
    for frame in frames:
        search.add(pd.DataFrame(frame))
    return search.codes()


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("temperature", [-200]),
        ("temperature", [-32768, 500]),
        ("temperature", [9.96921e36]),
        ("temperature", [-99.99]),
        ("age", [-1]),
        ("age", [255]),
        ("age", [-9, -8, -7, -1, 997, 998]),
        ("income", [-3]),
        ("scale", [97, 98, 99]),
        ("scale", [8, 9]),
        ("scale", [-1]),
        ("yes or no", [7, 9]),
        ("visits", [-1]),
        ("visits", [-4]),
    ],
)
def test_planted_codes_are_found(column, codes):
    for seed in range(5):
        assert codes_in({"x": planted(column, codes, seed=seed)}) == {"x": codes}


@pytest.mark.parametrize("code", [-9, -99.9, 777, 888, 999.9, 9998, 99999999])
def test_digits_that_fill_a_field_need_no_repeats(code):
    assert codes_in({"x": planted("age", [code], repeats=1)}) == {"x": [code]}


@pytest.mark.parametrize("column", COLUMNS)
def test_false_alarms_are_rare(column):
    assert sum(bool(codes_in({"x": planted(column, [], seed=seed)})) for seed in range(50)) <= 1


def test_a_lone_outlier_is_a_code_only_if_another_column_has_it():
    lone = planted("temperature", [-200], repeats=1)
    assert codes_in({"x": lone}) == {}
    assert codes_in({"x": lone, "y": planted("age", [-200])}) == {"x": [-200], "y": [-200]}


def test_blocks_give_the_answer_of_the_whole_column():
    values = np.random.default_rng(0).normal(size=9000)
    values[[10, 4000, 8000]] = 70
    blocks = [{"x": block} for block in np.split(values, 3)]
    assert codes_in(*blocks) == codes_in({"x": values}) == {"x": [70]}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_warning_gives_flags_that_work(tmp_path, suffix):
    path = tmp_path / f"table.{suffix}"
    rc.write_table(pd.DataFrame({"x": planted("temperature", [-200, 999.9]).astype(np.float32)}), path)
    with pytest.warns(rc.TableWarning, match="'x' holds -200 and 999.9") as caught:
        rc.read_table(path)
    flags = [part.split("'")[1] for part in str(caught[0].message).split("--na ")[1:]]
    table = rc.read_table(path, na=flags)
    assert table["x"].isna().sum() == 16
    assert table.attrs["notes"] == []


def test_long_identifiers_do_not_seem_to_repeat():
    assert codes_in({"x": np.concatenate([np.arange(50), 2**60 + np.arange(50)])}) == {}
