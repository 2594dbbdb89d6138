"""How often a box holds the true moments, and how often the robust loss bounds the test loss."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from rifle_cvx.diagnostics.designs import Design, normal_design
from rifle_cvx.diagnostics.missingness import mcar
from rifle_cvx.diagnostics.study import Row, Study, band, gappy_sample, listed, replicate, with_intervals
from rifle_cvx.estimators.regressor import RobustRegressor
from rifle_cvx.moments.estimate import estimate_moments
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.units import Units
from rifle_cvx.support.checks import Array

_MEASURES = ("entrywise", "simultaneous", "loss bounded")
_EXPLANATION = """entrywise: the share of second moments in their interval. simultaneous: all of them at once.
loss bounded: at a radius, the test loss is at most the robust training loss; at a level, the mean squared error
is at most the model's risk_bound. paper_bound is the paper's lower bound on that chance, and corrected_bound
counts each pair's own rows."""


def coverage_study(
    design: Any = None,
    missing: Callable[..., Any] = mcar,
    *,
    n: Any = (200, 2000),
    rate: Any = 0.4,
    radius: Any = (1.0, 2.0, 3.0, 4.0),
    level: Any = (),
    method: str = "pairwise",
    estimator: Any = "paper",
    replications: int = 200,
    random_state: int = 0,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Study:
    """Measure the coverage of boxes by `radius` and by `level`, for each `n` and missing `rate`.

    Parameters
    ----------
    design : a `Design`, or a function (rows, generator) → table with the target last. None is `normal_design()`.
    missing : a function (table, rate, generator) → table with gaps.
    method : the moments' centre, "pairwise" or "em".
    estimator : a regressor with `coef_` and `intercept_`; None leaves the losses out. Its robust loss is
        scored where it takes a `radius`, and its `risk_bound` where it has one.
    n_jobs, client : joblib's number of processes, or a Dask client to run on.
    """
    design = normal_design() if design is None else Design.of(design)
    if isinstance(estimator, str) and estimator == "paper":
        estimator = RobustRegressor(moments=method, radius=1.0, ridge=0.1)
    boxes = [
        (kind, float(size)) for kind, sizes in (("radius", radius), ("level", level)) for size in np.atleast_1d(sizes)
    ]
    trial = partial(_trial, design, missing, listed("radius or level", boxes), method, estimator)
    settings = [{"n": size, "rate": share} for size, share in itertools.product(listed("n", n), listed("rate", rate))]
    outcomes = replicate(trial, settings, replications, random_state, n_jobs, client, progress)
    keys = ["n", "rate", "box", "size", "measure"]
    table = with_intervals(outcomes, keys, _MEASURES[1:])
    if "paper_bound" in outcomes:
        table = table.join(outcomes.groupby(keys)[["paper_bound", "corrected_bound"]].mean(), on=keys)
    return Study(f"Coverage over {replications} replications", table, outcomes, _EXPLANATION, _draw)


def _trial(
    design: Design,
    missing: Any,
    boxes: list[tuple[str, float]],
    method: str,
    estimator: Any,
    rng: Any,
    n: int,
    rate: float,
) -> list[Row]:
    table = gappy_sample(design, missing, n, rate, rng)
    moments = estimate_moments(table, method=method, random_state=int(rng.integers(2**31)))
    rows, X, y = [], table[:, :-1], table[:, -1]
    for kind, size in boxes:
        box, row = moments.second_box(**{kind: size}), {"box": kind, "size": size}
        inside = (np.abs(box.center - design.second) <= box.half_width)[np.triu_indices(len(box.center))]
        rows += [row | {"measure": "entrywise", "value": inside.mean()}]
        rows += [row | {"measure": "simultaneous", "value": float(inside.all())}]
        if kind == "level" and hasattr(estimator, "risk_bound"):
            model = clone(estimator).fit(X, y)
            held = design.risk(model.coef_, model.intercept_) <= model.risk_bound(X, y, level=size)
            rows += [row | {"measure": "loss bounded", "value": float(held)}]
        elif kind == "radius" and hasattr(estimator, "radius"):
            model = clone(estimator).set_params(radius=size).fit(X, y)
            bounds = _paper_bounds(estimate_moments(Units.of(table).standardise(table)), size, rate)
            rows += [row | bounds | {"measure": "loss bounded", "value": float(_is_bounded(model, design, table))}]
    return rows


def _is_bounded(model: Any, design: Design, table: Array) -> bool:
    """The paper's two losses, in the standardised units of the model's problem."""
    scale, theta = np.nanstd(table, axis=0), model.solution_.theta
    truth = design.covariance / np.outer(scale, scale)
    if not hasattr(model.problem_, "C") or len(theta) != len(truth) - 1:
        raise ValueError("the paper's bound is for the squared loss at degree 1")
    test = theta @ truth[:-1, :-1] @ theta - 2 * truth[-1, :-1] @ theta + model.problem_.ridge * theta @ theta
    return bool(test <= model.solution_.value)


def _paper_bounds(moments: Moments, radius: float, rate: float) -> Row:
    """1 − d²V/(2c²Δ²m), where the paper takes m = n(1 − p) rows for a pair."""
    d, variance = len(moments.mean) - 1, (moments.second_se**2 * moments.counts).max()
    failure = d**2 * variance / max(2 * (radius * moments.second_se.min()) ** 2, 1e-300)
    rows = {"paper_bound": moments.n_rows * (1 - rate), "corrected_bound": max(moments.counts.min(), 1)}
    return {name: max(0.0, 1 - failure / count) for name, count in rows.items()}


def _draw(figure: Any, study: Study) -> None:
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
