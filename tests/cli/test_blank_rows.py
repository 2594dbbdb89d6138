"""Every command takes the same rows for records."""

from pathlib import Path

import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.cli import inputs

QUICK = "--components 1 --no-trees"
RECORDS = [[str(i % 7), "" if i % 6 == 2 else str(i % 5 + i % 7), str(i / 2)] for i in range(30)]


def write(rows, sep=","):
    Path("in.csv").write_text("".join(sep.join(row) + "\n" for row in [["a", "b", "y"], *rows]))


@pytest.fixture(params=["held", "streamed"], autouse=True)
def memory(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(inputs, "HELD_BYTES", 10)


@pytest.mark.parametrize(("sep", "blank"), [(",", ""), (";", '""'), ("\t", " ")])
def test_closing_blank_rows_are_records_in_no_command(run, sep, blank):
    write(RECORDS + [[blank] * 3] * 50, sep)
    assert "Read 30 rows" in run("fit in.csv --target y -o model.rifle").stderr
    assert len(run("predict model.rifle in.csv").stdout.splitlines()) == 1 + 30
    assert len(run(f"impute in.csv {QUICK}").stdout.splitlines()) == 1 + 30


def test_a_blank_row_between_records_stays_blank(run):
    write([*RECORDS[:10], [""] * 3, *RECORDS[10:], [""] * 3])
    result = run(f"impute in.csv {QUICK}")
    lines = result.stdout.splitlines()[1:]
    assert lines.pop(10) == ",,"
    assert [line.split(",")[2] for line in lines] == [record[2] for record in RECORDS]
    assert "Read 30 rows" in result.stderr and "Imputed 5 " in result.stderr
    run(f"impute in.csv {QUICK} -o out.parquet")
    assert pd.read_parquet("out.parquet").notna().sum().tolist() == [30, 30, 30]
    assert len(run("impute in.csv -m 2").stdout.splitlines()) == 1 + 3 * 30


def test_the_rule_of_a_markdown_table_is_copied_and_is_no_record(run):
    write([["---"] * 3, *RECORDS], "|")
    run(f"impute in.csv {QUICK} -o out.csv")
    assert Path("out.csv").read_text().splitlines()[1] == "---|---|---"
    assert rc.read_table("out.csv").notna().sum().tolist() == [30, 30, 30]
