"""Stores that released versions wrote. Each must load and resume; never write them again."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rifle_cvx import diagnostics as dx
from rifle_cvx.simulation.runner.store import VERSION

FOLDERS = sorted(Path(__file__).parent.glob("study-*"))


def design(n, rng, shift):
    return shift + rng.random((n, 2))


def mean(table, replication, seed):
    if replication == 1:
        raise ValueError("no convergence")
    if replication == 2:
        warnings.warn("größer", stacklevel=1)
    return {"mean": (np.nanmean(table), np.nan if replication == 3 else 0.1), "seed": seed}


def study(store, replications):
    methods = {"mean": mean, "zeros": np.nan_to_num}
    options = {"n": 20, "rate": 0.3, "factors": {"shift": {"low": 0, "high": 5}}, "progress": False}
    with pytest.warns(UserWarning, match="fits failed"):
        return dx.simulate(
            design,
            methods,
            truth=lambda shift: {"mean": shift + 0.5, "seed": None},
            replications=replications,
            store=store,
            **options,
        )


def test_there_is_a_store_of_the_current_version():
    assert f"study-{VERSION}" in {folder.name for folder in FOLDERS}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_released_store_loads_and_resumes(folder, tmp_path):
    loaded = dx.Simulation.load(folder / "study.jsonl")
    pd.testing.assert_frame_equal(loaded.table, pd.read_csv(folder / "table.csv"), check_dtype=False)
    assert list(loaded.failures["kind"]) == ["error", "warning", "not finite"] * 2
    resumed = study(shutil.copy(folder / "study.jsonl", tmp_path), 7)
    pd.testing.assert_frame_equal(resumed.estimates, study(None, 7).estimates)
