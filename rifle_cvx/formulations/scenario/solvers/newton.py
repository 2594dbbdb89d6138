"""A path-following Newton method for a `ScenarioProblem`.

With L_k the mean loss of scenario k, the maximum over the m scenarios is smoothed by a logarithmic barrier::

    max_k L_k  ≈  min over t of  t − (μ/m) Σ_k log(t − L_k)

The kinks of the loss are rounded off in proportion to the same smoothing μ. Each stage minimises the smoothed objective
by damped Newton steps, and then reduces μ. The barrier's multipliers are the worst-case weights on the scenarios.
"""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.scenario.certificate import ScenarioAnswer, ScenarioCertificate, ScenarioWorstCase
from rifle_cvx.formulations.scenario.problem import ScenarioProblem

# The smoothing falls by this factor at each stage. A smaller factor means fewer stages, but more steps in each.
_SMOOTHING_FACTOR = 0.1
# By then the smoothing is at the level of rounding.
_MAX_STAGES = 15
# A stage that needs more has stalled, and the next one goes on from where it is.
_MAX_STEPS_PER_STAGE = 50
# This many halvings reduce a step to rounding.
_MAX_HALVINGS = 50
# Armijo's condition asks for this share of the decrease that the slope predicts.
_SUFFICIENT_DECREASE = 0.1
# Newton's method for the barrier's t converges quadratically, so this limit is only a guard.
_MAX_LEVEL_STEPS = 50


class ScenarioIterate(NamedTuple):
    """The smoothed objective at the coordinates `phi`. `smooth_value` and `gradient` leave out a declared penalty.

    `scenario_gradients` has the gradient of each scenario's mean loss. `row_curvatures`, of shape (m, n), has the
    second derivative of that mean loss in each row's score.
    """

    phi: Array
    smooth_value: float
    penalty_value: float
    gradient: Array
    scenario_weights: Array
    scenario_gradients: Array
    row_curvatures: Array

    @property
    def value(self) -> float:
        """The whole objective."""
        return self.smooth_value + self.penalty_value


class _StageResult(NamedTuple):
    """The minimiser at one smoothing, with the scenarios' weights and the smooth part's gradient there."""

    phi: Array
    scenario_weights: Array
    gradient: Array


