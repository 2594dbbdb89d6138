"""The error of moments and coefficients as the rows grow."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import DescrStatsW

from rifle_cvx.diagnostics.designs import Design, normal_design
from rifle_cvx.diagnostics.missingness import mcar
from rifle_cvx.diagnostics.study import Row, Study, band, fitted_rates, gappy_sample, listed, replicate, with_intervals
from rifle_cvx.estimators.regressor import RobustRegressor
from rifle_cvx.moments.estimate import estimate_moments
from rifle_cvx.support.checks import Array

_EXPLANATION = """estimate: the root mean squared error over the entries, averaged over the replications.
bias: the same for the mean error. biased_entries: those whose mean error is not 0, by Holm's test at 1%.
A consistent estimate has a slope near −0.5."""


def consistency_study(
    design: Any = None,
    missing: Callable[..., Any] = mcar,
    *,
    n: Any = (250, 1000, 4000, 16000),
    rate: float = 0.4,
    methods: Any = ("pairwise", "em"),
    estimators: Any = None,
    replications: int = 100,
    random_state: int = 0,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Study:
    """Measure the error of each method's second moments, and of each estimator's coefficients, against `n`.

    `estimators` is a regressor that allows NaN and has `coef_` (its last step, for a pipeline), or a dict of
    them by name. None is robust regression on each method, at radius 1 with no ridge. The other arguments
    are as in `coverage_study`.
    """
    design, methods = normal_design() if design is None else Design.of(design), listed("methods", methods)
    if estimators is None:
        estimators = {method: RobustRegressor(moments=method, radius=1.0, ridge=1e-8) for method in methods}
    elif not isinstance(estimators, Mapping):
        estimators = {
            " ".join(repr(each).split()): each
            for each in (estimators if isinstance(estimators, list | tuple) else [estimators])
        }
    trial, settings = (
        partial(_trial, design, missing, rate, methods, estimators),
        [{"n": size} for size in listed("n", n)],
    )
    outcomes = replicate(trial, settings, replications, random_state, n_jobs, client, progress)
    keys = ["measure", "method", "n"]
    biases = pd.DataFrame([_bias(np.array(list(group["errors"]))) for _, group in outcomes.groupby(keys, sort=False)])
    table = with_intervals(outcomes, keys).join(biases).sort_values(keys, ignore_index=True)
    title, rates = (
        f"Consistency with {rate:.0%} missing, over {replications} replications",
        fitted_rates(outcomes, keys[:2], "n"),
    )
    return Study(title, table, outcomes.drop(columns="errors"), _EXPLANATION, _draw, rates)


def _trial(
    design: Design, missing: Any, rate: float, methods: list[str], estimators: Any, rng: Any, n: int
) -> list[Row]:
    table = gappy_sample(design, missing, n, rate, rng)
    upper = np.triu_indices(table.shape[1])
    errors = {
        ("moments", each): (estimate_moments(table, method=each).second - design.second)[upper] for each in methods
    }
    for name, estimator in estimators.items():
        # Other estimators cannot use a row without a target.
        rows = table if isinstance(estimator, RobustRegressor) else table[~np.isnan(table[:, -1])]
        model = clone(estimator).fit(rows[:, :-1], rows[:, -1])
        found = np.ravel(getattr(model[-1] if hasattr(model, "steps") else model, "coef_", []))
        if len(found) != len(design.coefficients):
            raise ValueError(
                f"estimator {name!r} must have one coef_ for each of the design's {len(design.coefficients)} features"
            )
        errors["coefficients", name] = found - design.coefficients
    return [
        {"measure": measure, "method": name, "value": np.sqrt(np.mean(each**2)), "errors": each}
        for (measure, name), each in errors.items()
    ]


def _bias(errors: Array) -> Row:
    varies = np.ptp(errors, axis=0) > 0
    rejected = multipletests(DescrStatsW(errors[:, varies]).ttest_mean()[1], 0.01, "holm")[0] if varies.any() else []
    count = np.sum(rejected) + np.count_nonzero(np.abs(errors[0, ~varies]) > 1e-9)
    return {"bias": np.sqrt(np.mean(errors.mean(axis=0) ** 2)), "biased_entries": int(count)}


def _draw(figure: Any, study: Study) -> None:
    groups = study.table.groupby("measure")
    for (measure, rows), axes in zip(groups, figure.subplots(1, len(groups), squeeze=False).flat, strict=True):
        for method, line in rows.groupby("method"):
            band(axes, line["n"], line, str(method))
        sizes = np.array([rows["n"].min(), rows["n"].max()])
        start = rows.loc[rows["n"] == sizes[0], "estimate"].min()
        axes.plot(sizes, 0.8 * start * (sizes / sizes[0]) ** -0.5, "k:", label="slope −0.5")
        axes.set(title=measure, xlabel="rows", ylabel="root mean squared error", xscale="log", yscale="log")
        axes.legend()
