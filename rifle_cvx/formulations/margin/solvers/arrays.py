"""What the hand-written margin solvers share: the problem as arrays in standard units, and its expected losses.

A term is one candidate for a group's worst case: a covariance, and an end of the range of the margin's mean. Its
expected loss is F(m, s), with::

    m = sign·(μ₀'w + w₀) ± ρ'|w|,    s = √(w'Σw)

where μ₀ and ρ are the centre and half-widths of the box of means.
"""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import compiled
from rifle_cvx.core.solver import Solver
from rifle_cvx.formulations.margin.certificate import MarginCertificate, MarginWorstCase, WorstCaseComponent
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.scaling import MarginScaler
from rifle_cvx.formulations.margin.solvers.compiled_loss import (
    ROW_LENGTH,
    CompiledLoss,
    compile_loss,
    fill_expectation,
    with_refined_rule,
)
from rifle_cvx.losses.expectation import Logistic, normal_nodes
from rifle_cvx.sets.covariances import Covariances

# The expectation is even in the deviation, so this floor on the variance only avoids dividing by zero.
_MIN_VARIANCE = 1e-16
# On the logistic loss at deviation s, a Gauss–Hermite rule of this order errs by under exp(−_QUADRATURE_DECAY/s).
_N_NODES = 40
_QUADRATURE_DECAY = 33.0
# The rule leaves out its lightest nodes, so no more than this is asked of it.
_MIN_QUADRATURE_ERROR = 2e-10


class MarginArrays(NamedTuple):
    """A margin problem for compiled code.

    In a regression, w has one more entry, for the target column, which its bounds hold at −1.
    """

    signs: Array
    group_weights: Array
    mean_centers: Array
    mean_half_widths: Array
    covariances: Array  # Those of all groups. A shared set appears once.
    term_covariances: Indices  # Each term's position in `covariances`.
    term_ends: Array  # −1 for the lower end of the mean's range, and 1 for the upper.
    group_starts: Indices  # Group g has the terms group_starts[g]:group_starts[g + 1].
    loss: CompiledLoss
    lower: Array
    upper: Array
    ridge: float
    l1: float
    smoothing: float
    penalty_scales: Array  # The penalties are on penalty_scales ∘ w. A target's is 0.


class TermExpectations(NamedTuple):
    """The expected losses at one θ."""

    risks: Array  # For each term, a row of F and its derivatives (see `compiled_loss`), times the group's weight.
    deviations: Array  # For each covariance, s.
    deviation_gradients: Array  # For each covariance, the gradient of s in w, which is Σw/s.


class MarginArraySolver(Solver[MarginProblem, MarginCertificate]):
    """A solver for the problems that `MarginArrays` can hold."""

    def unsupported_feature(self, problem: MarginProblem) -> str | None:
        """Name the part of the problem that the arrays cannot hold, if there is one."""
        if problem.penalty is not None:
            return "a declared penalty or constraints"
        if problem.smoothing and _needs_both_ends(problem):
            return "smoothing under a loss that rises on both sides"
        if problem.has_box:
            return "a covariance box"
        if problem.distribution == "any":
            return "any distribution"
        return None


def typical_objective(problem: MarginProblem) -> float:
    """Return about the objective at the start: the loss of a typical margin or residual, above its infimum."""
    total_weight = sum(group.weight for group in problem.groups)
    if isinstance(problem.loss, Logistic):
        return total_weight
    margin_unit = MarginScaler.fit(problem, total_weight).margin_unit
    infimum = problem.loss.least
    values = problem.loss(margin_unit * np.array([-1.0, 0.0, 1.0]))
    typical_loss = float(values.mean() - infimum if infimum > -np.inf else np.ptp(values))
    return total_weight * (typical_loss if 0 < typical_loss < np.inf else 1.0)


