"""Generated frames of every library: only the gaps change, as judged by the library itself."""

import datetime
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rifle_cvx as rc
from rifle_cvx.preprocessing.frames import as_pandas, with_missing_cells

pytestmark = pytest.mark.slow

QUICK = {"radius": 0.1, "ridge": 0.1, "moments": "pairwise"}
ROWS = 40
GRADES = ["70", "10", "unused", "20"]
DAY = datetime.datetime(2020, 3, 1, 12)
# Each makes a cell from a whole number of 0 to 9.
CELLS = {
    "real": lambda k: k * 0.75 + 0.125,
    "small": lambda k: k * 28 - 126,
    "byte": lambda k: 255 - k,
    "long": lambda k: 2**63 - 1 - 3 * k,
    "unsigned": lambda k: 2**64 - 1 - k * 10**17,
    "huge": lambda k: 2**100 + 1 + k * 2**90,
    "money": lambda k: Decimal(k * 1111).scaleb(-2),
    "precise": lambda k: Decimal(f"{k}2345678901234567890123456.0123456789"),
    "flag": lambda k: k > 4,
    "word": lambda k: ["None", "", "é"][k % 3],
    "grade": lambda k: ["10", "20", "70"][k % 3],
    "code": lambda k: [10, 20, 70][k % 3],
    "bytes": lambda k: bytes([k % 2, 255]),
    "day": lambda k: DAY.date() + datetime.timedelta(k),
    "moment": lambda k: DAY + datetime.timedelta(k),
    "zoned": lambda k: DAY.replace(tzinfo=datetime.UTC) + datetime.timedelta(k),
    "clock": lambda k: datetime.time(k),
    "span": lambda k: datetime.timedelta(k),
    "list": lambda k: [k, 1],
    "record": lambda k: {"k": k},
    "map": lambda k: [("k", k)],
    "uuid": lambda k: uuid.UUID(int=k),
    "nothing": lambda k: None,
}
UNFILLED = {"day", "moment", "zoned", "clock", "span", "list", "record", "map", "uuid", "nothing"}
LEVELS = {"flag", "word", "grade", "code", "bytes"}
ARROW = [
    *[("real", kind) for kind in (pa.float64(), pa.float32())],
    *[("small", pa.int8()), ("byte", pa.uint8()), ("long", pa.int64()), ("unsigned", pa.uint64())],
    *[("money", pa.decimal128(4, 2)), ("precise", pa.decimal128(38, 10)), ("precise", pa.decimal256(50, 12))],
    *[("flag", pa.bool_()), ("word", pa.string()), ("word", pa.large_string()), ("bytes", pa.binary())],
    *[("grade", pa.dictionary(pa.int8(), pa.string(), True)), ("code", pa.dictionary(pa.int32(), pa.int64()))],
    *[("day", pa.date32()), ("day", pa.date64()), ("moment", pa.timestamp("s")), ("clock", pa.time64("ns"))],
    *[("zoned", pa.timestamp("ns", "Europe/Oslo")), ("span", pa.duration("ms")), ("nothing", pa.null())],
    *[("list", pa.list_(pa.int8())), ("list", pa.list_(pa.int64(), 2)), ("record", pa.struct([("k", pa.int64())]))],
    ("map", pa.map_(pa.string(), pa.int64())),
]
if int(pa.__version__.split(".")[0]) >= 21:
    ARROW += [("real", pa.float16()), ("word", pa.string_view()), ("money", pa.decimal32(4, 2))]
