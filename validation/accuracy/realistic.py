"""Tables for the realistic studies: mixed types, thousands of rows, and missing values in test rows too."""

import numpy as np
import pandas as pd

DATA = ("adult", "nhanes", "abalone", "housing", "magic", "avila", "annealing", "superconductivity")
# More rows would steady the comparisons, but lengthen every forest's fit.
_MAX_ROWS = 4000


def sample_rows(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Return at most `_MAX_ROWS` rows in random order, with text columns made categorical."""
    order = np.random.default_rng([seed, 1]).permutation(len(table))
    rows = table.iloc[order[:_MAX_ROWS]].reset_index(drop=True)
    text_columns = rows.columns.difference(rows.select_dtypes("number").columns)
    return rows.astype(dict.fromkeys(text_columns, "category"))


def mask_values(table: pd.DataFrame, p: float, seed: int, *, mnar: bool = False) -> pd.DataFrame:
    """Mask each value with probability `p`. With `mnar`, a number is masked with probability 0.75 · percentile²."""
    probability = pd.DataFrame(p, table.index, table.columns)
    if mnar:
        numbers = table.select_dtypes("number")
        probability[numbers.columns] = 0.75 * numbers.rank(pct=True) ** 2
    return table.mask(np.random.default_rng(seed).random(table.shape) < probability)


def as_codes(table: pd.DataFrame) -> np.ndarray:
    """Replace each level by its integer code, since the forests take only numbers."""
    codes = {name: column.cat.codes.where(column.notna()) for name, column in table.select_dtypes("category").items()}
    return table.assign(**codes).to_numpy(dtype=float)
