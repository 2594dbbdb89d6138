"""Reading a solved margin reference's multipliers as scenarios for the certificate."""

from collections.abc import Iterator

import numpy as np

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.expectation import normal_nodes
from rifle_cvx.problems.margin import MarginProblem
from rifle_cvx.problems.margin_certificate import Scenario
from rifle_cvx.problems.psd import positive_factor
from rifle_cvx.reference.blocks import root_of
from rifle_cvx.reference.margin import MarginReference, Term
from rifle_cvx.support.checks import Array

_TINY = 1e-150


def multiplier_factors(problem: MarginProblem, reference: MarginReference) -> list[Array | None]:
    """For each covariance box, V with VV' = tG − vv'."""
    v = problem.direction(reference.theta.value)
    factors: list[Array | None] = [None] * len(problem.groups)
    for term in reference.terms:
        if isinstance(problem.groups[term.group].covariance, Box):
            bordered = term.deviation.constraints[0].expr.value
            factors[term.group] = positive_factor(bordered[-1, -1] * bordered[:-1, :-1] - np.outer(v, v))
    return factors


def scenarios_of(problem: MarginProblem, reference: MarginReference) -> Iterator[Scenario]:
    for term in reference.terms:
        weight = max(float(term.cap.dual_value), _TINY)
        if problem.distribution == "any":
            # Each piece's multiplier holds the mass and the first moment of z where that piece is the loss.
            parts = np.array([constraint.dual_value for constraint in term.loss.constraints])
            masses = np.maximum(parts[:, 1, 1], _TINY)
            nodes, slopes = parts[:, 0, 1] / masses, problem.loss.pieces()[0]
            law = nodes, masses
        else:
            nodes, masses = normal_nodes(problem.nodes)
            slopes = -term.loss.constraints[0].dual_value / (weight * problem.groups[term.group].weight * masses)
            law = None
        points = term.mean.value + term.deviation.value.value * nodes
        for share, covariance, direction in _covariances(problem, term):
            yield Scenario(term.group, weight * share, covariance, direction, points, slopes, law)


def _covariances(problem: MarginProblem, term: Term) -> Iterator[tuple[float, int | Array, Array]]:
    covariance, constraints = problem.groups[term.group].covariance, term.deviation.constraints
    if isinstance(covariance, Box):
        bordered = constraints[0].dual_value / max(float(constraints[1].dual_value), _TINY)
        yield 1.0, bordered[:-1, :-1], -np.linalg.lstsq(bordered[:-1, :-1], bordered[:-1, -1], rcond=1e-12)[0]
        return
    heads = np.array([max(np.ravel(cone.dual_value[0])[0], _TINY) for cone in constraints])
    for i, cone in enumerate(constraints):
        root = root_of(covariance.matrices[term.first + i])
        unit = -np.ravel(cone.dual_value[1]) / heads[i]
        # The root's columns are orthogonal, so this solves root'x = unit, leaving out those that are rounding.
        lengths = (root**2).sum(axis=0)
        direction = root @ np.divide(unit, lengths, out=np.zeros_like(unit), where=lengths > 1e-13 * lengths.max())
        yield heads[i] / heads.sum(), term.first + i, direction
