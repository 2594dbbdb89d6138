"""Arrow's reading and writing, against the csv module and the cell-by-cell parser."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.io.tables import column_kinds as guesses
from rifle_cvx.io.tables import delimited, grid, profile, source
from rifle_cvx.io.tables.cells.plain import plain_numbers
from rifle_cvx.io.tables.cells.texts import texts_of
from rifle_cvx.io.tables.numbers import parse_number

pytestmark = pytest.mark.slow

COLUMNS = [
    lambda rng: repr(rng.normal() * 10.0 ** rng.integers(-8, 20)),
    lambda rng: f"{rng.uniform(1, 900):.3f}",
    lambda rng: f"{rng.normal():.2f}",
    lambda rng: str(rng.integers(-50, 50)),
    lambda rng: f"{rng.integers(200):03}",
    lambda rng: str(rng.integers(10**17)),
    lambda rng: str(rng.choice(["red", "sea green", "blå", "TRUE", '"a, b; c"', '"say ""hi"""'])),
]
ODD_CELLS = [
    "NA",
    ".",
    "-",
    "none",
    "-999",
    " 7",
    "+3",
    "1e5",
    "inf",
    "1,234",
    "1.234",
    "5 kg",
    "#DIV/0!",
    "=1+1",
    "-1-2",
]
ODD_CELLS += ['"two\nlines"', '"open', ' "spaced"', '" inner"', 'a"b', '"a"b"c"', '""', "\t", "\0", "\ufeff1", "1\x1a"]


def random_file(seed):
    rng = np.random.default_rng(seed)
    sep, newline = rng.choice([",", ";", "\t", ", "]), rng.choice(["\n", "\n", "\r\n", "\r"])
    makers, gap = rng.choice(COLUMNS, rng.integers(1, 5)), rng.choice(["", "NA", "."])
    mark = rng.choice([".", ","]) if sep == ";" else "."
    rows = [[gap if rng.random() < 0.1 else make(rng).replace(".", mark) for make in makers] for _ in range(90)]
    for _ in range(rng.integers(4)):
        rows[rng.integers(90)][rng.integers(len(makers))] = ODD_CELLS[rng.integers(len(ODD_CELLS))]
    ending = sep * (rng.random() < 0.15)
    lines = [sep.join(f"c{j}" for j in range(len(makers))), *(sep.join(row) + ending for row in rows)]
    for extra in ("", sep * (len(makers) - 1), "1" + sep * len(makers) + "1"):
        if rng.random() < (0.05 if "1" in extra else 0.2):
            lines.insert(rng.integers(1, len(lines)), extra)
    lines += [sep.join(["Total"] * len(makers)), "", "Source: a survey"][: rng.choice([0, 0, 0, 1, 3])]
    options = [{}, {}, {"na": "-999"}, {"decimal": mark}, {"skip": 40}, {"footer": 2}][rng.integers(6)]
    return (newline.join(lines) + newline * (rng.random() < 0.8)).encode(), options


def outcome(content, options):
    with warnings.catch_warnings(action="ignore"):
        try:
            frame = rc.read_table(io.BytesIO(content), **options)
        except rc.TableError as error:
            return pd.DataFrame(), str(error)
    return frame, frame.attrs["notes"]


def test_both_paths_give_the_same_table_and_notes(monkeypatch):
    regular, was_quick, n_tables = delimited._regular_columns, [], 0

    def counted(*arguments):
        was_quick.append((found := regular(*arguments)) is not None)
        return found

    for seed in range(120):
        content, options = random_file(seed)
        monkeypatch.setattr(grid, "BLOCK_CELLS", [60, 10_000][seed % 2])
        monkeypatch.setattr(grid, "_WIDE_BLOCK_GROWTH", 1)
        with monkeypatch.context() as careful:
            for module, name in (
                (delimited, "_regular_columns"),
                (profile, "plain_numbers"),
                (guesses, "plain_numbers"),
            ):
                careful.setattr(module, name, lambda *_: None)
            expected, expected_notes = outcome(content, options)
        with monkeypatch.context() as quick:
            quick.setattr(delimited, "_regular_columns", counted)
            quick.setattr(source, "_FIRST_CHUNK", 20)
            quick.setattr(source, "_LARGEST_CHUNK", [30, 300, 3000][seed % 3])
            found, notes = outcome(content, options)
        assert notes == expected_notes, seed
        pd.testing.assert_frame_equal(found, expected, check_exact=True, obj=f"seed {seed}")
        n_tables += not found.empty
    assert 60 < n_tables < 115 and 0.6 < np.mean(was_quick) < 0.98


@pytest.mark.parametrize("sep", ",;")
def test_a_run_that_arrow_takes_is_split_as_the_csv_module_splits_it(sep):
    rng, n_taken = np.random.default_rng(0), 0
    for _ in range(4000):
        chunk = "".join(rng.choice([*'a" \r', sep, sep, "\n"], rng.integers(1, 9))) + "\n"
        expected = list(csv.reader(io.StringIO(chunk, newline=""), delimiter=sep, skipinitialspace=True))
        if columns := delimited._regular_columns(chunk, sep, max(1, len(expected[0]))):
            n_taken += 1
            assert [list(row) for row in zip(*(each.to_pylist() for each in columns), strict=True)] == expected, chunk
    assert n_taken > 400


def test_a_plain_number_is_one_that_the_careful_parser_reads_the_same():
    rng, n_taken = np.random.default_rng(0), 0
    for _ in range(3000):
        cell = "".join(rng.choice([*"0019..,eE+-x_ d"], rng.integers(1, 6)))
        if (plain := plain_numbers(texts_of([cell]), ".,")) is not None and len(plain.observed_rows):
            n_taken += 1
            assert plain.values[0] == getattr(parse_number(cell), "comma" if plain.mark == "," else "dot"), cell
    assert n_taken > 200


def test_floats_are_written_as_python_writes_them_and_read_back_exactly(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-12, 22, 20_000)
    values = np.concatenate([values, values.round(2), [0.0, -0.0, 1e-4, 1e9, 5e-324, 1.7976931348623157e308]])
    rc.write_table(pd.DataFrame({"x": values}), tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text().split()[1:] == list(map(repr, values.tolist()))
    np.testing.assert_array_equal(rc.read_table(tmp_path / "x.csv")["x"], values)
