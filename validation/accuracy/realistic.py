"""Tables as users have them: mixed types, thousands of rows, and gaps in new rows too."""

import numpy as np
import pandas as pd

from validation.harness.datasets import Datasets

DATA = ("adult", "nhanes", "abalone", "housing", "magic", "avila", "annealing", "superconductivity")
_MOST_ROWS = 4000


def sampled(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """At most 4,000 rows, in random order, with text as categories."""
    rows = table.iloc[np.random.default_rng([seed, 1]).permutation(len(table))[:_MOST_ROWS]].reset_index(drop=True)
    return rows.astype(dict.fromkeys(rows.columns.difference(rows.select_dtypes("number").columns), "category"))


def whole_table(datasets: Datasets, data: str, seed: int) -> pd.DataFrame:
    return sampled(datasets.frame(data), seed)


def with_gaps(table: pd.DataFrame, p: float, seed: int, *, carry_news: bool = False) -> pd.DataFrame:
    """Gaps that `carry_news` fall more often on a numeric column's large values."""
    chance = pd.DataFrame(p, table.index, table.columns)
    if carry_news:
        numbers = table.select_dtypes("number")
        chance[numbers.columns] = 0.75 * numbers.rank(pct=True) ** 2
    return table.mask(np.random.default_rng(seed).random(table.shape) < chance)


def as_codes(table: pd.DataFrame) -> np.ndarray:
    """Each level as a number, for the forests, which take nothing else."""
    codes = {name: column.cat.codes.where(column.notna()) for name, column in table.select_dtypes("category").items()}
    return table.assign(**codes).to_numpy(dtype=float)
