"""Other imputers, each as a function from a table with gaps to a filled one. All get standardised columns."""

import importlib.util
import resource
import shutil
import signal
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import KNNImputer

from rifle_cvx.simulation.comparison import IterativeImputer

Filler = Callable[[np.ndarray, int], np.ndarray]

# Trying every column at each split takes 25 minutes a run on spambase, so wide tables use R's default, √d.
_FOREST_ALL_COLUMNS_UP_TO = 50
_R_SECONDS = 60
_R_CALLS = {
    "mice": "Reduce(`+`, mice::complete(mice::mice(x, m = 5, printFlag = FALSE), 'all')) / 5",
    "Amelia": "Reduce(`+`, Amelia::amelia(x, m = 5, p2s = 0, empri = 0.01 * nrow(x))$imputations) / 5",
}
_too_large: dict[str, list[tuple[int, ...]]] = {package: [] for package in _R_CALLS}


class PeerFailure(Exception):
    """A peer gave no answer on this table."""


def _mean(table: np.ndarray, seed: int) -> np.ndarray:
    return np.nan_to_num(table)


def _knn(table: np.ndarray, seed: int) -> np.ndarray:
    return KNNImputer(n_neighbors=10).fit_transform(table)


def _iterative(table: np.ndarray, seed: int) -> np.ndarray:
    return IterativeImputer(random_state=seed).fit_transform(table)


def _missforest(table: np.ndarray, seed: int) -> np.ndarray:
    columns = 1.0 if table.shape[1] <= _FOREST_ALL_COLUMNS_UP_TO else "sqrt"
    forest = RandomForestRegressor(100, max_features=columns, random_state=seed, n_jobs=-1)
    return IterativeImputer(forest, max_iter=4, random_state=seed).fit_transform(table)


def _miceforest(table: np.ndarray, seed: int) -> np.ndarray:
    """Without mean matching, which draws from the data and so has about √2 times the error."""
    import miceforest

    frame = pd.DataFrame(table).add_prefix("x")
    kernel = miceforest.ImputationKernel(
        frame, mean_match_candidates=0, save_all_iterations_data=False, random_state=seed
    )
    kernel.mice(4)
    return kernel.complete_data().to_numpy()


def _limit() -> None:
    """CPU time, so that other work on the machine does not decide which peers finish."""
    resource.setrlimit(resource.RLIMIT_CPU, (_R_SECONDS, _R_SECONDS))


def _in_r(package: str, table: np.ndarray, seed: int) -> np.ndarray:
    """The mean of five draws."""
    if any(len(table) >= rows and table.shape[1] >= 0.9 * columns for rows, columns in _too_large[package]):
        raise PeerFailure(f"over {_R_SECONDS} s on a table of about this size or less")
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(table).add_prefix("x").to_csv(Path(folder, "in.csv"), index=False, na_rep="NA")
        script = (
            f"set.seed({seed}); x <- read.csv('in.csv'); write.csv({_R_CALLS[package]}, 'out.csv', row.names = FALSE)"
        )
        try:
            subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, check=True, preexec_fn=_limit)
            filled = pd.read_csv(Path(folder, "out.csv")).to_numpy(dtype=float)
        except subprocess.CalledProcessError as error:
            if error.returncode != -signal.SIGKILL:
                raise PeerFailure("error") from None
            _too_large[package].append(table.shape)
            raise PeerFailure(f"over {_R_SECONDS} s") from None
        except pd.errors.EmptyDataError:
            raise PeerFailure("error") from None
    if filled.shape != table.shape:
        raise PeerFailure("error")
    # Both leave some cells empty: mice in columns it finds collinear, Amelia in empty rows.
    return np.nan_to_num(filled)


_FILLERS: dict[str, Filler] = {
    "mean": _mean,
    "knn": _knn,
    "iterative": _iterative,
    "missforest": _missforest,
    "miceforest": _miceforest,
    "mice": partial(_in_r, "mice"),
    "amelia": partial(_in_r, "Amelia"),
}


@cache
def is_installed(peer: str) -> bool:
    if peer == "miceforest":
        return importlib.util.find_spec("miceforest") is not None
    if peer in ("mice", "amelia"):
        command = ["Rscript", "-e", f"library({'Amelia' if peer == 'amelia' else peer})"]
        return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0
    return True


def fill(peer: str, table: np.ndarray, seed: int) -> np.ndarray:
    """The table filled by a peer. Columns with no spread are filled with their value, or with 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mean, scale = np.nan_to_num(np.nanmean(table, axis=0)), np.nanstd(table, axis=0)
        varies = scale > 1e-12 * np.abs(mean)
        filled = np.tile(mean, (len(table), 1))
        try:
            filled[:, varies] += scale[varies] * _FILLERS[peer]((table - mean)[:, varies] / scale[varies], seed)
        except np.linalg.LinAlgError as error:
            raise PeerFailure(str(error)) from None
    return np.where(np.isnan(table), filled, table)
