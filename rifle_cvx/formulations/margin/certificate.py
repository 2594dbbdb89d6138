"""Bounds on the optimum of a `MarginProblem`, by weak duality.

The upper bound is the objective of a feasible θ. For the lower bound, fix a mixture of feasible covariances for each
group. Put a supporting plane below each expected loss, F(m, s) ≥ c + a·m + b·s, and bound each deviation by the
Cauchy–Schwarz inequality, √(v'Σv) ≥ x'Σv when x'Σx ≤ 1. The worst-case loss is then at least the cut::

    c + q₀w₀ + q'v + τ'|v|

Here v is w, followed in a regression by −1 for the target, and τ comes from the half-widths of the means. The intercept
w₀ is free, so the cut is bounded below only if q₀ = 0. Planes taken at shifted means give cuts with q₀ of either sign,
and a convex combination of two has q₀ = 0. With the penalties added, its minimum has a closed form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, quadratic_forms
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.formulations.margin.expected_loss import PIECES_ERROR
from rifle_cvx.formulations.margin.problem import Factors, MarginProblem, MarginSolution
from rifle_cvx.formulations.ridge.certificate import make_feasible
from rifle_cvx.penalties.protocol import WeightPenalty
from rifle_cvx.sets.box import Box

# Shifts of the intercept, in deviations, that are tried in turn to change the sign of q₀. Smaller ones lose less.
_FIRST_SHIFT = 1e-3
_FURTHER_SHIFTS = (1e-1, 10.0, 1e3, 1e6, 1e12)
# Little of a shifted cut enters the mixture, so its expectations need no finer accuracy than this.
_SHIFTED_ACCURACY = 1e-6


class WorstCaseComponent(NamedTuple):
    """One component of the worst-case mixture of a group's distributions, as a solver offers it. It is not trusted.

    `covariance` is a position in the group's set, or a matrix of its box. `direction` is an x with x'Σx ≤ 1, so that
    v's deviation is at least x'Σv. The expected loss is linearised at `mean` and `deviation`. A problem that allows any
    distribution needs `masses`: the probability that each linear piece is the loss.
    """

    group: int
    weight: float
    covariance: int | Array
    direction: Array
    mean: float
    deviation: float
    masses: Array | None = None


class MarginAnswer(NamedTuple):
    """θ, with a factor of the multiplier of each covariance box. `accuracy` may allow a rougher expectation."""

    theta: Array
    factors: Factors | None = None
    accuracy: float | None = None


class MarginWorstCase(NamedTuple):
    """A mixture of distributions for each group. `accuracy` is as in `MarginAnswer`.

    `penalty_slope` estimates a subgradient of the declared penalty at the optimum. Only the bound's tightness needs it.
    """

    components: Sequence[WorstCaseComponent]
    accuracy: float | None = None
    penalty_slope: Array | None = None


class _FeasibleMixture(NamedTuple):
    """Components made feasible. Each array has a row for each component."""

    components: Sequence[WorstCaseComponent]
    shares: Array  # The weight within the group, times the group's weight.
    signs: Array
    mean_centers: Array
    mean_half_widths: Array
    deviation_gradients: Array  # Σx, with x shortened until x'Σx ≤ 1.
    gradient_errors: Array
    covariance_weights: tuple[Array, ...]  # For each group, the total weight on each of its covariances.


class _MarginCut(NamedTuple):
    """A minorant of the worst-case loss, and bounds on its rounding.

    Both vectors hold (c, q₀, q, τ) end to end, so that cuts can be mixed.
    """

    coefficients: Array
    errors: Array

    @property
    def intercept_slope(self) -> float:
        """The coefficient q₀ of the intercept."""
        return self.coefficients[1]

    @property
    def intercept_error(self) -> float:
        """A bound on the rounding error of q₀."""
        return self.errors[1]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.coefficients).all() and np.isfinite(self.errors).all())


class MarginCertificate(Certificate[MarginAnswer, MarginWorstCase]):
    """The best answer and worst-case weights so far, with the bounds that they prove.

    A solver may put a PSD matrix of each group's covariance box in `feasible_covariances`. Offered matrices are then
    made feasible by moving them towards it.
    """

    problem: MarginProblem

    def __init__(self, problem: MarginProblem, tol: float) -> None:
        super().__init__(problem, tol)
        self.feasible_covariances: list[Array | None] = [None] * len(problem.groups)
        self.theta = np.append(problem.repaired(np.zeros(problem.dim - 1)), 0.0)
        self.factors: Factors | None = None
        self.weights: tuple[Array, ...] = ()
        if problem.loss.nonnegative and not problem.smoothing and problem.penalty is None:
            self.lower = 0.0

    @property
    def accuracy(self) -> float:
        """The relative error allowed to an expectation: a third of `tol`, since both bounds have such an error."""
        return self.tol / 3

    def offer_answer(self, answer: MarginAnswer) -> None:
        """Lower the upper bound, if this θ, once it is made feasible, has a smaller objective."""
        theta = np.append(self.problem.repaired(answer.theta[:-1]), answer.theta[-1])
        value = self.problem.bracket(theta, answer.factors, answer.accuracy or self.accuracy).upper
        if -math.inf < value < self.upper:
            self.theta = theta
            self.factors = answer.factors
            self.upper = value

    def offer_worst_case(self, worst_case: MarginWorstCase) -> None:
        """Raise the lower bound, if this mixture, once it is made feasible, gives a cut with a larger minimum."""
        problem = self.problem
        components = [component for component in worst_case.components if component.weight > 0]
        mixture = self._feasible_mixture(components)
        if mixture is None:
            return
        cut = _cut_without_intercept(problem, mixture, worst_case.accuracy or self.accuracy)
        if cut is None:
            return
        if problem.penalty is not None:
            self._add_penalty_minorant(cut, problem.penalty, worst_case.penalty_slope)
        smoothing_term = problem.smoothing * sum(p @ p for p in mixture.covariance_weights)
        value = _penalised_minimum(problem, cut) - smoothing_term * (1 + (len(components) + 4) * EPSILON)
        if value > self.lower:
            self.lower = float(value)
            self.weights = mixture.covariance_weights

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> MarginSolution:
        """Return the best answer, with its bounds and the worst-case weights."""
        return MarginSolution(
            theta=self.theta,
            weights=self.weights,
            **self.solution_fields(solver, route, out_of_iterations=out_of_iterations),
        )

    def _feasible_mixture(self, components: Sequence[WorstCaseComponent]) -> _FeasibleMixture | None:
        """Normalise the weights, move the matrices into their sets, and shorten the directions. None if that fails."""
        problem = self.problem
        group_indices = [component.group for component in components]
        totals = np.bincount(group_indices, [component.weight for component in components], len(problem.groups))
        if not (totals > 0).all():
            return None
        groups = [problem.groups[g] for g in group_indices]
        covariance_weights = tuple(np.zeros(group.count) for group in problem.groups)
        shares = []
        matrices = []
        for component, group in zip(components, groups, strict=True):
            if isinstance(group.covariance, Box):
                position = 0
                feasible_point = self.feasible_covariances[component.group]
                matrix = make_feasible(group.covariance, np.asarray(component.covariance), feasible_point)
                if matrix is None:
                    return None
            else:
                position = int(component.covariance)
                matrix = group.covariance.matrices[position]
            share = component.weight / totals[component.group]
            covariance_weights[component.group][position] += share
            shares.append(group.weight * share)
            matrices.append(matrix)
        directions = np.array([component.direction for component in components])
        products, product_errors, forms, form_errors = quadratic_forms(
            np.array(matrices), directions, self.accuracy / 10
        )
        lengths = np.sqrt(np.maximum(forms + form_errors, 1.0))[:, None]
        return _FeasibleMixture(
            components=components,
            shares=np.array(shares),
            signs=problem.signs[group_indices],
            mean_centers=np.array([group.mean.center for group in groups]),
            mean_half_widths=np.array([group.mean.half_width for group in groups]),
            deviation_gradients=products / lengths,
            gradient_errors=product_errors / lengths,
            covariance_weights=covariance_weights,
        )

    def _add_penalty_minorant(self, cut: _MarginCut, penalty: WeightPenalty, slope_hint: Array | None) -> None:
        """Add an affine minorant of the declared penalty to the cut's c and q, in place."""
        w = self.theta[:-1]
        if slope_hint is None:
            slope_hint = np.zeros(len(w))
        constant, slope = penalty.minorant(slope_hint, w, self.problem.ridge_weights)
        cut.coefficients[0] += constant
        cut.errors[0] += 2 * EPSILON * abs(constant)
        weight_entries = slice(2, 2 + len(w))
        cut.coefficients[weight_entries] += slope
        cut.errors[weight_entries] += 2 * EPSILON * np.abs(slope)


