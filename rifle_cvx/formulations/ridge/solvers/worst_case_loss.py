"""Bounds on the worst-case loss of a given θ, by Douglas–Rachford splitting.

The worst case of b has a closed form. That of C is a semidefinite programme::

    max of θ'Cθ over PSD C in the box  =  min of ⟨C₀, θθ' + H⟩ + ⟨R, |θθ' + H|⟩ over PSD H

So any feasible C gives a lower bound, and any H = VV' an upper bound.
"""

import math

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.core.numerics.douglas_rachford import DouglasRachford
from rifle_cvx.formulations.ridge.certificate import make_feasible, upper_bound
from rifle_cvx.formulations.ridge.problem import RidgeProblem, RidgeSolution
from rifle_cvx.formulations.ridge.scaling import equilibrate
from rifle_cvx.formulations.ridge.solvers.worst_case_moments import box_worst_case

# The bounds are true whenever the search stops, so this limit trades only their closeness against time.
_MAX_STEPS = 5000
# Evaluating the bounds costs as much as several steps, so it is done once in this many.
_CHECK_INTERVAL = 10
# The penalty parameter starts near the size of the scaled problem's entries, and adapts from there.
_INITIAL_RHO = 5.0
# For a θ that is clearly suboptimal, three digits of its suboptimality are enough.
_SUBOPTIMALITY_ACCURACY = 1e-3


class RidgeLossBounds:
    """The best bounds so far on the worst-case loss of one θ. `factor` is the V that proves the upper bound."""

    def __init__(self, problem: RidgeProblem, theta: Array, feasible_point: Array | None) -> None:
        self.lower = -math.inf
        self.upper = math.inf
        self.factor = np.zeros((problem.dim, 0))
        self._problem = problem
        self._theta = theta
        self._feasible_point = feasible_point
        self._terms_without_C = 2 * problem.b.support(-theta) + float(problem.ridge_weights @ theta**2)

    def offer(self, C: Array, factor: Array) -> None:
        """Raise the lower bound by C, once it is made feasible, and lower the upper bound by the multiplier."""
        feasible = make_feasible(self._problem.C, C, self._feasible_point)
        if feasible is not None:
            self.lower = max(self.lower, float(self._theta @ feasible @ self._theta) + self._terms_without_C)
        upper = upper_bound(self._problem, self._theta, factor)
        if upper < self.upper:
            self.upper = upper
            self.factor = factor

    def are_close(self, accuracy: float, optimum: RidgeSolution) -> bool:
        """Return whether the bounds are within `accuracy`, or within a small share of θ's suboptimality."""
        return self.upper - self.lower <= max(accuracy, _SUBOPTIMALITY_ACCURACY * (self.lower - optimum.upper))


def bound_worst_case_loss(
    problem: RidgeProblem, theta: Array, optimum: RidgeSolution, feasible_point: Array | None, accuracy: float
) -> RidgeLossBounds:
    """Bound the loss by the box's worst corner, then by the optimum's C and H, and only then by a search."""
    bounds = RidgeLossBounds(problem, theta, feasible_point)
    bounds.offer(box_worst_case(problem, theta).C, np.zeros((problem.dim, 0)))
    if bounds.are_close(accuracy, optimum):
        return bounds
    optimal_factor = positive_factor(optimum.H)
    bounds.offer(optimum.C, optimal_factor)
    if bounds.are_close(accuracy, optimum):
        return bounds

    scaled = equilibrate(problem, theta)
    phi = scaled.scaled_theta(theta)
    V = scaled.scaled_factor(optimal_factor)
    phi_outer = np.outer(phi, phi)
    # The splitting's M is H, and its multiplier is C. Both start from the optimum's.
    splitting = DouglasRachford(
        M=V @ V.T,
        multiplier=scaled.scaled_matrix(optimum.C),
        multiplier_step=lambda W, rho: scaled.C.clip(rho * (W + phi_outer)),
        rho=_INITIAL_RHO,
    )
    for step in range(1, _MAX_STEPS + 1):
        splitting.step()
        if step % _CHECK_INTERVAL == 0:
            bounds.offer(scaled.original_matrix(splitting.multiplier), scaled.original_factor(splitting.factor))
            if bounds.are_close(accuracy, optimum):
                break
    return bounds
