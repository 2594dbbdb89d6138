"""How often a box holds the true moments, and how often the robust loss bounds the test loss."""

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
from rifle_cvx.simulation.peers import Regressor, as_last_step_sees, error_moments, fitted, last_step, usable_rows
from rifle_cvx.simulation.runner.settings import listed
from rifle_cvx.simulation.study import (
    Mechanism,
    Study,
    band,
    outcomes_of,
    planned,
    replicated,
    terms,
    with_intervals,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = ("entrywise", "simultaneous", "loss bounded")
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
    design : a `Design`, or a function (rows, generator) → table with the target last. None is `normal_design()`.
    missing : a function (array, rate, generator) → table with gaps.
    method : the moments' centre, "pairwise" or "em".
    estimator : a regressor or a pipeline; None leaves the losses out. Its robust loss is scored if it takes a
        `radius` and solves a `RidgeProblem`, and its `risk_bound` if it has one. A warning names what it lacks.
    store, n_jobs, client : as in `simulate`.
    """
    design = normal_design() if design is None else Design.of(design)
    if isinstance(estimator, str) and estimator == "paper":
        estimator = RobustRegressor(moments=method, radius=1.0, ridge=0.1)
    kinds = (("radius", radius), ("level", level))
    boxes = [(kind, float(size)) for kind, sizes in kinds for size in np.atleast_1d(sizes)]
    boxes = listed("radius or level", boxes)

    def trial(table: Array, rng: np.random.Generator, rate: float) -> dict[str, float]:
        moments = estimate_moments(table, method=method, random_state=int(rng.integers(2**31)))
        found, seed = dict[str, float](), int(rng.integers(2**31))
        for kind, size in boxes:
            box = moments.second_box(**{kind: size})
            inside = (np.abs(box.center - design.second) <= box.half_width)[np.triu_indices(len(box.center))]
            found |= terms(kind, size, "entrywise", value=inside.mean())
            found |= terms(kind, size, "simultaneous", value=float(inside.all()))
            if estimator is not None and kind == "level":
                found |= terms(kind, size, "loss bounded", **_risk_outcome(estimator, design, table, seed, size))
            elif estimator is not None:
                found |= terms(kind, size, "loss bounded", **_loss_outcome(estimator, design, table, seed, size, rate))
        return found

    settings = [{"n": size, "rate": share} for size, share in itertools.product(listed("n", n), listed("rate", rate))]
    plan = planned(design, missing, settings, {"coverage": trial}, random_state)
    results, notes = replicated(plan, replications, store, Workers(n_jobs, client), progress)
    outcomes = outcomes_of(results, "box", "size", "measure")
    keys = ["n", "rate", "box", "size", "measure"]
    table = with_intervals(outcomes, keys, _MEASURES[1:])
    if "paper_bound" in outcomes:
        table = table.join(outcomes.groupby(keys)[["paper_bound", "corrected_bound"]].mean(), on=keys)
    return Study(
        f"Coverage over {replications} replications", table, outcomes, "\n".join([_EXPLANATION, *notes]), _draw
    )


def _left_out(why: str) -> ResultRow:
    warnings.warn(f'"loss bounded" is left out: {why}.', stacklevel=2)
    return {}


def _risk_outcome(estimator: Regressor, design: Design, table: Array, seed: int, level: float) -> ResultRow:
    if not hasattr(last_step(estimator), "risk_bound"):
        return _left_out(f"a {type(last_step(estimator)).__name__} has no risk_bound, to score at a level")
    model, (X, y) = fitted(estimator, table, seed), usable_rows(estimator, table)
    bound = getattr(last_step(model), "risk_bound")(as_last_step_sees(model, X), y, level=level)  # noqa: B009
    mean, variance = error_moments(model, design)
    return {"value": float(mean**2 + variance <= bound)}


def _loss_outcome(
    estimator: Regressor, design: Design, table: Array, seed: int, radius: float, rate: float
) -> ResultRow:
    """The paper's two losses, in the standardised units of the model's problem."""
    name = type(last_step(estimator)).__name__
    if not hasattr(last_step(estimator), "radius"):
        return _left_out(f"a {name} has no radius, so it has no robust loss")
    model = fitted(estimator, table, seed, radius=radius)
    problem, solution = (getattr(last_step(model), each, None) for each in ("problem_", "solution_"))
    if not isinstance(problem, RidgeProblem) or solution is None:
        return _left_out(f"this {name} has no solution_ of a RidgeProblem, which the paper's bound is for")
    # θ'Cθ − 2b'θ is the error's variance less the target's.
    fit = (error_moments(model, design)[1] - design.covariance[-1, -1]) / np.nanvar(table[:, -1])
    held = fit + problem.ridge * solution.theta @ solution.theta <= solution.value
    bounds = _paper_bounds(estimate_moments(ColumnScaler.of(table).standardise(table)), radius, rate)
    return bounds | {"value": float(held)}


def _paper_bounds(moments: Moments, radius: float, rate: float) -> ResultRow:
    """1 − d²V/(2c²Δ²m), where the paper takes m = n(1 − p) rows for a pair."""
    d, variance = len(moments.mean) - 1, (moments.second_se**2 * moments.counts).max()
    failure = d**2 * variance / max(2 * (radius * moments.second_se.min()) ** 2, 1e-300)
    rows = {"paper_bound": moments.n_rows * (1 - rate), "corrected_bound": max(moments.counts.min(), 1)}
    return {name: max(0.0, 1 - failure / count) for name, count in rows.items()}


def _draw(figure: "Figure", study: Study) -> None:
    """Against the first of the box's size, n and the rate that varies; boxes by level get their own panels."""
    kinds, measures = study.table["box"].unique(), study.table["measure"].unique()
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
            colour = band(axes, line[against], line, label)
            if "paper_bound" in line and line["paper_bound"].notna().any():
                axes.plot(line[against], line["paper_bound"], ":", color=colour, label=f"paper's bound, {label}")
        axes.set(title=measure, xlabel=kind if against == "size" else against, ylim=(-0.03, 1.03))
        if len(rows):
            axes.legend(fontsize=7)
    panels[0, 0].set_ylabel("share of replications")
