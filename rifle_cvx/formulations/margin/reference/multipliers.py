"""Reading a solved margin reference's multipliers as scenarios for the certificate."""

from collections.abc import Iterator

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import is_psd, positive_factor
from rifle_cvx.formulations.margin.certificate import Scenario
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.reference.blocks import root_of
from rifle_cvx.formulations.margin.reference.statement import MarginReference, Term
from rifle_cvx.sets.box import Box

_TINY, _SHORT = 1e-150, 1e-5


def multiplier_factors(problem: MarginProblem, reference: MarginReference) -> list[Array | None]:
    """For each covariance box, V with VV' = tG − vv'."""
    v = problem.direction(reference.theta.value)
    factors: list[Array | None] = [None] * len(problem.groups)
    for term in reference.terms:
        if isinstance(problem.groups[term.place.group].covariance, Box):
            bordered = term.deviation.constraints[0].expr.value
            factors[term.place.group] = positive_factor(bordered[-1, -1] * bordered[:-1, :-1] - np.outer(v, v))
    return factors


def scenarios_of(problem: MarginProblem, reference: MarginReference) -> Iterator[tuple[Array, list[Scenario]]]:
    """For each expectation, the slopes in (m, s) that the solver gave it, and its scenarios."""
    for term in reference.terms:
        weight, group, masses = max(np.ravel(term.cap.dual_value)[0], _TINY), term.place.group, None
        if problem.distribution == "any":
            # The corner of each piece's multiplier is the chance that this piece is the loss.
            masses = np.array([constraint.dual_value[1, 1] for constraint in term.loss.constraints])
        mean, deviation = term.point.value
        yield (
            -term.link.dual_value / (weight * problem.groups[group].weight),
            [
                Scenario(group, weight * p, each, x, mean, deviation, masses)
                for p, each, x in _covariances(problem, term)
            ],
        )


def _covariances(problem: MarginProblem, term: Term) -> Iterator[tuple[float, int | Array, Array]]:
    covariance, constraints = problem.groups[term.place.group].covariance, term.deviation.constraints
    if isinstance(covariance, Box):
        bordered = constraints[0].dual_value / max(float(constraints[1].dual_value), _TINY)
        matrix = bordered[:-1, :-1]
        direction = -np.linalg.lstsq(matrix, bordered[:-1, -1], rcond=1e-12)[0]
        # An interior-point solver stops just short of the limits that it means to reach.
        limit = np.where(matrix > covariance.center, covariance.upper, covariance.lower)
        snapped = np.where(np.abs(matrix - limit) < _SHORT * covariance.magnitude.diagonal().max(), limit, matrix)
        yield (
            1.0,
            snapped if is_psd(snapped) else matrix,
            direction * (1 + _SHORT * (direction @ matrix @ direction > 1 - _SHORT)),
        )
        return
    heads = np.array([max(np.ravel(cone.dual_value[0])[0], _TINY) for cone in constraints])
    for i, cone in enumerate(constraints):
        root = root_of(covariance.matrices[term.place.first + i])
        unit = -np.ravel(cone.dual_value[1]) / heads[i]
        # The root's columns are orthogonal, so this solves root'x = unit, leaving out those that are rounding.
        lengths = (root**2).sum(axis=0)
        direction = root @ np.divide(unit, lengths, out=np.zeros_like(unit), where=lengths > 1e-13 * lengths.max())
        yield heads[i] / heads.sum(), term.place.first + i, direction
