"""Missingness mechanisms. Each takes an array or a frame and a rate, and returns an incomplete copy of its type."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from rifle_cvx._utils.checks import Array, check_count, check_number
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx.preprocessing.frames import Frame, TableLike, as_pandas, numeric_table, with_missing_cells
from rifle_cvx.preprocessing.scaler import ColumnScaler

# The probit intercept is solved on about this many cells at most, which trades the rate's accuracy against time.
_MAX_CALIBRATION_CELLS = 1_000_000
# Beyond this distance from 0, Φ is exactly 0 or 1 in floating point.
_PROBIT_SATURATION = 40


def mcar(X: TableLike, rate: float, random_state: Seed = 0) -> "Frame | np.ndarray":
    """Remove each cell with probability `rate`, so that values are missing completely at random (MCAR).

    Parameters
    ----------
    X : array or data frame
        The table.
    rate : float
        The probability of removal, below 1.
    random_state : int, Generator or None, default 0
        The seed.

    Returns
    -------
    array or data frame
        An incomplete copy of X.

    Examples
    --------
    >>> import numpy as np
    >>> from rifle_cvx import diagnostics as dx
    >>> print(np.isnan(dx.mcar(np.ones((2000, 5)), 0.3)).mean().round(1))
    0.3
    """
    uniforms = missingness_stream(random_state, "mcar").random(table_shape(X))
    return with_missing_cells(X, uniforms < checked_rate(rate))


def mar(
    X: TableLike, rate: float, random_state: Seed = 0, *, drivers: int = 1, strength: float = 1.0
) -> "Frame | np.ndarray":
    """Remove cells according to columns that stay complete, so that values are missing at random (MAR).

    A cell is removed with probability Φ(strength·z + b), where z is the standardised sum of the first `drivers`
    columns, and b is solved to give `rate`.

    Parameters
    ----------
    X : array or data frame
        The table.
    rate : float
        The expected share of the other columns' cells that are removed.
    random_state : int, Generator or None, default 0
        The seed.
    drivers : int, default 1
        The number of leading columns that stay complete and determine the missingness.
    strength : float, default 1.0
        The slope of the probit model.

    Returns
    -------
    array or data frame
        An incomplete copy of X.
    """
    n, d = table_shape(X)
    if check_count("drivers", drivers) >= d:
        raise ValueError(f"drivers={drivers} leaves none of the {d} columns to mask")
    driving_columns = standardised(pd.DataFrame(as_pandas(X)).iloc[:, :drivers])
    driver = standardised(driving_columns.sum(axis=1, keepdims=True))
    removed = missingness_stream(random_state, "mar").random((n, d)) < _probit_probabilities(strength * driver, rate)
    return with_missing_cells(X, removed & (np.arange(d) >= drivers))


def mnar(X: TableLike, rate: float, random_state: Seed = 0, *, strength: float = 1.0) -> "Frame | np.ndarray":
    """Remove extreme values most often, so that they are missing not at random (MNAR), as in the paper.

    A cell with z-score z is removed with probability Φ(strength·|z| + b), where b is solved to give `rate`.

    Parameters
    ----------
    X : array or data frame
        A table of numbers.
    rate : float
        The expected share of cells that are removed.
    random_state : int, Generator or None, default 0
        The seed.
    strength : float, default 1.0
        The slope of the probit model.

    Returns
    -------
    array or data frame
        An incomplete copy of X.
    """
    probabilities = _probit_probabilities(strength * np.abs(standardised(X)), rate)
    return with_missing_cells(X, missingness_stream(random_state, "mnar").random(probabilities.shape) < probabilities)


def merged_studies(X: TableLike, rate: float, random_state: Seed = 0, *, studies: int = 3) -> "Frame | np.ndarray":
    """Split the rows into equal blocks that each lack some columns, as when studies are merged.

    Parameters
    ----------
    X : array or data frame
        The table.
    rate : float
        The share of the columns that each study lacks. Every column is in some study.
    random_state : int, Generator or None, default 0
        The seed.
    studies : int, default 3
        The number of blocks.

    Returns
    -------
    array or data frame
        An incomplete copy of X.
    """
    n, d = table_shape(X)
    lacking = round(checked_rate(rate) * d)
    if rate and not lacking:
        raise ValueError(f"rate={rate} of {d} columns rounds to none; a study lacks whole columns")
    if lacking * check_count("studies", studies, least=2) > d * (studies - 1):
        raise ValueError(f"with {studies} studies, rate={rate} would leave some column in none of them")
    positions = missingness_stream(random_state, "merged studies").permutation(d)
    study_of_row = np.arange(n) * studies // n
    # Each study lacks the next `lacking` of the shuffled columns, wrapping around at the end.
    return with_missing_cells(X, (positions - lacking * study_of_row[:, None]) % d < lacking)


def missingness_stream(seed: Seed, mechanism: str) -> np.random.Generator:
    """Return the random stream of one mechanism."""
    # None takes fresh entropy: forked processes share NumPy's global state, and would all remove the same cells.
    return np.random.default_rng() if seed is None else private_stream(seed, mechanism)


def table_shape(X: TableLike) -> tuple[int, int]:
    """Return the numbers of rows and columns, refusing anything but a table."""
    shape = np.shape(as_pandas(X))
    if len(shape) != 2:
        raise ValueError(f"X must be a table with rows and columns; got shape {shape}")
    return shape[0], shape[1]


def checked_rate(rate: float) -> float:
    """Refuse a rate outside [0, 1)."""
    if check_number("rate", rate) >= 1:
        raise ValueError(f"rate must be below 1, as 0.3 is for 30%; got {rate!r}")
    return rate


def standardised(X: TableLike) -> Array:
    """Return each column's z-scores, with 0 for missing values."""
    table = numeric_table("X", X)[0]
    return np.nan_to_num(ColumnScaler.of(table).standardise(table))


def _probit_probabilities(scores: Array, rate: float) -> Array:
    """Return Φ(scores + b), with the intercept b that makes their mean equal to `rate`."""
    if checked_rate(rate) == 0:
        return np.zeros_like(scores)
    bracket = np.abs(scores).max() + _PROBIT_SATURATION
    subsample = scores[:: 1 + scores.size // _MAX_CALIBRATION_CELLS]
    intercept = brentq(lambda shift: ndtr(subsample + shift).mean() - rate, -bracket, bracket, xtol=1e-8)
    return ndtr(scores + intercept)