def _supporting_planes(
    problem: MarginProblem, mixture: _FeasibleMixture, shifts: Array, accuracy: float
) -> tuple[Array, Array]:
    """Return planes (c, a, b) below the expected loss, and their errors, as rows.

    The rows run over the components for the first shift, then for the second, and so on.
    """
    components = mixture.components
    margin_shifts = (shifts[:, None] * mixture.signs).ravel()
    if problem.distribution == "any":
        masses = np.array([component.masses for component in components] * len(shifts))
        return planes_of_masses(problem.loss.pieces(), masses, margin_shifts)
    means = np.array([component.mean for component in components] * len(shifts))
    deviations = np.array([component.deviation for component in components] * len(shifts))
    # A classifier's margin is on a scale of 1, so the 0.1 lets it shift even when its deviation is 0.
    shift_unit = deviations.max() + (0.0 if problem.residual else 0.1)
    # Shifted cuts, and components with under a tenth of the mean share, count for little, so they need fewer digits.
    shift_accuracies = np.where(shifts, max(accuracy, _SHIFTED_ACCURACY), accuracy)
    relaxations = np.maximum(mixture.shares.mean() / mixture.shares / 10, 1.0)
    accuracies = (shift_accuracies[:, None] * relaxations).ravel()
    expectation = problem.loss.normal(means + margin_shifts * shift_unit, deviations, accuracies)
    return expectation.planes, expectation.errors


