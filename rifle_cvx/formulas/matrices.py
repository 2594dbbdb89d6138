"""A formula's outcome and design matrix, on the rows of one table that have all its columns."""

from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from rifle_cvx._utils.checks import Indices, Mask
from rifle_cvx.formulas.factors import Factor, FormulaError
from rifle_cvx.formulas.parsed import ParsedFormula

# An extra variable that goes through patsy with the data, to show which rows patsy kept.
_POSITION = "(position of the row)"


class Matrices(NamedTuple):
    """A formula's outcome and design matrix, with the positions in the table of their `rows`."""

    outcome: pd.DataFrame
    design: pd.DataFrame
    rows: Indices


def indicator_columns(frame: pd.DataFrame) -> set[Hashable]:
    """Return the columns that hold only truth values, or 0 and 1."""
    numeric = [(label, column) for label, column in frame.items() if pd.api.types.is_numeric_dtype(column)]
    return {label for label, column in numeric if np.isin(column.dropna().to_numpy(), (0, 1)).all()}


def complete_rows(formula: ParsedFormula, frame: pd.DataFrame) -> Mask:
    """Mark the rows that have every column that the formula reads."""
    return np.asarray(frame.loc[:, frame.columns.isin(formula.columns)].notna().all(axis=1))


def fix_levels(formula: ParsedFormula, frame: pd.DataFrame) -> None:
    """Give each categorical factor its levels in the whole table, even those whose rows lack some other column."""
    for factor in formula.factors:
        if factor.is_column or factor.is_categorical_column:
            rows = np.asarray(frame[factor.columns].notna().all(axis=1))
            factor.levels = factor.info(_plain_columns(frame, factor.columns, rows)).categories


def build_matrices(formula: ParsedFormula, frame: pd.DataFrame, rows: Mask) -> Matrices:
    """Evaluate the formula on some rows, which must be complete. Those in which a term is undefined are left out.

    The other rows are removed first, so that a missing value cannot compare as False, and they cannot move a spline's
    knots or the mean in center(). The formula's factors are changed in place, so it serves only this table afterwards.
    """
    data = _plain_columns(frame, formula.columns, rows)
    data[_POSITION] = np.flatnonzero(rows)
    for factor in formula.factors:
        factor.names = {name: _on_rows(value, frame.index, rows) for name, value in factor.names.items()}
        _avoid_overflow(factor, data)

    sides = [formula.left, formula.right, [patsy.Term([patsy.LookupFactor(_POSITION)])]]
    try:
        designs = patsy.design_matrix_builders(sides, lambda: iter([data]), 0)
        outcome, design, positions = patsy.build_design_matrices(designs, data, return_type="dataframe")
    except patsy.PatsyError as error:
        raise FormulaError(f"cannot use the formula {formula.text!r}: {error.message}") from error
    return Matrices(outcome, design, positions.to_numpy(dtype=np.intp)[:, 0])


def _plain_columns(frame: pd.DataFrame, labels: Sequence[Hashable], rows: Mask) -> dict[Hashable, pd.Series]:
    """Return these rows of the labelled columns, in types that patsy knows."""
    used = frame.loc[:, frame.columns.isin(labels)].copy(deep=False)
    for j in range(used.shape[1]):
        used.isetitem(j, _with_plain_dtype(used.iloc[:, j]))
    return {label: used[label][rows] for label in labels}


def _avoid_overflow(factor: Factor, data: Mapping[Hashable, pd.Series]) -> None:
    """Set `uses_floats` where integers could overflow, unless the factor needs them to index or to name its levels."""
    has_integers = any(np.asarray(data[column]).dtype.kind == "i" for column in factor.columns)
    if not (has_integers and factor.can_overflow):
        return
    factor.uses_floats = True
    try:
        levels = factor.info(data).categories or ()
    except patsy.PatsyError:
        factor.uses_floats = False
    else:
        factor.uses_floats = all(isinstance(level, bool | np.bool_) for level in levels)


def _on_rows(variable: object, index: pd.Index, rows: Mask) -> object:
    """Select the `rows` of a caller's variable that has a value for each row of the table."""
    if rows.all():
        return variable
    if isinstance(variable, pd.Series | pd.DataFrame):
        return variable[rows] if variable.index.equals(index) else variable
    if isinstance(variable, np.ndarray | pd.Categorical) and variable.shape[:1] == rows.shape:
        return variable[rows]
    if isinstance(variable, list) and len(variable) == len(rows):
        return [variable[row] for row in np.flatnonzero(rows)]
    return variable


def _with_plain_dtype(column: pd.Series) -> pd.Series:
    """Convert a column to a NumPy type or a category, which are all that patsy knows.

    patsy would make a level of each number held as an object. Numbers get 64 bits and a sign, so that how a column is
    stored cannot change a term.
    """
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if not isinstance(column.dtype, np.dtype) or column.dtype == object:
        column = _from_objects(column)
    if column.dtype.kind in "iu":
        return column.astype(np.int64 if column.max() <= np.iinfo(np.int64).max else np.float64)
    return column.astype(np.float64) if column.dtype.kind == "f" else column


def _from_objects(column: pd.Series) -> pd.Series:
    """Convert a column of objects, or of an extension type, to numbers if that is what it holds."""
    held = pd.api.types.infer_dtype(column.dropna())
    if held in ("integer", "boolean") and not column.hasnans:
        return column.astype(object).infer_objects()
    cells = column.astype(object).where(column.notna(), np.nan)
    return cells.astype(np.float64) if all(isinstance(cell, Real | Decimal) for cell in cells) else cells