def _needs_both_ends(problem: MarginProblem) -> bool:
    """Return whether the upper end of a mean's range can be worse than the lower one."""
    return not problem.loss.decreasing and any(group.mean.half_width.any() for group in problem.groups)


def margin_arrays(problem: MarginProblem, loss: CompiledLoss | None = None) -> MarginArrays:
    """Convert the problem to arrays, in its own units.

    By default the loss takes the Gauss–Hermite rule of `problem.nodes` at every deviation, which suffices for tuning.
    """
    sets = [group.covariance for group in problem.groups if isinstance(group.covariance, Covariances)]
    distinct_sets = list(dict.fromkeys(sets))
    set_starts = accumulate((len(covariances.matrices) for covariances in distinct_sets), initial=0)
    start_of_set = dict(zip(distinct_sets, set_starts, strict=False))
    ends = [-1.0, 1.0] if _needs_both_ends(problem) else [-1.0]
    term_covariances = []
    term_ends = []
    group_starts = [0]
    for covariances in sets:
        for position in range(len(covariances.matrices)):
            for end in ends:
                term_covariances.append(start_of_set[covariances] + position)
                term_ends.append(end)
        group_starts.append(len(term_ends))
    target_bound = [-1.0] if problem.residual else []
    target_penalty_scale = [0.0] if problem.residual else []
    return MarginArrays(
        signs=problem.signs,
        group_weights=np.array([group.weight for group in problem.groups]),
        mean_centers=np.array([group.mean.center for group in problem.groups]),
        mean_half_widths=np.array([group.mean.half_width for group in problem.groups]),
        covariances=np.concatenate([covariances.matrices for covariances in distinct_sets]),
        term_covariances=np.array(term_covariances, dtype=np.intp),
        term_ends=np.array(term_ends),
        group_starts=np.array(group_starts, dtype=np.intp),
        loss=loss or compile_loss(problem.loss, 1.0, 1.0, normal_nodes(problem.nodes), math.inf),
        lower=np.append(problem.lower, target_bound),
        upper=np.append(problem.upper, target_bound),
        ridge=problem.ridge,
        l1=problem.l1,
        smoothing=problem.smoothing,
        penalty_scales=np.append(np.ones(problem.dim - 1), target_penalty_scale),
    )


def starting_point(problem: MarginProblem, data: MarginArrays) -> Array:
    """Start at w = 0 or, since a kinked loss has no curvature there, along the difference of the class means."""
    w = np.zeros(len(data.lower))
    if not isinstance(problem.loss, Logistic) and not problem.residual:
        w = (data.signs * data.group_weights) @ data.mean_centers
        w /= max(float(np.linalg.norm(w)), 1e-12)
    return np.append(np.clip(w, data.lower, data.upper), 0.0)


