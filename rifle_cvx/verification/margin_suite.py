"""Seeded margin problems for any loss, each built to expose one kind of mistake."""

from dataclasses import replace
from typing import Any

import numpy as np

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.margin import Covariances, Group, MarginProblem


def margin_suite(rng: np.random.Generator, loss: Any, residual: bool) -> dict[str, MarginProblem]:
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
    }


def _resampled(rng: np.random.Generator, d: int, k: int) -> Covariances:
    rows = rng.normal(size=(10 * d, d)) + 0.7 * rng.normal(size=(10 * d, 1))
    return Covariances([np.atleast_2d(np.cov(rng.choice(rows, len(rows)).T)) for _ in range(k)])
