"""Proved bounds on the largest v'Mv over any convex set of second moments.

A norm ball has a closed form. For any other set, conic duality gives the upper bound, and a conic solver's maximiser,
moved into the set, gives the lower one. X stands for M in standard units, where its diagonal is about 1.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import rounding_slack
from rifle_cvx._utils.rounding import EPSILON, quadratic_forms
from rifle_cvx.core.conic.driver import conic_solvers
from rifle_cvx.core.conic.minorant import affine_minorant
from rifle_cvx.core.declarations.feasible_moments import FeasibleMoments
from rifle_cvx.formulations.ridge.solvers.feasibility import find_feasible_point
from rifle_cvx.sets.balls import NormBall
from rifle_cvx.sets.base import MomentSet, UncertaintySet
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.reference import SetStatement, state_set


class SetMember(NamedTuple):
    """A matrix of the set, and a bound on what v'Mv may have gained from any violation of the set that is left."""

    M: Array
    violation_cost: float = 0.0


class _SupportBound(NamedTuple):
    """⟨G, X⟩ ≤ constant + trace_factor·tr X over the set. `status` is the conic solver's."""

    constant: float
    trace_factor: float
    status: str


def closed_form_ball(moments: UncertaintySet) -> NormBall | None:
    """Return the set if it is a ball whose worst case has a closed form, and otherwise None."""
    return moments if isinstance(moments, NormBall) and moments.has_psd_center else None


class SetBounds:
    """Bounds on the worst v'Mv of a set. Making one raises `ValueError` if the set is empty or unbounded."""

    def __init__(self, moments: UncertaintySet, conic_solver: str | None = None) -> None:
        self.moments = moments
        self._chosen_solver = conic_solver
        self._ball = closed_form_ball(moments)
        if not self._ball:
            self._largest_trace = self._bound_trace()

    def upper(self, v: Array, accuracy: float) -> float:
        """Return an upper bound on v'Mv over the set."""
        if self._ball:
            return self._ball.upper(v, accuracy)
        # Then v'Mv = φ'Xφ = ‖φ‖²·⟨G, X⟩, where G = φφ'/‖φ‖² has size 1.
        phi = v / self._statement.column_scales
        bound = self._support_bound(np.outer(phi, phi) / (phi @ phi))
        return float(phi @ phi * (bound.constant + bound.trace_factor * self._largest_trace))

    def bracket(self, v: Array, accuracy: float) -> tuple[float, float]:
        """Return a lower and an upper bound on the largest v'Mv."""
        upper = self.upper(v, accuracy)
        # Without a closed form, `upper` has left the conic solver's maximiser in the set's variables.
        member = SetMember(self._ball.worst_moments(v)) if self._ball else self.member_near(self._feasible.point, v)
        if member is None:
            return 0.0, upper  # M is PSD, so 0 is always a lower bound.
        _, _, form, error = quadratic_forms(member.M[None], v, accuracy)
        return float(form[0] - error[0] - member.violation_cost), upper

    def member_near(self, point: Array, v: Array) -> SetMember | None:
        """Move a solver's values of the set's variables into the set, or return None. `v` sizes `violation_cost`."""
        repaired = self._feasible.repaired(point)
        if repaired is None:
            return None
        statement = self._statement
        X = statement.matrix(repaired.point[: statement.x.size])
        M = X / np.outer(statement.column_scales, statement.column_scales)
        # If each entry of X is off by at most δ, then v'Mv is off by at most δ times this.
        size = np.abs(v / statement.column_scales).sum() ** 2
        if _has_declared_part(self.moments) and self._feasible.may_hide_violation(repaired.point):
            size += v @ v * M.max()
        return SetMember(M, float(4 * (repaired.violation + EPSILON) * size))

    @cached_property
    def _solver(self) -> str:
        return conic_solvers(len(self.moments.center) - 1, self._chosen_solver)[0]

    @cached_property
    def _statement(self) -> SetStatement:
        return state_set(self.moments)

    @cached_property
    def _feasible(self) -> FeasibleMoments:
        return FeasibleMoments(self._statement.constraints, self._statement.x, self._solver)

    def _bound_trace(self) -> float:
        """Return an upper bound on tr X over the set, after checking that the set is neither empty nor unbounded."""
        if isinstance(self.moments, Box):
            find_feasible_point(self.moments)  # It has its own error for a box with no PSD matrix.
        bound = self._support_bound(np.eye(len(self.moments.center)))
        if bound.status == "infeasible":
            raise ValueError("the set of moments is empty: no positive semidefinite matrix meets its constraints")
        if bound.status == "unbounded":
            raise ValueError("the set of moments is unbounded; limit its diagonal, as M << 2 * M0 or a Ball does")
        # With G = I, the bound reads tr X ≤ constant + trace_factor·tr X.
        return bound.constant / (1 - bound.trace_factor) if bound.trace_factor < 1 else np.inf

    def _support_bound(self, G: Array) -> _SupportBound:
        """Bound ⟨G, X⟩ over the set.

        The solver's multipliers prove a bound for a matrix close to G. Since X is PSD, the difference adds at most its
        largest eigenvalue times tr X.
        """
        statement = self._statement
        wanted_slope = statement.duplication.T @ G.ravel()
        plane = affine_minorant(0.0, statement.constraints, statement.x, -wanted_slope, solver=self._solver)
        # An entry of x stands for one entry of X on the diagonal, and for two off it.
        multiplicities = np.ravel(statement.duplication.sum(axis=0))
        difference = statement.matrix((wanted_slope - plane.slope) / multiplicities)
        trace_factor = max(np.linalg.eigvalsh(difference)[-1], 0.0) + rounding_slack(len(G)) * np.abs(G).max()
        return _SupportBound(-plane.constant, float(trace_factor), plane.status)


def _has_declared_part(moments: UncertaintySet) -> bool:
    """Return whether the set is, or is built from, one that a user declared in CVXPY."""
    parts = [part for part in vars(moments).values() if isinstance(part, UncertaintySet)]
    return isinstance(moments, MomentSet) or any(_has_declared_part(part) for part in parts)