def _cuts(problem: MarginProblem, mixture: _FeasibleMixture, shifts: Array, accuracy: float) -> list[_MarginCut]:
    """Return a cut for each shift, with planes taken as if the intercept were about that many deviations higher.

    The loss is convex, so q₀ rises with the shift.
    """
    planes, plane_errors = _supporting_planes(problem, mixture, shifts, accuracy)
    plane_errors = plane_errors + (2 * len(mixture.components) + 4) * EPSILON * np.abs(planes)
    # Each of these has a row for each shift, and a column for each component.
    c, a, b = mixture.shares * planes.T.reshape(3, len(shifts), -1)
    c_error, a_error, b_error = mixture.shares * plane_errors.T.reshape(3, len(shifts), -1)
    # The Cauchy–Schwarz bound needs b ≥ 0. F does not fall as s grows, so the plane stays below it.
    b = np.maximum(b, 0.0)
    q = (mixture.signs * a) @ mixture.mean_centers + b @ mixture.deviation_gradients
    q_error = (
        a_error @ np.abs(mixture.mean_centers)
        + b_error @ np.abs(mixture.deviation_gradients)
        + b @ mixture.gradient_errors
    )
    tau = np.abs(a) @ mixture.mean_half_widths
    tau_error = a_error @ mixture.mean_half_widths
    coefficients = np.column_stack([c.sum(axis=1), a @ mixture.signs, q, tau])
    errors = np.column_stack([c_error.sum(axis=1), a_error.sum(axis=1), q_error, tau_error])
    return [_MarginCut(coefficients[k], errors[k]) for k in range(len(shifts))]


def _cut_without_intercept(problem: MarginProblem, mixture: _FeasibleMixture, accuracy: float) -> _MarginCut | None:
    """Return a cut with q₀ = 0, by mixing two whose q₀ are proved to have opposite signs. None if there are none."""
    shifts = np.array([0.0, -_FIRST_SHIFT, _FIRST_SHIFT])
    unshifted, shifted_down, shifted_up = _cuts(problem, mixture, shifts, accuracy)
    if not unshifted.is_finite:
        return None
    if unshifted.intercept_slope == 0 and unshifted.intercept_error == 0:
        return unshifted
    low = _cut_with_sign(problem, mixture, accuracy, unshifted, shifted_down, sign=-1)
    if low is None:
        return None
    high = _cut_with_sign(problem, mixture, accuracy, unshifted, shifted_up, sign=1)
    if high is None:
        return None
    span = high.intercept_slope - low.intercept_slope
    if not span > 0:
        return None
    mixed = _MarginCut(
        (high.intercept_slope * low.coefficients - low.intercept_slope * high.coefficients) / span,
        (high.intercept_slope * low.errors - low.intercept_slope * high.errors) / span,
    )
    # The proportion that makes the true q₀ exactly 0 may differ a little from the computed one.
    proportion_error = 2 * mixed.intercept_error / span
    differences = np.abs(high.coefficients - low.coefficients) + high.errors + low.errors
    return _MarginCut(mixed.coefficients, mixed.errors + proportion_error * differences)