class SmoothedScenarios:
    """The smoothed problem in whitened coordinates φ, where the intercept-only model is φ = 0 and a typical loss is 1.

    It has no declared penalty. A subclass with one gives its `penalty_value`, and a `start` and a `step` that heed it.
    """

    # The least decrease of the objective that a step can resolve.
    least_decrease = 0.0

    def __init__(self, problem: ScenarioProblem) -> None:
        self.problem = problem
        self.baseline = problem.baseline
        self.basis = problem.basis * self.baseline.score_spread
        self.design = problem.design @ self.basis
        self.ridge_hessian = 2 * problem.ridge / self.baseline.median_excess * self.basis[:-1].T @ self.basis[:-1]
        self.smoothed_losses = problem.losses.smoothed_derivatives(np.full(len(problem.y), self.baseline.score))

    def theta(self, phi: Array) -> Array:
        """Return the θ that has these coordinates."""
        theta = self.basis @ phi
        theta[-1] += self.baseline.score
        return theta

    def start(self) -> Array:
        """Return a feasible φ."""
        return np.zeros(self.basis.shape[1])

    def penalty_value(self, phi: Array) -> float:
        """Return the declared penalty, which is infinite where a constraint is broken."""
        return 0.0

    def step(self, iterate: ScenarioIterate, root: Array) -> Array:
        """Return the step to the minimum of the quadratic model, whose inverse Hessian is root·root'."""
        return -root @ (iterate.gradient @ root)

    def penalty_slope(self, gradient: Array) -> Array | None:
        """Return the subgradient of the penalty, in the problem's units, that balances the smooth part's gradient."""
        return None

    def evaluate(self, phi: Array, smoothing: float) -> ScenarioIterate | None:
        """Return the objective and its derivatives, or None where the loss overflows or a constraint is broken."""
        unit = self.baseline.median_excess
        rows = self.smoothed_losses(self.design @ phi + self.baseline.score, smoothing)
        losses = rows.value.mean(axis=1) / unit
        row_share = 1 / (unit * len(self.problem.y))
        gradients = row_share * (rows.slope[:, None, :] @ self.design)[:, 0]
        if not np.isfinite(losses).all() or not np.isfinite(gradients).all():
            return None
        penalty_value = self.penalty_value(phi)
        if penalty_value == np.inf:
            return None
        worst_loss, weights = _barrier_maximum(losses, smoothing / len(losses))
        ridge_gradient = self.ridge_hessian @ phi
        return ScenarioIterate(
            phi=phi,
            smooth_value=worst_loss + float(phi @ ridge_gradient) / 2,
            penalty_value=penalty_value,
            gradient=weights @ gradients + ridge_gradient,
            scenario_weights=weights,
            scenario_gradients=gradients,
            row_curvatures=row_share * np.fmax(rows.curvature, 0.0),
        )

    def hessian(self, iterate: ScenarioIterate, smoothing: float) -> tuple[Array, Array]:
        """Return the Hessian, and the Jacobian of the scenarios' weights in φ."""
        weights = iterate.scenario_weights
        row_scales = np.sqrt(weights[:, None] * iterate.row_curvatures)
        rows = (self.design * row_scales[..., None]).reshape(-1, len(iterate.phi))
        # The barrier's second derivatives are (μ/m)/(t − L_k)². Minimising over t centres the gradients by them.
        barrier_curvatures = weights**2 * len(weights) / smoothing
        mean_gradient = barrier_curvatures @ iterate.scenario_gradients / barrier_curvatures.sum()
        centred_gradients = iterate.scenario_gradients - mean_gradient
        weight_jacobian = barrier_curvatures[:, None] * centred_gradients
        return rows.T @ rows + centred_gradients.T @ weight_jacobian + self.ridge_hessian, weight_jacobian


class ScenarioNewton(Solver[ScenarioProblem, ScenarioCertificate]):
    """The path-following Newton method, for a problem with no declared penalty."""

    max_iter = 1000

    def unsupported_feature(self, problem: ScenarioProblem) -> str | None:
        """Refuse a declared penalty, whose steps need CVXPY."""
        return "a declared penalty or constraints" if problem.penalty else None

    def run(self, certificate: ScenarioCertificate, settings: Settings) -> str:
        """Follow the path, and return the route."""
        follow_path(SmoothedScenarios(certificate.problem), certificate, settings.max_iter)
        return "smoothed Newton"


def follow_path(smoothed: SmoothedScenarios, certificate: ScenarioCertificate, max_iter: int) -> None:
    """Minimise at ever less smoothing, and offer each minimiser once the smoothing is well within the tolerance."""
    phi = smoothed.start()
    predicted = phi
    # The second term makes sure that the last stage is offered, however small the tolerance.
    offer_below = max(certificate.tol / 20, 2 * _SMOOTHING_FACTOR**_MAX_STAGES)
    for stage in range(1, _MAX_STAGES + 1):
        smoothing = _SMOOTHING_FACTOR**stage
        with np.errstate(all="ignore"):
            candidates = [smoothed.evaluate(predicted, smoothing), smoothed.evaluate(phi, smoothing)]
            starts = [iterate for iterate in candidates if iterate is not None]
            if not starts:
                return
            best_start = min(starts, key=lambda iterate: iterate.value)
            result = _minimise(smoothed, best_start, smoothing, certificate, max_iter)
        # The minimiser is about linear in the smoothing, so the next move is this one times the smoothing's factor.
        predicted = result.phi + _SMOOTHING_FACTOR * (result.phi - phi)
        phi = result.phi
        is_out_of_iterations = certificate.n_iter >= max_iter
        if is_out_of_iterations or smoothing < offer_below:
            theta = smoothed.theta(phi)
            certificate.offer_answer(ScenarioAnswer(theta))
            penalty_slope = smoothed.penalty_slope(result.gradient)
            certificate.offer_worst_case(ScenarioWorstCase(theta, result.scenario_weights, penalty_slope))
            certificate.record()
            if is_out_of_iterations or certificate.closed:
                return


