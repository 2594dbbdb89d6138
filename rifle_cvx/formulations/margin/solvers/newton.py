"""The default margin solver: a semismooth Newton method inside the method of multipliers (augmented Lagrangian).

The objective has three kinds of kink: the maximum over a group's terms, |w|, and the bounds on w. Each is a maximum
over a multiplier, which a proximal term of weight η around the multiplier's last value (barred) makes smooth::

    max of f  →  max over the simplex of  p'f − δ‖p‖² − η‖p − p̄‖²/2
    |wⱼ|      →  max over |σ| ≤ 1 of  σ·wⱼ − η(σ − σ̄)²/2
    bounds    →  dist(wⱼ + η·ν̄, [lower, upper])² / 2η

Here f holds the terms' expected losses, and δ is the problem's smoothing.

In each round, damped Newton steps minimise the smoothed objective, the multipliers move to their maximisers, and η
shrinks.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.margin.certificate import MarginAnswer, MarginCertificate
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.solvers.arrays import (
    MarginArrays,
    MarginArraySolver,
    StandardisedMargin,
    TermExpectations,
    margin_arrays,
    starting_point,
    term_expectations,
    typical_objective,
)
from rifle_cvx.formulations.margin.solvers.compiled_loss import F_M, F_MM, F_MS, F_S, F_SS, F
from rifle_cvx.losses.expectation import Logistic

# A smaller η makes the multipliers converge in fewer rounds, but conditions each round's Hessian worse.
_INITIAL_ETA = 0.02
_MIN_ETA = 1e-6
_ETA_DECAY = 0.3
# These limits keep one hard round, or multipliers that never settle, from using up all the iterations.
_MAX_STEPS_PER_ROUND = 40
_MAX_ROUNDS = 60
# Armijo's condition asks for this share of the predicted decrease. It is small, so that full steps usually pass.
_ARMIJO_SHARE = 1e-4
# A line search that gets this short has been defeated by rounding.
_MIN_STEP_LENGTH = 1e-12


class MarginMultipliers(NamedTuple):
    """The multipliers of the three kinds of kink."""

    weights: Array  # p, on a simplex over each group's terms.
    abs_subgradients: Array  # σ, a subgradient of |w|.
    bounds: Array  # ν, negative at a lower bound and positive at an upper one.


class _MultiplierRound(NamedTuple):
    """The state after one round. Later rounds overwrite `theta`."""

    theta: Array
    multipliers: MarginMultipliers
    total_steps: int
    residual: float  # η times the largest change in a multiplier: how far θ is from sitting on its kinks.


class MarginNewtonSolver(MarginArraySolver):
    """Newton's method inside the method of multipliers."""

    max_iter = 2000

    def allows_fallback(self, problem: MarginProblem) -> bool:
        """Allow a fallback unless the loss is logistic: an optimum on a kink of the loss needs a conic solver."""
        return not isinstance(problem.loss, Logistic)

    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        """Solve, once more in finer units if the duality gap stays open, and return the route."""
        problem = certificate.problem
        scale = typical_objective(problem)
        _solve(certificate, StandardisedMargin.from_problem(problem, scale, certificate.tol), settings.max_iter)
        if not certificate.closed and certificate.n_iter < settings.max_iter:
            # The loss may be far below its typical size, or too rough for the quick quadrature rule.
            reached = certificate.upper - problem.floor
            if 0 < reached < scale:
                scale = reached
            finer = StandardisedMargin.from_problem(problem, scale, 1e-3 * certificate.tol)
            _solve(certificate, finer, settings.max_iter)
        return "newton"


def _solve(certificate: MarginCertificate, standardised: StandardisedMargin, max_iter: int) -> None:
    """Run rounds, and offer those with a small residual to the certificate, until the duality gap closes or stalls."""
    # For any loss but the logistic, the certificate costs more than a round does. So offers start at a smaller
    # residual, and end after fewer stalls.
    if isinstance(certificate.problem.loss, Logistic):
        offer_below = certificate.tol**0.5 / 300
        max_stalled_rounds = 12
    else:
        offer_below = certificate.tol**0.5 / 10_000
        max_stalled_rounds = 2
    earlier_steps = certificate.n_iter
    stalled_rounds = 0
    for state in _rounds(standardised.data, standardised.start(), certificate.tol, max_iter - earlier_steps):
        certificate.n_iter = earlier_steps + state.total_steps
        if state.residual <= offer_below or certificate.n_iter >= max_iter:
            previous_gap = certificate.gap
            sparse_theta = _with_exact_zeros(standardised.data, state.theta, state.multipliers)
            certificate.offer_answer(MarginAnswer(standardised.original_theta(sparse_theta)))
            certificate.offer_worst_case(standardised.worst_case(state.theta, state.multipliers.weights))
            certificate.record()
            stalled_rounds = 0 if certificate.gap < 0.9 * previous_gap else stalled_rounds + 1
            has_stalled = stalled_rounds >= max_stalled_rounds and state.residual <= offer_below / 100
            if certificate.closed or has_stalled:
                return