POLARS = [
    *[("real", pl.Float64), ("real", pl.Float32), ("small", pl.Int8), ("byte", pl.UInt8), ("long", pl.Int64)],
    *[("unsigned", pl.UInt64), ("huge", pl.Int128), ("money", pl.Decimal(4, 2)), ("precise", pl.Decimal(38, 10))],
    *[("flag", pl.Boolean), ("word", pl.String), ("grade", pl.Enum(GRADES)), ("grade", pl.Categorical)],
    *[("bytes", pl.Binary), ("day", pl.Date), ("moment", pl.Datetime("ms")), ("clock", pl.Time)],
    *[("zoned", pl.Datetime("ns", "UTC")), ("span", pl.Duration), ("nothing", pl.Null), ("uuid", pl.Object)],
    *[("list", pl.List(pl.Int8)), ("list", pl.Array(pl.Int64, 2)), ("record", pl.Struct({"k": pl.Int64}))],
]
NUMPY = [
    *[("real", kind) for kind in ("float64", "float32", "float16", object, "Sparse[float64]")],
    *[(name, object) for name in CELLS if name not in ("code", "grade")],
    *[("grade", pd.CategoricalDtype(GRADES, ordered=True)), ("code", "category")],
    *[("moment", "datetime64[s]"), ("zoned", "datetime64[ns, UTC]"), ("span", "timedelta64[ms]"), ("day", "period[D]")],
]
NULLABLE = [
    *[("real", "Float64"), ("real", "Float32"), ("small", "Int8"), ("byte", "UInt8"), ("long", "Int64")],
    *[("unsigned", "UInt64"), ("flag", "boolean"), ("word", "string[python]"), ("word", "string[pyarrow]")],
]
TYPES = {"numpy": NUMPY, "nullable": NULLABLE, "polars": POLARS} | dict.fromkeys(["backed", "arrow", "batch"], ARROW)


def arrow_column(cells, kind):
    if kind == pa.dictionary(pa.int8(), pa.string(), True):
        codes = pa.array([None if cell is None else GRADES.index(cell) for cell in cells], pa.int8())
        return pa.chunked_array([pa.DictionaryArray.from_arrays(codes, GRADES, ordered=True)])
    return pa.chunked_array([pa.array(part, kind) for part in (cells[:7], [], cells[7:])])


def generated(library, seed, rate):
    """A frame of some of the library's types, and the name in CELLS of each column. Seed 0 has them all."""
    rng, types = np.random.default_rng(seed), TYPES[library]
    chosen = [types[j] for j in rng.permutation(len(types))[: rng.integers(1, 9) if seed else None]]
    columns, common = {}, rng.integers(7, size=ROWS)
    for j, (name, kind) in enumerate(chosen):
        cells = [CELLS[name](k) for k in (common + rng.integers(4, size=ROWS)).tolist()]
        for row in np.flatnonzero(rng.random(ROWS) < rate):
            cells[row] = np.nan if name == "real" and row % 2 else None
        if library == "polars":
            columns[f"{name} {j}"] = pl.Series(cells, dtype=kind)
        elif types is ARROW:
            columns[f"{name} {j}"] = arrow_column(cells, kind)
        else:
            columns[f"{name} {j}"] = pd.Series(cells, dtype=kind)
    if library == "polars":
        return pl.DataFrame(columns)
    if library in ("arrow", "batch"):
        fields = [pa.field(name, column.type, metadata={"unit": name}) for name, column in columns.items()]
        table = pa.table(columns, pa.schema(fields, {"source": "a test"}))
        table = pa.concat_tables([table[:13], table[13:]])
        return table if library == "arrow" else table.combine_chunks().to_batches()[0]
    if library == "backed":
        columns = {name: pd.arrays.ArrowExtensionArray(column) for name, column in columns.items()}
    frame = pd.DataFrame(columns).set_axis(pd.Index(rng.integers(9, size=ROWS), name="ward")).rename_axis(columns="c")
    frame.attrs["source"] = "a test"
    return frame


def cells_of(frame):
    if isinstance(frame, pd.DataFrame):
        cells = {name: column.tolist() for name, column in frame.items()}
    else:
        cells = frame.to_dict(as_series=False) if isinstance(frame, pl.DataFrame) else frame.to_pydict()
    return {
        name: [None if cell is pd.NA or cell != cell else cell for cell in column] for name, column in cells.items()
    }


def assert_same_form(found, given):
    assert type(found) is type(given) and found is not given
    if isinstance(given, pd.DataFrame):
        pd.testing.assert_index_equal(found.index, given.index)
        pd.testing.assert_index_equal(found.columns, given.columns)
        assert list(map(repr, found.dtypes)) == list(map(repr, given.dtypes)) and found.attrs == given.attrs
    elif isinstance(given, pl.DataFrame):
        assert found.schema == given.schema
    else:
        found.validate(full=True)
        assert found.schema.equals(given.schema, check_metadata=True)
        for name, column in zip(found.schema.names, pa.table(found).columns, strict=True):
            assert not name.startswith("grade") or column.chunk(0).dictionary.to_pylist() == GRADES