class StandardisedMargin(NamedTuple):
    """A problem's arrays in standard units, and the way back to its own."""

    data: MarginArrays
    scaler: MarginScaler

    @classmethod
    def from_problem(cls, problem: MarginProblem, objective_scale: float, tol: float) -> "StandardisedMargin":
        """Standardise, dividing the objective by `objective_scale`, with expectations as exact as `tol` needs."""
        scaler = MarginScaler.fit(problem, objective_scale)
        loss_scale = 1.0
        if not isinstance(problem.loss, Logistic):
            loss_scale = objective_scale / sum(group.weight for group in problem.groups)
        # An error in the gradient widens the duality gap by its square over the ridge.
        ridge = min(problem.ridge / objective_scale * scaler.weight_scales.min() ** 2, 1.0)
        allowed_error = max(math.sqrt(min(tol, 1e-4) * ridge) / 30, _MIN_QUADRATURE_ERROR)
        max_rule_deviation = -_QUADRATURE_DECAY / math.log(allowed_error)
        loss = compile_loss(problem.loss, scaler.margin_unit, loss_scale, normal_nodes(_N_NODES), max_rule_deviation)
        data = margin_arrays(problem, with_refined_rule(loss, 5 * allowed_error))
        data_scales = scaler.data_scales
        scaled = data._replace(
            group_weights=data.group_weights * loss_scale / objective_scale,
            mean_centers=(data.mean_centers - scaler.origin) * data_scales,
            mean_half_widths=data.mean_half_widths * data_scales,
            covariances=data.covariances * np.outer(data_scales, data_scales),
            lower=data.lower / scaler.column_scales,
            upper=data.upper / scaler.column_scales,
            ridge=data.ridge / objective_scale,
            l1=data.l1 / objective_scale,
            smoothing=data.smoothing / objective_scale,
            penalty_scales=scaler.column_scales * data.penalty_scales,
        )
        return cls(scaled, scaler)

    def start(self) -> Array:
        """Return the starting point, in standard units."""
        return starting_point(self.scaler.problem, self.data)

    def original_theta(self, theta: Array) -> Array:
        """Map θ back to the problem's units, dropping a regression's entry for the target, which is last but one."""
        if self.scaler.problem.residual:
            theta = np.delete(theta, -2)
        return self.scaler.original_theta(theta)

    def worst_case(self, theta: Array, weights: Array) -> MarginWorstCase:
        """Return the mixture that these weights on the terms give at θ, in the problem's units."""
        data = self.data
        margin_unit = self.scaler.margin_unit
        w = theta[:-1]
        active = np.flatnonzero(weights)
        groups = np.searchsorted(data.group_starts, active, side="right") - 1
        midpoints = data.signs * (data.mean_centers @ w + theta[-1])
        radii = data.mean_half_widths @ np.abs(w)
        means = midpoints[groups] + data.term_ends[active] * radii[groups]
        deviations = np.sqrt(np.maximum(data.covariances[data.term_covariances[active]] @ w @ w, _MIN_VARIANCE))
        components = []
        for term, g, mean, deviation in zip(active, groups, means, deviations, strict=True):
            # Without smoothing a group's active terms are tied, so all are linearised at their weighted mean deviation.
            plane_deviation = deviation if data.smoothing else weights[active] * (groups == g) @ deviations
            position = data.term_covariances[term] - data.term_covariances[data.group_starts[g]]
            components.append(
                WorstCaseComponent(
                    group=int(g),
                    weight=weights[term],
                    covariance=int(position),
                    direction=self.scaler.column_scales * w / (margin_unit * deviation),
                    mean=margin_unit * mean,
                    deviation=margin_unit * plane_deviation,
                )
            )
        return MarginWorstCase(components)


@compiled
def term_expectations(data: MarginArrays, theta: Array, abs_w: Array) -> TermExpectations:
    """Compute the expected loss of each term. `abs_w` is |w|, or a smoothed form of it."""
    d = len(abs_w)
    w = theta[:d]
    gradients = (data.covariances.reshape(-1, d) @ w).reshape(-1, d)
    deviations = np.empty(len(gradients))
    for c in range(len(gradients)):
        variance = 0.0
        for j in range(d):
            variance += gradients[c, j] * w[j]
        deviations[c] = np.sqrt(max(variance, _MIN_VARIANCE))
        for j in range(d):
            gradients[c, j] /= deviations[c]
    risks = np.zeros((len(data.term_covariances), ROW_LENGTH))
    for g in range(len(data.signs)):
        midpoint = data.signs[g] * theta[d]
        radius = 0.0
        for j in range(d):
            midpoint += data.signs[g] * data.mean_centers[g, j] * w[j]
            radius += data.mean_half_widths[g, j] * abs_w[j]
        for i in range(data.group_starts[g], data.group_starts[g + 1]):
            mean = midpoint + data.term_ends[i] * radius
            fill_expectation(data.loss, mean, deviations[data.term_covariances[i]], risks[i])
            for entry in range(ROW_LENGTH):
                risks[i, entry] *= data.group_weights[g]
    return TermExpectations(risks, deviations, gradients)
