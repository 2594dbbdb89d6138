"""Seeded margin problems for any loss, each built to expose one kind of mistake."""

from dataclasses import replace
from typing import cast

import numpy as np

from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.losses.expectation import ConvexLoss
from rifle_cvx.sets.box import Box, scaled_box
from rifle_cvx.sets.covariances import Covariances


def margin_suite(rng: np.random.Generator, loss: ConvexLoss, residual: bool) -> dict[str, MarginProblem]:
    """Return the suite's problems by name: regressions if `residual`, and otherwise classifications."""

    def problem(d: int, k: int, width: float, *, shared: bool = False, share: float = 0.5) -> MarginProblem:
        """Draw a problem with d coefficients, k covariances in each class, and means known to about `width`.

        `shared` gives both classes one set of covariances, and `share` is the positive class's weight.
        """
        n_columns = d + 1 if residual else d
        positive_set = _bootstrap_covariances(rng, n_columns, k)
        negative_set = positive_set if shared else _bootstrap_covariances(rng, n_columns, k)
        separation = rng.choice([-1, 1], n_columns) * np.linspace(1.0, 0.1, n_columns)
        groups = []
        for sign, covariances, weight in [(1, positive_set, share), (-1, negative_set, 1 - share)]:
            mean = Box(0.3 + sign * separation / 2, width * rng.uniform(0.5, 1.5, n_columns))
            groups.append(Group(mean, covariances, weight=weight, sign=sign))
        return MarginProblem(groups[:1] if residual else groups, ridge=0.01, loss=loss, residual=residual)

    return {
        "plain normal model": problem(4, 1, 0.0),
        "one column": problem(1, 2, 0.1),
        "per-class covariances": problem(5, 4, 0.03),
        "shared covariances": problem(5, 4, 0.03, shared=True),
        "unequal classes": problem(4, 3, 0.03, share=0.05),
        "sparse answer": problem(10, 3, 0.2),
        "zero is optimal": problem(3, 2, 3.0),
        "slight smoothing": replace(problem(4, 5, 0.03), smoothing=0.005),
        "heavy smoothing": replace(problem(4, 3, 0.03), smoothing=2.0),
        "lasso and bounds": replace(problem(6, 2, 0.01), l1=0.02, lower=0.0, upper=0.3),
        "tiny objective": _in_units(problem(3, 2, 0.03), objective=1e-10, columns=1.0),
        "huge columns": _in_units(problem(3, 2, 0.03), objective=1.0, columns=1e6),
        "little noise": _little_noise(rng, loss, residual),
    }


def _in_units(problem: MarginProblem, objective: float, columns: float) -> MarginProblem:
    """Return the same problem with its objective and its feature columns multiplied by these factors."""
    units = np.full(problem.dim - 1, columns)
    if problem.residual:
        units = np.append(units, 1.0)
    groups = [
        Group(
            scaled_box(group.mean, units),
            Covariances(cast(Covariances, group.covariance).matrices * np.outer(units, units)),
            weight=objective * group.weight,
            sign=group.sign,
        )
        for group in problem.groups
    ]
    return replace(problem, groups=groups, ridge=objective * columns**2 * problem.ridge)


def _little_noise(rng: np.random.Generator, loss: ConvexLoss, residual: bool) -> MarginProblem:
    """Draw a problem whose loss is small and comes from the tails, where a fixed quadrature rule is at its worst."""
    signal = rng.uniform(1.9, 2.1)
    if residual:
        groups = [Group(Box([0.0, 1.0], 0.0), Covariances([[1.0, signal], [signal, signal**2 + 1e-4]]))]
    else:
        groups = [Group(Box([sign * signal], 0.0), Covariances([[1.0]]), weight=0.5, sign=sign) for sign in (1, -1)]
    return MarginProblem(groups, ridge=1e-3, loss=loss, residual=residual)


def _bootstrap_covariances(rng: np.random.Generator, d: int, k: int) -> Covariances:
    """Return the covariances of k bootstrap samples from one table of d correlated columns."""
    rows = rng.normal(size=(10 * d, d)) + 0.7 * rng.normal(size=(10 * d, 1))
    return Covariances([np.atleast_2d(np.cov(rng.choice(rows, len(rows)).T)) for _ in range(k)])
