"""A write that runs out of room fails and leaves the old file. A limit on the size of files stands for a full disk."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner

import rifle_cvx as rc
from rifle_cvx.cli import main

resource = pytest.importorskip("resource")

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("abc"))
TABLE.loc[::7, "a"] = np.nan
QUICK = ["--radius", "0", "--ridge", "0.1", "--moments", "pairwise", "--components", "1"]


@contextmanager
def room_for(size):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def assert_fails_and_keeps_the_old_file(write, path, shortfalls):
    write(path)
    size = path.stat().st_size
    path.write_bytes(b"old")
    for shortfall in shortfalls:
        with pytest.raises(OSError, match=f"cannot write .*{path.name}: there is no room"), room_for(size - shortfall):
            write(path)
        assert path.read_bytes() == b"old"
        assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "suffix", ["csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zip", "parquet", "feather", "dta", "sav", "xpt"]
)
def test_a_table(tmp_path, suffix):
    shortfalls = [1, 8, 12, 24, 80, 240, 480, 777]
    assert_fails_and_keeps_the_old_file(lambda path: rc.write_table(TABLE, path), tmp_path / f"t.{suffix}", shortfalls)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", ["xlsx", "zsav", "sav.gz", "xpt.gz", "dta.zip"])
def test_a_compressed_table_whose_size_varies_with_the_time_of_writing(tmp_path, suffix):
    assert_fails_and_keeps_the_old_file(lambda path: rc.write_table(TABLE, path), tmp_path / f"t.{suffix}", [24, 480])


def test_a_model(tmp_path):
    model = rc.RobustImputer(radius=0, ridge=0.1, moments="pairwise", components=1).fit(TABLE)
    assert_fails_and_keeps_the_old_file(model.save, tmp_path / "model.rifle", [1, 22, 1000])


def test_rows_that_were_lost_before_room_was_made_again(tmp_path, monkeypatch):
    write = pyreadstat.write_xport
    monkeypatch.setattr(pyreadstat, "write_xport", lambda frame, path, **options: write(frame[:30], path, **options))
    with pytest.raises(rc.TableError, match="only 30 of 40 rows"):
        rc.write_table(TABLE, tmp_path / "t.xpt")


@pytest.mark.parametrize(("source", "target"), [("sav", "sav"), ("xpt", "xpt"), ("dta", "dta"), ("csv", "xpt")])
def test_the_command_exits_2(tmp_path, source, target):
    output = tmp_path / f"out.{target}"
    rc.write_table(TABLE, tmp_path / f"in.{source}")
    command = ["impute", str(tmp_path / f"in.{source}"), *QUICK, "-o", str(output), "--force"]
    assert CliRunner().invoke(main, command).exit_code == 0
    old = output.read_bytes()
    with room_for(len(old) - 240):
        result = CliRunner().invoke(main, command)
    assert (result.exit_code, output.read_bytes()) == (2, old)
    assert "no room" in result.stderr