def approximate_theta(problem: MarginProblem, start: Array | None = None) -> Array:
    """Return θ to about four digits and without a certificate, for tuning.

    The problem should be in standardised units. A declared penalty is left out.
    """
    return next(approximate_ridge_path(problem, [problem.ridge], start))


def approximate_ridge_path(
    problem: MarginProblem, ridges: Iterable[float], start: Array | None = None
) -> Iterator[Array]:
    """Yield `approximate_theta` with each of `ridges` in place of the problem's ridge, warm-starting from the last."""
    data = margin_arrays(problem)
    for ridge in ridges:
        if start is None or not start[:-1].any():
            theta = starting_point(problem, data)
        elif problem.residual:
            # The arrays have an entry for the target, −1, before the intercept.
            theta = np.insert(start, -1, -1.0)
        else:
            theta = start
        theta = _minimise_roughly(data._replace(ridge=float(ridge)), theta)
        w = np.minimum(np.maximum(theta[: problem.dim - 1], problem.lower), problem.upper)
        start = np.concatenate([w, theta[-1:]])
        yield start


def _minimise_roughly(data: MarginArrays, start: Array) -> Array:
    """Run rounds until the residual is small enough for tuning, and return θ in the arrays' layout."""
    for state in _rounds(data, start.copy(), tol=1e-4, max_iter=MarginNewtonSolver.max_iter):
        if state.residual <= 1e-3:
            break
    return state.theta


def _rounds(data: MarginArrays, theta: Array, tol: float, max_iter: int) -> Iterator[_MultiplierRound]:
    """Run the method of multipliers on θ, in place, and yield the state after each round."""
    term_counts = data.group_starts[1:] - data.group_starts[:-1]
    multipliers = MarginMultipliers(
        weights=(1 / term_counts).repeat(term_counts),
        abs_subgradients=np.sign(theta[:-1]),
        bounds=np.zeros(len(theta) - 1),
    )
    least_ridge = data.ridge * float(data.penalty_scales[data.penalty_scales > 0].min()) ** 2
    eta = _INITIAL_ETA
    total_steps = 0
    for number in range(_MAX_ROUNDS):
        # What is left of the gradient adds ‖gradient‖²/4λ to the duality gap. So `final_tol` keeps that well within
        # `tol`, and from the tenth round on it tightens tenfold in each. Early rounds stop at a looser tolerance.
        final_tol = min(least_ridge, 1e-2) * tol / 100 * 0.1 ** max(0, number - 8)
        squared_gradient_tol = max(final_tol, 1e-4 * least_ridge * 0.01**number)
        max_steps = min(_MAX_STEPS_PER_ROUND, max_iter - total_steps)
        multipliers, steps, residual = _minimise(data, theta, multipliers, eta, squared_gradient_tol, max_steps)
        total_steps += max(steps, 1)
        if number == _MAX_ROUNDS - 1:
            # The last round is used whatever its residual.
            residual = 0.0
        yield _MultiplierRound(theta, multipliers, total_steps, residual)
        if total_steps >= max_iter:
            return
        eta = max(eta * _ETA_DECAY, _MIN_ETA)


def _with_exact_zeros(data: MarginArrays, theta: Array, multipliers: MarginMultipliers) -> Array:
    """Set to 0 each coefficient that has a kink there, and whose multiplier σ is strictly inside [−1, 1]."""
    has_kink = data.mean_half_widths.any(axis=0) | (data.l1 > 0)
    is_zero = (np.abs(multipliers.abs_subgradients) < 1) & has_kink & (data.penalty_scales > 0)
    return np.append(np.where(is_zero, 0.0, theta[:-1]), theta[-1])


@compiled
def _project_onto_simplex(point: Array) -> None:
    """Project in place, by Michelot's method: drop the entries below the threshold until none is."""
    point -= point.max()
    # The largest entry is now 0 and projects to at most 1, so the threshold is at least −1.
    threshold = -1.0
    previous_count = -1
    while True:
        total = 0.0
        count = 0
        for value in point:
            if value > threshold:
                total += value
                count += 1
        if count == previous_count or count == 0:
            break
        threshold = max(threshold, (total - 1) / count)
        previous_count = count
    for i in range(len(point)):
        point[i] = max(point[i] - threshold, 0.0)