@pytest.mark.filterwarnings("ignore:40 rows are too few")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("library", TYPES)
def test_only_the_gaps_change(library, seed):
    given = generated(library, seed, 0.25)
    before = cells_of(given)
    imputed, (drawn,) = rc.RobustImputer(**QUICK).fit_transform(given), rc.multiple_impute(given, 1)
    for filled in (imputed, drawn):
        assert_same_form(filled, given)
        assert cells_of(given) == before
        for name, cells in cells_of(filled).items():
            seen, kind = [cell for cell in before[name] if cell is not None], name.split()[0]
            assert [new for new, old in zip(cells, before[name], strict=True) if old is not None] == seen, name
            fills = [new for new, old in zip(cells, before[name], strict=True) if old is None]
            if kind in UNFILLED:
                assert fills == [None] * len(fills), name
            else:
                assert set(map(type, fills)) == {type(seen[0])}, name
                assert kind not in LEVELS or set(fills) <= set(seen), name
                # Random draws may pass the observed range.
                assert filled is drawn or min(seen) <= min(fills) <= max(fills) <= max(seen), name
            assert kind != "money" or {fill.as_tuple().exponent for fill in fills} == {-2}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("library", TYPES)
def test_a_frame_with_no_gap_comes_back_equal(library, seed):
    given = generated(library, seed, 0)
    filled = rc.RobustImputer(**QUICK).fit_transform(given)
    assert_same_form(filled, given)
    assert cells_of(filled) == cells_of(given)


@pytest.mark.parametrize("library", TYPES)
def test_making_gaps_changes_nothing_else(library):
    given = generated(library, 0, 0.1)
    hidden = np.random.default_rng(0).random(given.shape) < 0.3
    found = with_missing_cells(given, hidden)
    assert_same_form(found, given)
    for cells, before, rows in zip(cells_of(found).values(), cells_of(given).values(), hidden.T, strict=True):
        assert cells == [None if gone else cell for cell, gone in zip(before, rows, strict=True)]


def test_making_gaps_rounds_no_identifier():
    found = with_missing_cells(pd.DataFrame({"id": [2**60 + 1, 5], "age": [3, 4]}), np.array([[0, 1], [1, 0]], bool))
    assert found["id"][0] == 2**60 + 1 and found["age"].dtype == float


@pytest.mark.parametrize("library", ["polars", "arrow", "backed"])
def test_reading_rounds_nothing(library):
    given = generated(library, 0, 0.25)
    plain = as_pandas(given)
    assert cells_of(plain) == cells_of(given)
    ordered = [column for _, column in plain.items() if getattr(column.dtype, "ordered", False)]
    assert [list(column.cat.categories) for column in ordered] == [GRADES]


def test_nan_beside_null_in_a_nullable_float():
    column = pd.arrays.FloatingArray(np.array([1.0, np.nan, 0.0, 4.0]), np.array([False, False, True, False]))
    filled = rc.RobustImputer(**QUICK, integers=False).fit_transform(pd.DataFrame({"x": column}))["x"]
    assert filled.dtype == "Float64" and filled.tolist() == [1, 2.5, 2.5, 4]


@pytest.fixture(scope="module")
def fitted():
    x = np.arange(30.0)
    table = pd.DataFrame({"x": x, "twice": 2 * x + 0.5, "size": np.where(x < 15, "small", "big"), "far": x > 15})
    return rc.RobustImputer(radius=0.0, ridge=1e-3, moments="pairwise", bounds=(None, None)).fit(table)


@pytest.mark.parametrize("kind", [pa.null(), pa.float64(), pa.int8(), pa.date32(), pa.list_(pa.int8())], ids=str)
@pytest.mark.parametrize("make", [pa.table, pl.from_arrow, lambda t: t.to_pandas(types_mapper=pd.ArrowDtype)])
def test_an_empty_column_takes_the_type_that_its_fills_need(fitted, make, kind):
    empty = pa.nulls(2, kind)
    cells = cells_of(fitted.transform(make(pa.table({"x": [2.0, 28.0], "twice": empty, "size": empty, "far": empty}))))
    assert cells["size"] == ["small", "big"] and list(map(repr, cells["far"])) == ["False", "True"]
    assert cells["twice"] == pytest.approx([4.5, 56.5], abs=1)


