"""A Monte Carlo study of consistency: the error of moments and coefficients as the sample size grows."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from rifle_cvx._utils.checks import Array, finite_array
from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.replication import DaskClient, ResultRow, Workers
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.moments.estimate import estimate_moments
from rifle_cvx.simulation.designs import Design, Sampler, normal_design
from rifle_cvx.simulation.missingness import mcar
from rifle_cvx.simulation.regressors import Regressor, fit_copy, linear_predictor_of
from rifle_cvx.simulation.runner.results import SimulationRuns
from rifle_cvx.simulation.runner.settings import as_list
from rifle_cvx.simulation.study import (
    Mechanism,
    Study,
    build_plan,
    distinct_names,
    fitted_rates,
    means_with_intervals,
    plot_band,
    run_replications,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXPLANATION = """estimate: the root mean squared error over the entries, averaged over the replications.
bias: the same for the mean error. biased_entries: those whose mean error is not 0, by Holm's test at 1%.
A consistent estimate has a slope near −0.5. Coefficients are recovered from predictions on complete rows.
Other packages' estimators are given only the rows that have a target."""


def consistency_study(
    design: Design | Sampler | None = None,
    missing: Mechanism = mcar,
    *,
    n: int | Sequence[int] = (250, 1000, 4000, 16000),
    rate: float = 0.4,
    methods: str | Sequence[str] = ("pairwise", "em"),
    estimators: Regressor | Sequence[Regressor] | Mapping[str, Regressor] | None = None,
    replications: int = 100,
    random_state: int = 0,
    store: PathLike | None = None,
    n_jobs: int | None = None,
    client: DaskClient | None = None,
    progress: bool = True,
) -> Study:
    """Measure the error of each method's second moments, and of each estimator's coefficients, against `n`.

    Parameters
    ----------
    design : Design or callable, optional
        As in `coverage_study`. The default is `normal_design()`.
    missing : callable, default `mcar`
        The missingness mechanism, a function (array, rate, generator) → incomplete table.
    n : int or sequence of int
        The sample sizes.
    rate : float, default 0.4
        The rate of missingness.
    methods : str or sequence of str
        The ways of estimating the moments, "pairwise" and "em".
    estimators : regressor, or a list or dict of them, optional
        Each allows NaN in X and predicts linearly, and its slopes are recovered from its predictions. The default
        is robust regression on each method, at radius 1 with a negligible ridge.
    replications : int, default 100
        The number of samples of each size.
    random_state : int, default 0
        The seed of the whole study.
    store, n_jobs, client, progress : optional
        As in `simulate`.

    Returns
    -------
    Study
        The errors and biases, with the slope of log error on log `n` in `rates`.
    """
    design = normal_design() if design is None else Design.of(design)
    methods = as_list("methods", methods)
    if estimators is None:
        estimators = {method: RobustRegressor(moments=method, radius=1.0, ridge=1e-8) for method in methods}
    elif not isinstance(estimators, Mapping):
        given: list[Regressor] = as_list("estimators", estimators)
        names = distinct_names(" ".join(repr(estimator).split()) for estimator in given)
        estimators = dict(zip(names, given, strict=True))

    scorers = {("moments", method): partial(_moment_errors, design, method) for method in methods}
    scorers |= {
        ("coefficients", name): partial(_slope_errors, design, name, estimator)
        for name, estimator in estimators.items()
    }
    labels = {f"{measure} by {name}": (measure, name) for measure, name in scorers}
    settings = [{"n": size, "rate": rate} for size in as_list("n", n)]
    plan = build_plan(design, missing, settings, dict(zip(labels, scorers.values(), strict=True)), random_state)
    results, notes = run_replications(plan, replications, store, Workers(n_jobs, client), progress)
    outcomes = _error_table(results, [setting["n"] for setting in settings], labels)
    keys = ["measure", "method", "n"]
    groups = (group for _, group in outcomes.groupby(keys, sort=False))
    biases = pd.DataFrame(
        [_bias(np.stack(list(group["errors"])), group["n"].iloc[0] / design._measured_rows) for group in groups]
    )
    table = means_with_intervals(outcomes, keys).join(biases).sort_values(keys, ignore_index=True)
    title = f"Consistency with {rate:.0%} missing, over {replications} replications"
    rates = fitted_rates(outcomes, ["measure", "method"], "n")
    return Study(title, table, outcomes.drop(columns="errors"), "\n".join([_EXPLANATION, *notes]), _draw, rates)


def _error_table(
    results: SimulationRuns, sizes: Sequence[float], labels: Mapping[str, tuple[str, str]]
) -> pd.DataFrame:
    """Tabulate each successful run's errors, with their root mean square as its `value`."""
    rows = []
    for run in results.runs:
        if not run.estimates:
            continue
        errors = np.array([entry.estimate for entry in run.estimates.values()])
        measure, method = labels[run.method]
        rows.append((sizes[run.setting], measure, method, np.sqrt(np.mean(errors**2)), errors, run.replication))
    return pd.DataFrame(rows, columns=["n", "measure", "method", "value", "errors", "replication"])


def _moment_errors(design: Design, method: str, table: Array) -> Array:
    """Return the errors in the distinct entries of the second moments E[zz']."""
    return (estimate_moments(table, method=method).second - design.second)[np.triu_indices(table.shape[1])]


def _slope_errors(design: Design, name: str, estimator: Regressor, table: Array, seed: int) -> Array:
    """Fit a copy of the estimator, and return its slopes less the true ones."""
    line = linear_predictor_of(fit_copy(estimator, table, seed), design)
    if line is None:
        raise ValueError(f"estimator {name!r} has no slopes to score: its predictions are not linear in the columns")
    return finite_array(f"the slopes of {name!r}", line.slopes) - design.coefficients


def _bias(errors: Array, truth_share: float) -> ResultRow:
    """Measure the bias, and count the entries that t-tests find biased at 1% after Holm's correction.

    `errors` has a row for each replication. `truth_share` is the variance of the design's measured moments, as a
    share of one replication's.
    """
    mean = errors.mean(axis=0)
    count = len(errors)
    standard_error = errors.std(axis=0, ddof=1) * np.sqrt(1 / count + truth_share)
    # An entry that never varies has a standard error of 0. With this floor, it is biased only if off beyond rounding.
    standard_error = np.maximum(standard_error, max(1e-12 * np.abs(errors).max(), np.finfo(float).tiny))
    pvalues = 2 * stats.t.sf(np.abs(mean) / standard_error, count - 1)
    rejected = multipletests(pvalues, alpha=0.01, method="holm")[0]
    return {"bias": np.sqrt(np.mean(mean**2)), "biased_entries": int(rejected.sum())}


def _draw(figure: "Figure", study: Study) -> None:
    """Plot the errors against n on log scales, beside the slope of root-n consistency."""
    groups = study.table.groupby("measure")
    for (measure, rows), axes in zip(groups, figure.subplots(1, len(groups), squeeze=False).flat, strict=True):
        for method, line in rows.groupby("method"):
            plot_band(axes, line["n"], line, str(method))
        sizes = np.array([rows["n"].min(), rows["n"].max()])
        start = rows.loc[rows["n"] == sizes[0], "estimate"].min()
        # The factor 0.8 starts the reference line just under the lowest curve.
        axes.plot(sizes, 0.8 * start * (sizes / sizes[0]) ** -0.5, "k:", label="slope −0.5")
        axes.set(title=measure, xlabel="rows", ylabel="root mean squared error", xscale="log", yscale="log")
        axes.legend()