@compiled
def _augmented_lagrangian(
    data: MarginArrays, theta: Array, center: MarginMultipliers, eta: float
) -> tuple[float, MarginMultipliers, TermExpectations]:
    """Return the smoothed objective at θ, the multipliers that attain it, and the terms' expected losses.

    `center` holds the last round's multipliers p̄, σ̄ and ν̄, around which the proximal terms are taken.
    """
    d = len(theta) - 1
    abs_subgradients = np.empty(d)
    bounds = np.empty(d)
    abs_w = np.empty(d)
    value = 0.0
    for j in range(d):
        abs_subgradients[j] = min(max(center.abs_subgradients[j] + theta[j] / eta, -1.0), 1.0)
        abs_w[j] = abs_subgradients[j] * theta[j] - eta * (abs_subgradients[j] - center.abs_subgradients[j]) ** 2 / 2
        shifted = theta[j] + eta * center.bounds[j]
        bounds[j] = (shifted - min(max(shifted, data.lower[j]), data.upper[j])) / eta
        value += (data.ridge * data.penalty_scales[j] * theta[j] ** 2 + data.l1 * abs_w[j]) * data.penalty_scales[j]
        value += eta * bounds[j] ** 2 / 2
    terms = term_expectations(data, theta, abs_w)
    risks = terms.risks
    weights = np.empty(len(data.term_covariances))
    for i in range(len(weights)):
        weights[i] = (eta * center.weights[i] + risks[i, F]) / (eta + 2 * data.smoothing)
    for g in range(len(data.signs)):
        _project_onto_simplex(weights[data.group_starts[g] : data.group_starts[g + 1]])
    for i, p in enumerate(weights):
        value += p * risks[i, F] - data.smoothing * p * p - eta * (p - center.weights[i]) ** 2 / 2
    return value, MarginMultipliers(weights, abs_subgradients, bounds), terms


@compiled
def _gradient_and_hessian(
    data: MarginArrays, theta: Array, multipliers: MarginMultipliers, terms: TermExpectations, eta: float
) -> tuple[Array, Array]:
    """Differentiate the augmented Lagrangian in θ.

    A term f = F(m, s) of weight p > 0 adds p·∇f to the gradient. Since ∇²s = (Σ − ∇s∇s')/s, it adds to the Hessian::

        p·[∇m ∇s]·∇²F·[∇m ∇s]' + p·F_s·(Σ − ∇s∇s')/s + gg'/(η + 2δ)

    The last part comes from the weights' response to θ, and g is ∇f less its mean over the group's active terms.
    """
    d = len(theta) - 1
    deviations = terms.deviations
    gradient = np.zeros(d + 1)
    # These gather the objective's slope in each |wⱼ|, and the coefficient Σ p·F_s/s of each covariance in the Hessian.
    abs_slopes = data.l1 * data.penalty_scales
    covariance_coefficients = np.zeros(len(deviations))
    # The Hessian's low-rank part is left'·right. Each active term has three rows of `left`: ∇m, ∇s and g.
    left = np.zeros((3 * np.count_nonzero(multipliers.weights), d + 1))
    right = np.zeros_like(left)
    row = 0
    for g in range(len(data.signs)):
        first_row = row
        gradient_sum = np.zeros(d + 1)
        for i in range(data.group_starts[g], data.group_starts[g + 1]):
            p = multipliers.weights[i]
            if p == 0:
                continue
            c = data.term_covariances[i]
            end = data.term_ends[i]
            risk = terms.risks[i]
            covariance_coefficients[c] += p * risk[F_S] / deviations[c]
            for j in range(d + 1):
                if j < d:
                    dm = (
                        data.signs[g] * data.mean_centers[g, j]
                        + end * data.mean_half_widths[g, j] * multipliers.abs_subgradients[j]
                    )
                    ds = terms.deviation_gradients[c, j]
                else:
                    dm = data.signs[g]
                    ds = 0.0
                left[row, j] = dm
                right[row, j] = p * (risk[F_MM] * dm + risk[F_MS] * ds)
                left[row + 1, j] = ds
                right[row + 1, j] = p * (risk[F_MS] * dm + (risk[F_SS] - risk[F_S] / deviations[c]) * ds)
                left[row + 2, j] = risk[F_M] * dm + risk[F_S] * ds
                gradient[j] += p * left[row + 2, j]
                gradient_sum[j] += left[row + 2, j]
            for j in range(d):
                abs_slopes[j] += end * p * risk[F_M] * data.mean_half_widths[g, j]
            row += 3
        # Centre each term's gradient ∇f on their mean. The group has (row − first_row)/3 active terms.
        for gradient_row in range(first_row + 2, row, 3):
            for j in range(d + 1):
                left[gradient_row, j] -= gradient_sum[j] * 3 / (row - first_row)
                right[gradient_row, j] = left[gradient_row, j] / (eta + 2 * data.smoothing)
    hessian = left.T @ right
    for c in np.flatnonzero(covariance_coefficients):
        for i in range(d):
            for j in range(d):
                hessian[i, j] += covariance_coefficients[c] * data.covariances[c, i, j]
    # The penalties, the smoothed |w| and the bounds act on each coefficient alone.
    for j in range(d):
        ridge = data.ridge * data.penalty_scales[j] ** 2
        l1 = data.l1 * data.penalty_scales[j]
        gradient[j] += 2 * ridge * theta[j] + l1 * multipliers.abs_subgradients[j] + multipliers.bounds[j]
        kink_curvature = max(abs_slopes[j], 0.0) if abs(multipliers.abs_subgradients[j]) < 1 else 0.0
        if multipliers.bounds[j] != 0 or data.lower[j] == data.upper[j]:
            kink_curvature += 1.0
        hessian[j, j] += 2 * ridge + kink_curvature / eta
    # The intercept has no ridge to keep its curvature above 0.
    hessian[d, d] += 1e-14
    return gradient, hessian


