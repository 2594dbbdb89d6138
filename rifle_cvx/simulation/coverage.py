"""A Monte Carlo study of coverage.

It measures how often an uncertainty box holds the true second moments, and how often the robust training loss bounds
the test loss.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.replication import DaskClient, ResultRow, Workers
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.moments.estimate import estimate_moments
from rifle_cvx.moments.moments import Moments
from rifle_cvx.preprocessing.scaler import ColumnScaler
from rifle_cvx.simulation.designs import Design, Sampler, normal_design
from rifle_cvx.simulation.missingness import mcar
from rifle_cvx.simulation.regressors import Regressor, error_moments, fit_copy, last_step, last_step_input, usable_rows
from rifle_cvx.simulation.runner.settings import as_list
from rifle_cvx.simulation.study import (
    Mechanism,
    Study,
    build_plan,
    encode_outcome,
    means_with_intervals,
    outcome_table,
    plot_band,
    run_replications,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINARY_MEASURES = ("simultaneous", "loss bounded")
_EXPLANATION = """entrywise: the share of second moments in their interval. simultaneous: all of them at once.
loss bounded: at a radius, the test loss is at most the robust training loss; at a level, the mean squared error
is at most the model's risk_bound. paper_bound is the paper's lower bound on that chance, and corrected_bound
counts each pair's own rows."""


def coverage_study(
    design: Design | Sampler | None = None,
    missing: Mechanism = mcar,
    *,
    n: int | Sequence[int] = (200, 2000),
    rate: float | Sequence[float] = 0.4,
    radius: float | Sequence[float] = (1.0, 2.0, 3.0, 4.0),
    level: float | Sequence[float] = (),
    method: str = "pairwise",
    estimator: Regressor | Literal["paper"] | None = "paper",
    replications: int = 200,
    random_state: int = 0,
    store: PathLike | None = None,
    n_jobs: int | None = None,
    client: DaskClient | None = None,
    progress: bool = True,
) -> Study:
    """Measure the coverage of boxes by `radius` and by `level`, for each `n` and missing `rate`.

    Parameters
    ----------
    design : Design or callable, optional
        A design, or a function (rows, generator) → table with the target last. The default is `normal_design()`.
    missing : callable, default `mcar`
        The missingness mechanism, a function (array, rate, generator) → incomplete table.
    n : int or sequence of int
        The sample sizes.
    rate : float or sequence of float
        The rates of missingness.
    radius : float or sequence of float
        The half-widths of the boxes, in standard errors.
    level : float or sequence of float
        The confidence levels of further boxes.
    method : {"pairwise", "em"}
        How the moments are estimated.
    estimator : regressor, "paper" or None
        A regressor or a pipeline; None leaves the losses out. Its robust loss is scored if it takes a `radius` and
        solves a `RidgeProblem`, and its `risk_bound` if it has one. A warning names what it lacks.
    replications : int, default 200
        The number of samples at each setting.
    random_state : int, default 0
        The seed of the whole study.
    store, n_jobs, client, progress : optional
        As in `simulate`.

    Returns
    -------
    Study
        The coverage at each setting, with its Monte Carlo interval.
    """
    design = normal_design() if design is None else Design.of(design)
    if isinstance(estimator, str) and estimator == "paper":
        estimator = RobustRegressor(moments=method, radius=1.0, ridge=0.1)
    boxes = [("radius", float(size)) for size in np.atleast_1d(radius)]
    boxes += [("level", float(size)) for size in np.atleast_1d(level)]
    boxes = as_list("radius or level", boxes)

    def trial(table: Array, rng: np.random.Generator, rate: float) -> dict[str, float]:
        moments = estimate_moments(table, method=method, random_state=int(rng.integers(2**31)))
        seed = int(rng.integers(2**31))
        encoded: dict[str, float] = {}
        for kind, size in boxes:
            box = moments.second_box(**{kind: size})
            inside = (np.abs(box.center - design.second) <= box.half_width)[np.triu_indices(len(box.center))]
            encoded |= encode_outcome(kind, size, "entrywise", value=inside.mean())
            encoded |= encode_outcome(kind, size, "simultaneous", value=float(inside.all()))
            if estimator is None:
                continue
            if kind == "level":
                outcome = _risk_outcome(estimator, design, table, seed, size)
            else:
                outcome = _loss_outcome(estimator, design, table, seed, size, rate)
            encoded |= encode_outcome(kind, size, "loss bounded", **outcome)
        return encoded

    settings = [{"n": size, "rate": share} for size, share in itertools.product(as_list("n", n), as_list("rate", rate))]
    plan = build_plan(design, missing, settings, {"coverage": trial}, random_state)
    results, notes = run_replications(plan, replications, store, Workers(n_jobs, client), progress)
    outcomes = outcome_table(results, "box", "size", "measure")
    keys = ["n", "rate", "box", "size", "measure"]
    table = means_with_intervals(outcomes, keys, _BINARY_MEASURES)
    if "paper_bound" in outcomes:
        table = table.join(outcomes.groupby(keys)[["paper_bound", "corrected_bound"]].mean(), on=keys)
    return Study(
        f"Coverage over {replications} replications", table, outcomes, "\n".join([_EXPLANATION, *notes]), _draw
    )


