"""The worst-case loss of a given θ, which is itself a semidefinite program."""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.core.numerics.douglas_rachford import Splitting
from rifle_cvx.formulations.ridge.certificate import made_feasible, upper_bound
from rifle_cvx.formulations.ridge.problem import RidgeProblem, RidgeSolution
from rifle_cvx.formulations.ridge.scaling import equilibrate
from rifle_cvx.formulations.ridge.solvers.worst_case_moments import first_witness

_MAX_STEPS = 5000


class WorstCase(NamedTuple):
    """lower ≤ the worst-case loss ≤ upper, with `factor` the V that proves the upper bound."""

    lower: float
    upper: float
    factor: Array


def bound_worst_case(
    problem: RidgeProblem, theta: Array, optimum: RidgeSolution, anchor: Array | None, accuracy: float
) -> WorstCase:
    """Bracket the loss to within `accuracy`, or 0.1% of its distance from the optimum if that is more."""
    linear = 2 * problem.b.support(-theta) + float(problem.ridge_weights @ theta**2)
    best = WorstCase(-math.inf, math.inf, np.zeros((problem.dim, 0)))

    def tight_after(C: Array, factor: Array) -> bool:
        nonlocal best
        feasible = made_feasible(problem.C, C, anchor)
        if feasible is not None:
            best = best._replace(lower=max(best.lower, float(theta @ feasible @ theta) + linear))
        if (upper := upper_bound(problem, theta, factor)) < best.upper:
            best = best._replace(upper=upper, factor=factor)
        return best.upper - best.lower <= max(accuracy, 1e-3 * (best.lower - optimum.upper))

    known = positive_factor(optimum.H)
    if tight_after(first_witness(problem, theta)[0], best.factor) or tight_after(optimum.C, known):
        return best
    scaled = equilibrate(problem, theta)
    phi, V = scaled.scaled_dual(theta, known)
    square = np.outer(phi, phi)
    splitting = Splitting(
        V @ V.T, scaled.scaled_matrix(optimum.C), lambda W, rho: scaled.C.clip(rho * (W + square)), rho=5.0
    )
    for step in range(1, _MAX_STEPS + 1):
        splitting.step()
        if step % 10 == 0 and tight_after(
            scaled.original_primal(splitting.multiplier, phi)[0],
            scaled.original_factor(splitting.factor),
        ):
            break
    return best