@compiled
def _newton_direction(hessian: Array, gradient: Array) -> Array:
    """Return H⁻¹·gradient, which the step subtracts.

    Where the loss is linear H is singular, so its diagonal is raised until it factors. If it never does, return the
    gradient itself.
    """
    d = len(gradient)
    direction = gradient.copy()
    damping = 0.0
    for _ in range(12):
        factor = hessian.copy()
        for j in range(d):
            factor[j, j] += damping
        if cholesky_in_place(factor, d):
            cholesky_solve_in_place(factor, d, direction)
            break
        damping = max(100 * damping, 1e-12)
    return direction


@compiled
def _minimise(
    data: MarginArrays, theta: Array, center: MarginMultipliers, eta: float, squared_gradient_tol: float, max_steps: int
) -> tuple[MarginMultipliers, int, float]:
    """Take damped Newton steps on θ, in place. Return the new multipliers, the number of steps and the residual."""
    value, multipliers, terms = _augmented_lagrangian(data, theta, center, eta)
    trial = theta.copy()
    steps = 0
    while steps < max_steps:
        gradient, hessian = _gradient_and_hessian(data, theta, multipliers, terms, eta)
        if not gradient @ gradient > squared_gradient_tol:
            break
        direction = _newton_direction(hessian, gradient)
        decrement = gradient @ direction
        length = 1.0
        steps += 1
        while length > _MIN_STEP_LENGTH:
            for j in range(len(theta)):
                trial[j] = theta[j] - length * direction[j]
            trial_value, trial_multipliers, trial_terms = _augmented_lagrangian(data, trial, center, eta)
            # The 1e-15 forgives rounding in the two values.
            if trial_value <= value - _ARMIJO_SHARE * length * decrement + 1e-15 * abs(value):
                value = trial_value
                multipliers = trial_multipliers
                terms = trial_terms
                for j in range(len(theta)):
                    theta[j] = trial[j]
                break
            # Backtrack to the minimum of the interpolating parabola, within safeguards.
            length *= max(0.1, min(0.5, length * decrement / (2 * (trial_value - value + length * decrement))))
        if length <= _MIN_STEP_LENGTH or decrement < 1e-24:
            break
    return multipliers, steps, eta * _largest_change(data, center, multipliers)


@compiled
def _largest_change(data: MarginArrays, old: MarginMultipliers, new: MarginMultipliers) -> float:
    """Return the largest change in a multiplier, leaving out the signs of coefficients that have no kink at 0.

    A kink is judged by the lasso penalty and by the first group's half-widths alone. A kink that only a later group
    has is missed, which can end the iterations early, but cannot move a bound: the certificate does not use this.
    """
    change = 0.0
    for i in range(len(new.weights)):
        change = max(change, abs(new.weights[i] - old.weights[i]))
    for j in range(len(new.abs_subgradients)):
        if data.l1 > 0 or data.mean_half_widths[0, j] > 0:
            change = max(change, abs(new.abs_subgradients[j] - old.abs_subgradients[j]))
        change = max(change, abs(new.bounds[j] - old.bounds[j]))
    return change
