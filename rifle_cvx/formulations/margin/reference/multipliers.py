"""Recovering the worst-case distributions from the multipliers of a solved margin reference."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import is_psd, positive_factor
from rifle_cvx.formulations.margin.certificate import WorstCaseComponent
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.reference.blocks import covariance_factor
from rifle_cvx.formulations.margin.reference.statement import ExpectedLossTerm, MarginReference
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances

# Multipliers serve as divisors, so they are kept above this. Products of two of them still do not underflow.
_MIN_MULTIPLIER = 1e-150
# An interior-point solver stops just short of the limits that it means to reach. Within this relative distance, a limit
# counts as reached.
_SNAP_DISTANCE = 1e-5


class TermWorstCase(NamedTuple):
    """What the multipliers say of one expected loss. Its components share a mean, a deviation and any masses."""

    slopes: Array  # The slopes of the expected loss in (m, s).
    components: list[WorstCaseComponent]


class _WorstCovariance(NamedTuple):
    """A share of one term's weight, with the `covariance` and `direction` of a `WorstCaseComponent`."""

    share: float
    covariance: int | Array
    direction: Array


def multiplier_factors(problem: MarginProblem, reference: MarginReference) -> list[Array | None]:
    """Return, for each group, a factor V of the multiplier of Σ ⪰ 0, or None if its covariances are not a box.

    With the solved matrix [[G, v], [v', t]] of `worst_deviation`, that multiplier is VV' = tG − vv'.
    """
    v = problem.direction(reference.theta.value)
    factors: list[Array | None] = [None] * len(problem.groups)
    for term in reference.terms:
        if isinstance(problem.groups[term.place.group].covariance, Box):
            psd_constraint, _ = term.deviation.constraints
            bordered = psd_constraint.expr.value
            factors[term.place.group] = positive_factor(bordered[-1, -1] * bordered[:-1, :-1] - np.outer(v, v))
    return factors


def term_worst_cases(problem: MarginProblem, reference: MarginReference) -> Iterator[TermWorstCase]:
    """Yield the worst case of each expected loss."""
    for term in reference.terms:
        group = problem.groups[term.place.group]
        weight = max(np.ravel(term.cap.dual_value)[0], _MIN_MULTIPLIER)
        masses = None
        if problem.distribution == "any":
            # The last entry of each piece's multiplier is the probability that this piece is the loss.
            masses = np.array([constraint.dual_value[1, 1] for constraint in term.loss.constraints])
        if isinstance(group.covariance, Box):
            covariances = [_worst_in_box(group.covariance, term)]
        else:
            covariances = _worst_in_finite_set(group.covariance, term)
        mean, deviation = term.point.value
        components = [
            WorstCaseComponent(
                term.place.group, weight * worst.share, worst.covariance, worst.direction, mean, deviation, masses
            )
            for worst in covariances
        ]
        yield TermWorstCase(-term.link.dual_value / (weight * group.weight), components)


def _worst_in_box(box: Box, term: ExpectedLossTerm) -> _WorstCovariance:
    """Read Σ and x from the normalised multiplier of the bordered matrix, which is [[Σ, −Σx], [−x'Σ, 1]]."""
    psd_constraint, support_constraint = term.deviation.constraints
    bordered = psd_constraint.dual_value / max(float(support_constraint.dual_value), _MIN_MULTIPLIER)
    matrix = bordered[:-1, :-1]
    direction = -np.linalg.lstsq(matrix, bordered[:-1, -1], rcond=1e-12)[0]
    if direction @ matrix @ direction > 1 - _SNAP_DISTANCE:
        # The certificate shortens it again, to exactly x'Σx = 1.
        direction = direction * (1 + _SNAP_DISTANCE)
    # Move entries that are nearly at a limit of the box onto it, unless the matrix would then not be PSD.
    nearer_limit = np.where(matrix > box.center, box.upper, box.lower)
    is_at_limit = np.abs(matrix - nearer_limit) < _SNAP_DISTANCE * box.magnitude.diagonal().max()
    snapped = np.where(is_at_limit, nearer_limit, matrix)
    return _WorstCovariance(1.0, snapped if is_psd(snapped) else matrix, direction)


def _worst_in_finite_set(covariances: Covariances, term: ExpectedLossTerm) -> list[_WorstCovariance]:
    """Read the multiplier of each cone t ≥ ‖L'v‖. Its scalar part weighs the covariance, and its vector gives L'x."""
    cones = term.deviation.constraints
    weights = np.array([max(np.ravel(cone.dual_value[0])[0], _MIN_MULTIPLIER) for cone in cones])
    worst = []
    for i, cone in enumerate(cones):
        position = term.place.first_covariance + i
        root = covariance_factor(covariances.matrices[position])
        image = -np.ravel(cone.dual_value[1]) / weights[i]
        # The root's columns are orthogonal, so this solves root'x = image, leaving out those that are rounding.
        squared_norms = (root**2).sum(axis=0)
        is_significant = squared_norms > 1e-13 * squared_norms.max()
        direction = root @ np.divide(image, squared_norms, out=np.zeros_like(image), where=is_significant)
        worst.append(_WorstCovariance(weights[i] / weights.sum(), position, direction))
    return worst