def _left_out(why: str) -> ResultRow:
    """Warn that "loss bounded" cannot be scored, and return an empty outcome."""
    warnings.warn(f'"loss bounded" is left out: {why}.', stacklevel=2)
    return {}


def _risk_outcome(estimator: Regressor, design: Design, table: Array, seed: int, level: float) -> ResultRow:
    """Record whether the model's `risk_bound` is at least its true mean squared error."""
    if not hasattr(last_step(estimator), "risk_bound"):
        return _left_out(f"a {type(last_step(estimator)).__name__} has no risk_bound, to score at a level")
    model = fit_copy(estimator, table, seed)
    X, y = usable_rows(estimator, table)
    bound = getattr(last_step(model), "risk_bound")(last_step_input(model, X), y, level=level)  # noqa: B009
    mean, variance = error_moments(model, design)
    return {"value": float(mean**2 + variance <= bound)}


def _loss_outcome(
    estimator: Regressor, design: Design, table: Array, seed: int, radius: float, rate: float
) -> ResultRow:
    """Record whether the robust training loss bounds the test loss, in the model's standardised units."""
    name = type(last_step(estimator)).__name__
    if not hasattr(last_step(estimator), "radius"):
        return _left_out(f"a {name} has no radius, so it has no robust loss")
    model = fit_copy(estimator, table, seed, radius=radius)
    problem = getattr(last_step(model), "problem_", None)
    solution = getattr(last_step(model), "solution_", None)
    if not isinstance(problem, RidgeProblem) or solution is None:
        return _left_out(f"this {name} has no solution_ of a RidgeProblem, which the paper's bound is for")
    # The loss θ'Cθ − 2b'θ is Var(y − θ'x) − Var(y). Dividing by the target's sample variance standardises it.
    _, error_variance = error_moments(model, design)
    test_loss = (error_variance - design.covariance[-1, -1]) / np.nanvar(table[:, -1])
    is_bounded = test_loss + problem.ridge * solution.theta @ solution.theta <= solution.value
    bounds = _paper_bounds(estimate_moments(ColumnScaler.of(table).standardise(table)), radius, rate)
    return bounds | {"value": float(is_bounded)}


def _paper_bounds(moments: Moments, radius: float, rate: float) -> ResultRow:
    """Compute the paper's lower bound on the probability that the loss is bounded, 1 − d²V/(2c²Δ²m).

    There are d features, V is the largest variance of a product of two columns, c is the radius, and Δ is the smallest
    standard error. The paper takes m = n(1 − p) rows for a pair, where p is the rate. The corrected bound takes
    the fewest rows that any pair has.
    """
    d = len(moments.mean) - 1
    variance = (moments.second_se**2 * moments.counts).max()
    # This is d²V/(2c²Δ²). The floor avoids dividing by a radius or a standard error of 0.
    failure = d**2 * variance / max(2 * (radius * moments.second_se.min()) ** 2, 1e-300)
    rows = {"paper_bound": moments.n_rows * (1 - rate), "corrected_bound": max(moments.counts.min(), 1)}
    return {name: max(0.0, 1 - failure / count) for name, count in rows.items()}


def _draw(figure: "Figure", study: Study) -> None:
    """Plot against the first of the box's size, n and the rate that varies. Boxes by level get their own panels."""
    kinds = study.table["box"].unique()
    measures = study.table["measure"].unique()
    figure.set_figheight(3.6 * len(kinds))
    panels = figure.subplots(len(kinds), len(measures), sharey=True, squeeze=False)
    for (kind, measure), axes in zip(itertools.product(kinds, measures), panels.flat, strict=True):
        rows = study.table[(study.table["box"] == kind) & (study.table["measure"] == measure)]
        against = next((name for name in ("size", "n", "rate") if rows[name].nunique() > 1), "size")
        others = [name for name in ("size", "n", "rate") if name != against]
        for key, line in rows.groupby(others):
            label = ", ".join(
                f"{kind if name == 'size' else name} {value:g}" for name, value in zip(others, key, strict=True)
            )
            colour = plot_band(axes, line[against], line, label)
            if "paper_bound" in line and line["paper_bound"].notna().any():
                axes.plot(line[against], line["paper_bound"], ":", color=colour, label=f"paper's bound, {label}")
        axes.set(title=measure, xlabel=kind if against == "size" else against, ylim=(-0.03, 1.03))
        if len(rows):
            axes.legend(fontsize=7)
    panels[0, 0].set_ylabel("share of replications")
