"""Ways to make gaps. Each takes an array or a frame and a rate, and returns a copy of the same kind."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from rifle_cvx._utils.checks import Array, check_count, check_number
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx.preprocessing.frames import Frame, TableLike, as_pandas, numeric_table, with_missing_cells
from rifle_cvx.preprocessing.scaler import ColumnScaler


def mcar(X: TableLike, rate: float, random_state: Seed = 0) -> "Frame | np.ndarray":
    """Missing completely at random: each cell goes with probability `rate`."""
    return with_missing_cells(X, gap_stream(random_state, "mcar").random(table_shape(X)) < checked_rate(rate))


def mar(
    X: TableLike, rate: float, random_state: Seed = 0, *, drivers: int = 1, strength: float = 1.0
) -> "Frame | np.ndarray":
    """Missing at random: the first `drivers` columns stay whole, and the others' cells go with probability
    Φ(strength·z + b), where z is the drivers' standardised sum. b is solved so that `rate` of those go.
    """
    n, d = table_shape(X)
    if check_count("drivers", drivers) >= d:
        raise ValueError(f"drivers={drivers} leaves none of the {d} columns to mask")
    driver = standardised(standardised(pd.DataFrame(as_pandas(X)).iloc[:, :drivers]).sum(axis=1, keepdims=True))
    gaps = gap_stream(random_state, "mar").random((n, d)) < _chances(strength * driver, rate)
    return with_missing_cells(X, gaps & (np.arange(d) >= drivers))


def mnar(X: TableLike, rate: float, random_state: Seed = 0, *, strength: float = 1.0) -> "Frame | np.ndarray":
    """The paper's missing not at random: a cell with z-score z goes with probability Φ(strength·|z| + b),
    so extreme values go most. b is solved so that `rate` of the cells go.
    """
    chances = _chances(strength * np.abs(standardised(X)), rate)
    return with_missing_cells(X, gap_stream(random_state, "mnar").random(chances.shape) < chances)


def merged_studies(X: TableLike, rate: float, random_state: Seed = 0, *, studies: int = 3) -> "Frame | np.ndarray":
    """Equal blocks of rows, each lacking its own `rate` of the columns. Every column is in some study."""
    n, d = table_shape(X)
    lacking = round(checked_rate(rate) * d)
    if rate and not lacking:
        raise ValueError(f"rate={rate} of {d} columns rounds to none; a study lacks whole columns")
    if lacking * check_count("studies", studies, least=2) > d * (studies - 1):
        raise ValueError(f"with {studies} studies, rate={rate} would leave some column in none of them")
    places = gap_stream(random_state, "merged studies").permutation(d)
    return with_missing_cells(X, (places - lacking * (np.arange(n) * studies // n)[:, None]) % d < lacking)


def gap_stream(seed: Seed, mechanism: str) -> np.random.Generator:
    # Forked processes share NumPy's global state, and with it they would all make the same gaps.
    return np.random.default_rng() if seed is None else private_stream(seed, mechanism)


def table_shape(X: TableLike) -> tuple[int, int]:
    shape = np.shape(as_pandas(X))
    if len(shape) != 2:
        raise ValueError(f"X must be a table with rows and columns; got shape {shape}")
    return shape[0], shape[1]


def checked_rate(rate: float) -> float:
    if check_number("rate", rate) >= 1:
        raise ValueError(f"rate must be below 1, as 0.3 is for 30%; got {rate!r}")
    return rate


def standardised(X: TableLike) -> Array:
    table = numeric_table("X", X)[0]
    return np.nan_to_num(ColumnScaler.of(table).standardise(table))


def _chances(scores: Array, rate: float) -> Array:
    if checked_rate(rate) == 0:
        return np.zeros_like(scores)
    reach, some = np.abs(scores).max() + 40, scores[:: 1 + scores.size // 1_000_000]
    return ndtr(scores + brentq(lambda shift: ndtr(some + shift).mean() - rate, -reach, reach, xtol=1e-8))
