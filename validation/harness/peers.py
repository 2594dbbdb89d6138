"""The peers: other libraries' imputers, which the studies compare with. All get standardised columns."""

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

# From an incomplete table and a seed to the imputed table.
PeerImputer = Callable[[np.ndarray, int], np.ndarray]

# Trying every column at each split takes 25 minutes a run on spambase, so wide tables use R's default, √d.
_FOREST_ALL_COLUMNS_UP_TO = 50
# The limit on one run of an R peer. A longer one would finish more tables, but every replication would pay for it.
_R_CPU_SECONDS = 60
_R_CALLS = {
    "mice": "Reduce(`+`, mice::complete(mice::mice(x, m = 5, printFlag = FALSE), 'all')) / 5",
    "Amelia": "Reduce(`+`, Amelia::amelia(x, m = 5, p2s = 0, empri = 0.01 * nrow(x))$imputations) / 5",
}
# The shapes of the tables on which each R package ran out of time. It is not tried again on tables as large.
_timed_out_shapes: dict[str, list[tuple[int, ...]]] = {package: [] for package in _R_CALLS}


class PeerFailure(Exception):
    """A peer gave no answer on this table."""


def _mean(table: np.ndarray, seed: int) -> np.ndarray:
    """Impute each column's mean, which is 0 after standardising."""
    return np.nan_to_num(table)


def _knn(table: np.ndarray, seed: int) -> np.ndarray:
    """Impute the mean of the ten nearest neighbours."""
    return KNNImputer(n_neighbors=10).fit_transform(table)


def _iterative(table: np.ndarray, seed: int) -> np.ndarray:
    """Impute by scikit-learn's chained equations, with its default Bayesian ridge regressions."""
    return IterativeImputer(random_state=seed).fit_transform(table)


def _missforest(table: np.ndarray, seed: int) -> np.ndarray:
    """Impute by missForest: chained equations with random forests."""
    columns = 1.0 if table.shape[1] <= _FOREST_ALL_COLUMNS_UP_TO else "sqrt"
    forest = RandomForestRegressor(100, max_features=columns, random_state=seed, n_jobs=-1)
    return IterativeImputer(forest, max_iter=4, random_state=seed).fit_transform(table)


def _miceforest(table: np.ndarray, seed: int) -> np.ndarray:
    """Impute by chained equations with LightGBM.

    Predictive mean matching is off, since it draws from the data and so has about √2 times the error.
    """
    import miceforest

    frame = pd.DataFrame(table).add_prefix("x")
    kernel = miceforest.ImputationKernel(
        frame, mean_match_candidates=0, save_all_iterations_data=False, random_state=seed
    )
    kernel.mice(4)
    return kernel.complete_data().to_numpy()


def _limit_cpu_time() -> None:
    """Limit CPU time, not wall-clock time, so that other work on the machine does not decide which peers finish."""
    resource.setrlimit(resource.RLIMIT_CPU, (_R_CPU_SECONDS, _R_CPU_SECONDS))


def _impute_in_r(package: str, table: np.ndarray, seed: int) -> np.ndarray:
    """Return the mean of five imputed data sets from an R package."""
    n_rows, n_columns = table.shape
    if any(n_rows >= rows and n_columns >= 0.9 * columns for rows, columns in _timed_out_shapes[package]):
        raise PeerFailure(f"over {_R_CPU_SECONDS} s on a table of about this size or less")
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(table).add_prefix("x").to_csv(Path(folder, "in.csv"), index=False, na_rep="NA")
        script = (
            f"set.seed({seed}); x <- read.csv('in.csv'); write.csv({_R_CALLS[package]}, 'out.csv', row.names = FALSE)"
        )
        try:
            subprocess.run(
                ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True, preexec_fn=_limit_cpu_time
            )
            imputed = pd.read_csv(Path(folder, "out.csv")).to_numpy(dtype=float)
        except subprocess.CalledProcessError as error:
            if error.returncode != -signal.SIGKILL:
                raise PeerFailure("error") from None
            _timed_out_shapes[package].append(table.shape)
            raise PeerFailure(f"over {_R_CPU_SECONDS} s") from None
        except pd.errors.EmptyDataError:
            raise PeerFailure("error") from None
    if imputed.shape != table.shape:
        raise PeerFailure("error")
    # Both leave some values missing: mice in columns it finds collinear, Amelia in empty rows.
    return np.nan_to_num(imputed)


_IMPUTERS: dict[str, PeerImputer] = {
    "mean": _mean,
    "knn": _knn,
    "iterative": _iterative,
    "missforest": _missforest,
    "miceforest": _miceforest,
    "mice": partial(_impute_in_r, "mice"),
    "amelia": partial(_impute_in_r, "Amelia"),
}


@cache
def is_installed(peer: str) -> bool:
    """Say whether a peer can run here."""
    if peer == "miceforest":
        return importlib.util.find_spec("miceforest") is not None
    if peer in ("mice", "amelia"):
        package = "Amelia" if peer == "amelia" else peer
        command = ["Rscript", "-e", f"library({package})"]
        return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0
    return True


def impute(peer: str, table: np.ndarray, seed: int) -> np.ndarray:
    """Impute a table by a peer. A constant column gets its one value, and an empty column gets 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mean = np.nan_to_num(np.nanmean(table, axis=0))
        scale = np.nanstd(table, axis=0)
        varies = scale > 1e-12 * np.abs(mean)
        imputed = np.tile(mean, (len(table), 1))
        standardised = (table - mean)[:, varies] / scale[varies]
        try:
            imputed[:, varies] += scale[varies] * _IMPUTERS[peer](standardised, seed)
        except np.linalg.LinAlgError as error:
            raise PeerFailure(str(error)) from None
    return np.where(np.isnan(table), imputed, table)
