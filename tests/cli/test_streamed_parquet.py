"""Parquet in batches, against the same file held whole."""

from contextlib import contextmanager, nullcontext
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rifle_cvx as rc
from rifle_cvx.cli import inputs
from rifle_cvx.io.tables import grid

pytestmark = pytest.mark.slow

QUICK = "--radius 0 --ridge 0.1 --moments pairwise --components 1"
ROWS = 120
INDEXES = {
    "counted": pd.RangeIndex(ROWS),
    "stepped": pd.RangeIndex(5, 5 + 2 * ROWS, 2),
    "stored": pd.Index([*range(ROWS - 1), 1234]),
    "named": pd.Index([f"r{i}" for i in range(ROWS)], name="key"),
}


def survey():
    """Each column shows its type, its levels or its size only in later rows."""
    rng = np.random.default_rng(0)
    x, late = rng.normal(size=ROWS), np.arange(ROWS) >= 70
    gappy = late & (rng.random(ROWS) < 0.3)
    return pd.DataFrame(
        {
            "x": np.where(rng.random(ROWS) < 0.2, np.nan, x),
            "y": x + rng.normal(size=ROWS),
            "count": pd.Series(np.where(gappy, -9, rng.integers(9, size=ROWS))),
            "word": pd.Series(rng.choice(["a", "b"], ROWS), dtype=object).where(late & ~gappy, None),
            "level": pd.Categorical(np.where(late, rng.choice(["u", "v"], ROWS), "w")),
            "flag": pd.Series(x > 0, dtype=object).where(~gappy, None),
            "price": [
                None if gap else Decimal(f"{value:.2f}") for gap, value in zip(gappy, rng.random(ROWS), strict=True)
            ],
            "serial": np.where(late, 2**60, 0) + np.arange(ROWS),
        }
    )


@contextmanager
def streaming():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inputs, "HELD_BYTES", 10)
        patch.setattr(grid, "BLOCK_CELLS", 200)
        patch.setattr(grid, "_WIDE_BLOCK_GROWTH", 1)
        patch.delattr(pq.ParquetFile, "read")
        yield


WAYS = {"held": nullcontext, "streamed": streaming}


def assert_same(streamed, held):
    pd.testing.assert_frame_equal(rc.read_table(streamed), rc.read_table(held), rtol=1e-9)


@pytest.mark.parametrize(
    ("index", "suffix"),
    [*((each, "parquet") for each in INDEXES), *((each, "csv") for each in INDEXES), ("counted", "feather")],
)
def test_batches_give_the_fills_of_the_whole_file(run, index, suffix):
    survey().set_axis(INDEXES[index]).to_parquet("in.parquet", row_group_size=50)
    command = f"impute in.parquet {QUICK} --na count=-9"
    held = run(f"{command} -o held.{suffix}")
    with streaming():
        streamed = run(f"{command} -o streamed.{suffix}")
    assert "pass 3" in streamed.stderr and "over 15 digits: 'serial'" in streamed.stderr
    assert [line for line in streamed.stderr.splitlines() if line.startswith("note")] == held.stderr.splitlines()
    assert_same(f"streamed.{suffix}", f"held.{suffix}")
    if suffix == "parquet":
        assert pq.read_schema("streamed.parquet").equals(pq.read_schema("in.parquet"), check_metadata=True)


def test_batches_give_the_fit_and_the_predictions_of_the_whole_file(run):
    table = pa.Table.from_pandas(survey()).replace_schema_metadata()
    counts = table["count"].to_numpy()
    pq.write_table(table.set_column(2, "count", pa.array(counts, mask=counts < 0)), "in.parquet", row_group_size=50)
    for name, way in WAYS.items():
        with way():
            run(f"fit in.parquet --target y --radius 0.5 --ridge 0.1 --moments pairwise -o {name}.rifle")
            run(f"predict {name}.rifle in.parquet --id serial --id word -o {name}.parquet")
    assert_same("streamed.parquet", "held.parquet")


def test_streamed_text_becomes_parquet_with_one_type_for_each_column(run):
    survey().to_csv("in.csv", index=False)
    for name, way in WAYS.items():
        with way():
            run(f"impute in.csv {QUICK} --na count=-9 --ignore word --ignore flag -o {name}.parquet")
    assert pq.ParquetFile("streamed.parquet").num_row_groups > 1
    assert_same("streamed.parquet", "held.parquet")


def test_damage_in_a_late_batch_is_named_and_nothing_is_written(run, tmp_path):
    survey().to_parquet("in.parquet", row_group_size=50)
    start = pq.read_metadata("in.parquet").row_group(2).column(0).data_page_offset
    with open("in.parquet", "r+b") as file:
        file.seek(start)
        file.write(b"\xff" * 40)
    with streaming():
        assert "cannot read in.parquet as Parquet" in run("impute in.parquet -o out.parquet", code=2).stderr
    assert not (tmp_path / "out.parquet").exists()
