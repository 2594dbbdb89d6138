"""Seeded problems for any kind of set of moments, each built to expose one kind of mistake."""

from collections.abc import Callable

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.sets.base import UncertaintySet

# From a moment estimate and a radius to a set, as `Box`, `Ball` and `Wasserstein` are.
SetMaker = Callable[[Array, float], UncertaintySet]


def moment_suite(rng: np.random.Generator, make_set: SetMaker) -> dict[str, MomentProblem]:
    """Return the problems by name, over the sets that `make_set` makes."""
    import cvxpy as cp  # It is slow to load.

    def second_moments(d: int, noise: float = 0.7) -> Array:
        """Return the moments of a target and d columns, each a common factor plus noise of deviation `noise`."""
        X = rng.normal(size=(40 * d, 1)) + noise * rng.normal(size=(40 * d, d))
        y = X @ rng.uniform(-1, 2, d) / d + rng.normal(size=len(X)) / 2
        Z = np.column_stack([X, y])
        return Z.T @ Z / len(Z)

    def in_units(factor: float) -> MomentProblem:
        """Return a problem whose objective is multiplied by `factor`."""
        moments = make_set(second_moments(3), 0.05).transformed(factor**0.5 * np.eye(4))
        return MomentProblem(moments, ridge=0.05 * factor)

    units = np.logspace(-1, 2, 5)
    return {
        "well conditioned": MomentProblem(make_set(second_moments(5), 0.05), ridge=0.05),
        "one column": MomentProblem(make_set(second_moments(1), 0.1), ridge=0.1),
        "zero radius": MomentProblem(make_set(second_moments(4), 0.0), ridge=0.05),
        "no ridge": MomentProblem(make_set(second_moments(4), 0.05)),
        "wide set": MomentProblem(make_set(second_moments(3), 1.0), ridge=0.05),
        "near-duplicate columns": MomentProblem(make_set(second_moments(4, noise=0.02), 1e-3), ridge=1e-4),
        "badly scaled": MomentProblem(make_set(second_moments(4) * np.outer(units, units), 0.01), ridge=0.05),
        "tiny units": in_units(1e-10),
        "huge units": in_units(1e10),
        "group penalty and an equality": MomentProblem(
            make_set(second_moments(4), 0.05),
            ridge=0.05,
            penalty=lambda w: 0.1 * cp.norm(w[:2]),
            constraints=lambda w: [cp.sum(w) == 0.5],
        ),
    }
