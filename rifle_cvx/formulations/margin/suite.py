"""Seeded margin problems for any loss, each built to expose one kind of mistake."""

from dataclasses import replace
from typing import cast

import numpy as np

from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.losses.expectation import ConvexLoss
from rifle_cvx.sets.box import Box, scaled_box
from rifle_cvx.sets.covariances import Covariances


def margin_suite(rng: np.random.Generator, loss: ConvexLoss, residual: bool) -> dict[str, MarginProblem]:
    def problem(d: int, k: int, width: float, *, shared: bool = False, share: float = 0.5) -> MarginProblem:
        sets = [_resampled(rng, d + residual, k)]
        sets.append(sets[0] if shared else _resampled(rng, d + residual, k))
        apart = rng.choice([-1, 1], d + residual) * np.linspace(1.0, 0.1, d + residual)
        groups = [
            Group(
                Box(0.3 + sign * apart / 2, width * rng.uniform(0.5, 1.5, len(apart))), each, weight=weight, sign=sign
            )
            for sign, each, weight in zip((1, -1), sets, (share, 1 - share), strict=True)
        ]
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
        "tiny objective": _in_units(problem(3, 2, 0.03), 1e-10, 1.0),
        "huge columns": _in_units(problem(3, 2, 0.03), 1.0, 1e6),
        "little noise": _little_noise(rng, loss, residual),
    }


def _in_units(problem: MarginProblem, objective: float, columns: float) -> MarginProblem:
    units = np.append(np.full(problem.dim - 1, columns), [1.0] * problem.residual)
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
    """The loss is small and comes from the tails, where a fixed quadrature rule is at its worst."""
    size = rng.uniform(1.9, 2.1)
    if residual:
        groups = [Group(Box([0.0, 1.0], 0.0), Covariances([[1.0, size], [size, size**2 + 1e-4]]))]
    else:
        groups = [Group(Box([sign * size], 0.0), Covariances([[1.0]]), weight=0.5, sign=sign) for sign in (1, -1)]
    return MarginProblem(groups, ridge=1e-3, loss=loss, residual=residual)


def _resampled(rng: np.random.Generator, d: int, k: int) -> Covariances:
    rows = rng.normal(size=(10 * d, d)) + 0.7 * rng.normal(size=(10 * d, 1))
    return Covariances([np.atleast_2d(np.cov(rng.choice(rows, len(rows)).T)) for _ in range(k)])