def _minimise(
    smoothed: SmoothedScenarios,
    iterate: ScenarioIterate,
    smoothing: float,
    certificate: ScenarioCertificate,
    max_iter: int,
) -> _StageResult:
    """Take damped Newton steps at one smoothing.

    The last step is computed but not taken, as a rule because its decrease is too small to resolve. The weights and the
    gradient that are returned are extrapolated along it, and so are closer to those of the exact minimiser.
    """
    # A stage ends once a step promises far less than one row's share of the smoothing.
    least_decrease = max(0.01 * smoothing / len(smoothed.problem.y), smoothed.least_decrease)
    weights = iterate.scenario_weights
    gradient = iterate.gradient
    for _ in range(_MAX_STEPS_PER_STAGE):
        hessian, weight_jacobian = smoothed.hessian(iterate, smoothing)
        if not np.isfinite(hessian).all():
            break
        step = smoothed.step(iterate, _inverse_root(hessian, iterate.gradient, smoothing))
        weights = iterate.scenario_weights + weight_jacobian @ step
        gradient = iterate.gradient + hessian @ step
        penalty_change = smoothed.penalty_value(iterate.phi + step) - iterate.penalty_value
        predicted_decrease = -iterate.gradient @ step - penalty_change
        if certificate.n_iter >= max_iter or not predicted_decrease > least_decrease:
            break
        certificate.n_iter += 1
        better = _backtrack(smoothed, iterate, step, penalty_change, smoothing)
        if better is None:
            break
        iterate = better
    return _StageResult(iterate.phi, weights, gradient)


def _inverse_root(hessian: Array, gradient: Array, smoothing: float) -> Array:
    """Return R with RR' the inverse Hessian. An eigenvalue floor keeps a step finite where the loss is linear."""
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    # The terms are the eigenvalues' rounding, a cap of 1000 on the step's length, and a guard for a zero gradient.
    floor = max(8 * EPSILON * eigenvalues[-1], 1e-3 * float(np.linalg.norm(gradient)), 1e-6 * smoothing)
    return eigenvectors / np.sqrt(np.maximum(eigenvalues, floor))


def _backtrack(
    smoothed: SmoothedScenarios, iterate: ScenarioIterate, step: Array, penalty_change: float, smoothing: float
) -> ScenarioIterate | None:
    """Halve the step until Armijo's condition holds, or the slope shows a decrease that rounding hides."""
    for _ in range(_MAX_HALVINGS):
        if np.array_equal(iterate.phi + step, iterate.phi):
            break
        trial = smoothed.evaluate(iterate.phi + step, smoothing)
        if trial is not None:
            is_still_descending = trial.gradient @ step + penalty_change <= 0
            target = iterate.value + _SUFFICIENT_DECREASE * (iterate.gradient @ step + penalty_change)
            if is_still_descending or trial.value < target:
                return trial
        step = step / 2
        penalty_change = penalty_change / 2
    return None


def _barrier_maximum(losses: Array, smoothing: float) -> tuple[float, Array]:
    """Return the least of t − smoothing·Σ log(t − loss) over t, and its gradient, which is a weight on each loss.

    The value leaves out a term in `smoothing` alone, which no comparison within a stage needs.

    With t = max loss + smoothing·level, the best level is that at which the weights sum to 1. Newton's method on the
    reciprocal of their sum finds it.
    """
    shortfalls = (losses.max() - losses) / smoothing
    level = 1.0
    for _ in range(_MAX_LEVEL_STEPS):
        weights = 1 / (level + shortfalls)
        total = weights.sum()
        if total <= 1 + 4 * EPSILON:
            break
        level += total * (total - 1) / (weights @ weights)
    return float(losses.max() + smoothing * (level + np.log(weights).sum())), weights / total