def test_a_category_that_new_rows_lack_follows_their_own(fitted):
    rows = pl.DataFrame({"x": [2.0, 28.0], "twice": [4.5, 56.5], "size": ["small", None], "far": [False, True]})
    rows = rows.cast({"size": pl.Enum(["tiny", "small"])})
    assert fitted.transform(rows)["size"].dtype == pl.Enum(["tiny", "small", "big"])
    column = fitted.transform(rows.to_arrow())["size"].chunk(0)
    assert column.to_pylist() == ["small", "big"] and column.dictionary.to_pylist() == ["tiny", "small", "big"]


def test_fills_fit_a_decimals_digits_and_bounds(fitted):
    rows = {"x": [4.0, 29.0], "twice": pa.array([None, None], pa.decimal128(2, 1)), "size": ["small", "big"]}
    assert fitted.transform(pa.table(rows | {"far": [False, True]}))["twice"][1].as_py() == Decimal("9.9")
    table = pd.DataFrame({"x": [Decimal("1.0"), Decimal("1.1"), None]})
    assert rc.RobustImputer(bounds=(1.21, 2)).fit_transform(table)["x"][2] == Decimal("1.3")


def test_a_type_that_cannot_hold_the_fills_is_named(fitted):
    rows = pl.DataFrame({"x": [2.0, 28.0], "twice": [4.5, 56.5], "size": [1, None], "far": [False, True]})
    with (
        pytest.raises(ValueError, match="column 'size' cannot hold the imputed values 'big'"),
        pytest.warns(match="new levels"),
    ):
        fitted.transform(rows)


def test_columns_of_no_use_are_reported_and_stray_objects_refused():
    table = pd.DataFrame({"x": [1.0, None, 3.0], "tags": [["a"], None, []]})
    assert "hold lists, records or other objects: 'tags'" in " ".join(rc.RobustImputer().fit(table).notes_)
    with pytest.raises(TypeError, match="column 'tags' holds a list"):
        rc.RobustImputer().fit(table.assign(tags=[1, 2, [3]]))


def test_a_date_beyond_pythons_passes_through():
    given = pl.DataFrame({"x": [1.0, None, 3.0], "until": pl.Series([1, None, 5_000_000]).cast(pl.Date)})
    assert rc.RobustImputer(**QUICK).fit_transform(given).equals(given.with_columns(pl.col("x").fill_null(2.0)))


def test_what_is_not_a_table_is_refused_by_name():
    with pytest.raises(TypeError, match=r"LazyFrame .* collect it first"):
        rc.RobustImputer().fit(pl.LazyFrame({"x": [1.0]}))
    with pytest.raises(ValueError, match="repeated column names: 'x'"):
        rc.RobustImputer().fit(pa.table([[1.0], [2.0]], names=["x", "x"]))
    for empty in (pl.DataFrame(schema={"x": pl.Float64}), pa.schema({"x": pa.int8()}).empty_table(), pl.DataFrame()):
        with pytest.raises(ValueError, match="at least one row"):
            rc.RobustImputer().fit(empty)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(("asked", "kind"), [("pandas", pd.DataFrame), ("polars", pl.DataFrame)])
def test_set_output_converts_by_column(make, asked, kind):
    given = make({"x": [1.5, None, 2.5], "word": ["u", "u", None]})
    filled = rc.RobustImputer(**QUICK).set_output(transform=asked).fit_transform(given)
    assert isinstance(filled, kind) and filled["x"].mean() == 2 and list(filled["word"]) == ["u"] * 3
    assert filled["x"].dtype in (np.dtype(float), pl.Float64)


def test_polars_needs_no_pyarrow():
    program = """
import sys; sys.modules["pyarrow"] = None
import polars as pl, rifle_cvx as rc
given = pl.DataFrame({"x": [1, None, 3], "size": pl.Series(["s", "s", None], dtype=pl.Enum(["s"]))})
assert rc.RobustImputer().fit_transform(given).rows() == [(1, "s"), (2, "s"), (3, "s")]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("style", ["%d %b %Y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y %H:%M", "%b %dth %Y"])
def test_dates_with_named_months_are_not_filled(style):
    days = pd.Series(pd.to_datetime(["2024-01-30", "2023-09-05", None, "2024-05-04"] * 5)).dt.strftime(style)
    frame = pd.DataFrame({"x": np.arange(20.0), "day": days, "wave": ["May 2024", "June 2024", "May 2024", None] * 5})
    filled = rc.RobustImputer(radius=0, components=1).fit_transform(frame)
    assert filled["day"].equals(days) and filled["wave"].notna().all()
