"""The real data sets, read from a folder of gzipped CSV files whose last column is the target."""

import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

_CLASSIFICATION = {"adult", "annealing", "avila", "drive", "glass", "lymphography", "magic", "parkinsons", "spambase"}


class Datasets:
    """The data sets in a folder, by name.

    Without a folder, every name gives a small synthetic table, which is enough to exercise a study.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def frame(self, name: str) -> pd.DataFrame:
        """Return a data set as a frame that the caller may change."""
        return _stand_in(name) if self.folder is None else _read(self.folder / f"{name}.csv.gz").copy()

    def has_classes(self, name: str) -> bool:
        """Say whether the data set's target is a class label."""
        return name in _CLASSIFICATION

    def numeric(self, name: str) -> np.ndarray:
        """Return the numeric columns, in the rows where all of them are observed."""
        return self.frame(name).select_dtypes("number").dropna().to_numpy(dtype=float)


@cache
def _read(path: Path) -> pd.DataFrame:
    # "None" is a real category in nhanes.
    return pd.read_csv(path, keep_default_na=False, na_values=[""], low_memory=False)


def _stand_in(name: str) -> pd.DataFrame:
    """Draw a small table from a normal model with three factors, seeded by the data set's name."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    values = rng.normal(size=(240, 3)) @ rng.normal(size=(3, 6)) + 0.5 * rng.normal(size=(240, 6))
    frame = pd.DataFrame(values, columns=[*"abcde", "target"])
    if name in _CLASSIFICATION:
        frame["target"] = (frame["target"] > 0).astype(int)
    return frame


def masked(table: np.ndarray, p: float, seed: int) -> np.ndarray:
    """Return a copy in which each value is missing with probability `p`, completely at random (MCAR)."""
    return np.where(np.random.default_rng(seed).random(table.shape) < p, np.nan, table)


def split(n_rows: int, n_train: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of random training rows, and of the rest. At least a fifth is left for testing."""
    order = np.random.default_rng([seed, 1]).permutation(n_rows)
    n_train = min(n_train, 4 * n_rows // 5)
    return order[:n_train], order[n_train:]