def _cut_with_sign(
    problem: MarginProblem,
    mixture: _FeasibleMixture,
    accuracy: float,
    unshifted: _MarginCut,
    shifted: _MarginCut,
    sign: int,
) -> _MarginCut | None:
    """Return a cut with sign·q₀ at least four times its error, or None if no shift gives one.

    It is `unshifted` if that will do, and otherwise a mixture of that with `shifted`, or with a cut shifted further.
    """
    shortfall = 4 * unshifted.intercept_error - sign * unshifted.intercept_slope
    if not shortfall > 0:
        return unshifted
    further_shifts = list(_FURTHER_SHIFTS)
    while not (sign * shifted.intercept_slope > 4 * shifted.intercept_error and shifted.is_finite):
        if not further_shifts:
            return None
        (shifted,) = _cuts(problem, mixture, np.array([sign * further_shifts.pop(0)]), accuracy)
    # A shifted cut is a worse one, so take no more of it than the sign needs.
    share = shortfall / (shortfall + sign * shifted.intercept_slope - 4 * shifted.intercept_error)
    return _MarginCut(
        unshifted.coefficients + (shifted.coefficients - unshifted.coefficients) * share,
        unshifted.errors + (shifted.errors - unshifted.errors) * share,
    )


def _penalised_minimum(problem: MarginProblem, cut: _MarginCut) -> float:
    """Minimise the cut plus the ridge and lasso penalties within the bounds on w, rounding down. It is separable."""
    q, tau = cut.coefficients[2:].reshape(2, -1)
    q_error, tau_error = cut.errors[2:].reshape(2, -1)
    constant = cut.coefficients[0] - cut.errors[0]
    tau = tau - tau_error - q_error
    magnitude = abs(constant)
    if problem.residual:
        # The target's entry of v is fixed at −1.
        constant = constant - q[-1] + tau[-1]
        magnitude = magnitude + abs(q[-1]) + abs(tau[-1])
        q = q[:-1]
        tau = tau[:-1]
    tau = tau + problem.l1_weights
    ridge = problem.ridge_weights
    # The errors can make |w|'s coefficient negative, so each side of 0 has its own minimum.
    # Row 0 minimises q·w + τ|w| + λw² over w ≤ 0, and row 1 over w ≥ 0.
    minimisers = np.array([np.minimum(tau - q, 0.0), np.maximum(-tau - q, 0.0)]) / (2 * ridge)
    w = np.minimum(np.maximum(minimisers, problem.lower), problem.upper)
    terms = np.array([q * w, tau * np.abs(w), ridge * w * w])
    values_by_side = (terms - (problem.dim + 4) * EPSILON * np.abs(terms)).sum(axis=0)
    return float(constant + values_by_side.min(axis=0).sum() - 4 * EPSILON * magnitude)


def planes_of_masses(pieces: tuple[Array, Array], masses: Array, tilts: Array) -> tuple[Array, Array]:
    """Return planes (c, a, b) below the worst expected loss over all distributions, and their errors.

    The loss is maxₖ(aₖu + cₖ), and a row of `masses` gives each piece a probability pₖ. Among the margins with mean m
    and deviation s that put mass pₖ at a point uₖ, the largest Σ pₖ(aₖuₖ + cₖ) is Eₚ[c] + Eₚ[a]·m + sdₚ(a)·s. Each row
    is first tilted exponentially by its entry of `tilts`: a positive one moves mass to the greater slopes.
    """
    slopes, intercepts = pieces
    log_masses = np.log(np.maximum(masses, 1e-300))
    masses = softmax(log_masses + np.outer(tilts, slopes / (np.ptp(slopes) or 1.0)), axis=1)
    a = masses @ slopes
    b = np.sqrt((masses * (slopes - a[:, None]) ** 2).sum(axis=1))
    sizes = np.abs([intercepts, slopes, slopes]).max(axis=1)
    return np.column_stack([masses @ intercepts, a, b]), np.tile(PIECES_ERROR * sizes, (len(a), 1))
