"""The error of moments and coefficients as the rows grow."""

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
from rifle_cvx.simulation.peers import Regressor, fitted, line_of
from rifle_cvx.simulation.runner.settings import listed
from rifle_cvx.simulation.study import (
    Mechanism,
    Study,
    band,
    distinct,
    fitted_rates,
    planned,
    replicated,
    with_intervals,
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

    `estimators` is a regressor that allows NaN in X and predicts linearly, or a list or dict of them. Its
    slopes are recovered from its predictions. None is robust regression on each method, at radius 1 with no ridge.
    The other arguments are as in `coverage_study`.
    """
    design, methods = normal_design() if design is None else Design.of(design), listed("methods", methods)
    if estimators is None:
        estimators = {method: RobustRegressor(moments=method, radius=1.0, ridge=1e-8) for method in methods}
    elif not isinstance(estimators, Mapping):
        given: list[Regressor] = listed("estimators", estimators)
        estimators = dict(zip(distinct(" ".join(repr(each).split()) for each in given), given, strict=True))

    scorers = {("moments", each): partial(_moment_errors, design, each) for each in methods}
    scorers |= {("coefficients", name): partial(_slope_errors, design, name, each) for name, each in estimators.items()}
    labels = {f"{measure} by {name}": (measure, name) for measure, name in scorers}
    settings = [{"n": size, "rate": rate} for size in listed("n", n)]
    plan = planned(design, missing, settings, dict(zip(labels, scorers.values(), strict=True)), random_state)
    results, notes = replicated(plan, replications, store, Workers(n_jobs, client), progress)
    rows = [
        (settings[run.setting]["n"], *labels[run.method], np.sqrt(np.mean(errors**2)), errors, run.replication)
        for run in results.runs
        if len(errors := np.array([each.estimate for each in run.estimates.values()]))
    ]
    outcomes = pd.DataFrame(rows, columns=["n", "measure", "method", "value", "errors", "replication"])
    keys = ["measure", "method", "n"]
    groups = (group for _, group in outcomes.groupby(keys, sort=False))
    biases = pd.DataFrame(
        [_bias(np.stack(list(each["errors"])), each["n"].iloc[0] / design._measured_rows) for each in groups]
    )
    table = with_intervals(outcomes, keys).join(biases).sort_values(keys, ignore_index=True)
    title = f"Consistency with {rate:.0%} missing, over {replications} replications"
    rates = fitted_rates(outcomes, keys[:2], "n")
    return Study(title, table, outcomes.drop(columns="errors"), "\n".join([_EXPLANATION, *notes]), _draw, rates)


def _moment_errors(design: Design, method: str, table: Array) -> Array:
    return (estimate_moments(table, method=method).second - design.second)[np.triu_indices(table.shape[1])]


def _slope_errors(design: Design, name: str, estimator: Regressor, table: Array, seed: int) -> Array:
    if (line := line_of(fitted(estimator, table, seed), design)) is None:
        raise ValueError(f"estimator {name!r} has no slopes to score: its predictions are not linear in the columns")
    return finite_array(f"the slopes of {name!r}", line.slopes) - design.coefficients


def _bias(errors: Array, truth_share: float) -> ResultRow:
    """`truth_share` is the variance of the design's measured moments, as a share of one replication's."""
    mean, count = errors.mean(axis=0), len(errors)
    error = errors.std(axis=0, ddof=1) * np.sqrt(1 / count + truth_share)
    # An entry that never varies is off by rounding, or else by a real amount.
    error = np.maximum(error, max(1e-12 * np.abs(errors).max(), np.finfo(float).tiny))
    rejected = multipletests(2 * stats.t.sf(np.abs(mean) / error, count - 1), 0.01, "holm")[0]
    return {"bias": np.sqrt(np.mean(mean**2)), "biased_entries": int(rejected.sum())}


def _draw(figure: "Figure", study: Study) -> None:
    groups = study.table.groupby("measure")
    for (measure, rows), axes in zip(groups, figure.subplots(1, len(groups), squeeze=False).flat, strict=True):
        for method, line in rows.groupby("method"):
            band(axes, line["n"], line, str(method))
        sizes = np.array([rows["n"].min(), rows["n"].max()])
        start = rows.loc[rows["n"] == sizes[0], "estimate"].min()
        axes.plot(sizes, 0.8 * start * (sizes / sizes[0]) ** -0.5, "k:", label="slope −0.5")
        axes.set(title=measure, xlabel="rows", ylabel="root mean squared error", xscale="log", yscale="log")
        axes.legend()
