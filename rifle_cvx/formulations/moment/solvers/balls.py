"""Distributionally robust least squares over a Frobenius or a Wasserstein ball, by ridge regression.

With v = (θ, −1), a ball of radius r about M₀, and the ridge λ, the objectives are::

    Frobenius:     v'M₀v + r‖v‖² + λ‖θ‖²
    Wasserstein:   (s + r‖v‖)² + λ‖θ‖²,   where s = √(v'M₀v)

The first is ridge regression with the ridge λ + r. The second has the first-order condition of ridge regression with
the ridge μ = rs/‖v‖ + λs/(s + r‖v‖), which depends on the answer. Brent's method finds that fixed point in log μ.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import quadratic_forms
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.moment.certificate import MomentAnswer, MomentCertificate, MomentWorstCase
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.ridge.certificate import best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.sets.balls import Ball, NormBall, Wasserstein
from rifle_cvx.sets.box import Box

# Where the fit is exact, the fixed point is μ = 0. Any small μ comes close, until rounding takes over, so these shares
# of the least positive diagonal entry (or of the upper bound on μ, if that is less) are tried in turn.
_SMALL_RIDGE_SHARES = np.logspace(-4, -12, 9)


class _RidgeFit(NamedTuple):
    """v = (θ, −1) for one ridge, with √(v'M₀v) and ‖v‖."""

    v: Array
    residual_deviation: float
    norm: float


def ridge_regression(M: Array, ridge: float) -> Array:
    """Return the coefficients of ridge regression from the second moments of the columns and the target."""
    C = M[:-1, :-1]
    b = M[-1, :-1]
    theta, _ = best_response(RidgeProblem(Box(C, 0.0), Box(b, 0.0), ridge), C, b)
    return theta


class BallSolver(Solver[MomentProblem, MomentCertificate]):
    """A Frobenius ball of radius r adds r to the ridge."""

    set_class: type[NormBall] = Ball

    def unsupported_feature(self, problem: MomentProblem) -> str | None:
        """Refuse whatever the closed form does not cover."""
        if not isinstance(problem.moments, self.set_class):
            return f"a set that is not a {self.set_class.__name__}"
        if not problem.is_plain:
            return "a penalty or constraints"
        return None if problem.moments.has_psd_center else "a moment estimate that is not positive semidefinite"

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        """Offer the ridge estimate and its worst-case moments, and return the route."""
        ball = certificate.problem.moments
        assert isinstance(ball, Ball)
        theta = ridge_regression(ball.center, certificate.problem.ridge + ball.radius)
        v = np.append(theta, -1.0)
        certificate.n_iter = 1
        certificate.offer_answer(MomentAnswer(theta, ball.upper(v, certificate.accuracy)))
        certificate.offer_worst_case(MomentWorstCase(ball.worst_moments(v)))
        return "ridge regression"


class WassersteinSolver(BallSolver):
    """A search for the ridge whose answer is that of the Wasserstein ball. Each regression is one iteration."""

    set_class = Wasserstein
    max_iter = 200

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        """Offer the fit at each candidate ridge until the certificate closes, and return the route."""
        ball = certificate.problem.moments
        assert isinstance(ball, Wasserstein)
        for mu in _candidate_ridges(certificate, ball, settings.max_iter):
            _offer_fit(certificate, ball, mu)
            if certificate.closed:
                break
        return "a search over the ridge"


def _fit(certificate: MomentCertificate, ball: Wasserstein, mu: float) -> _RidgeFit:
    """Fit ridge regression to the ball's moment estimate, and count the iteration."""
    certificate.n_iter += 1
    v = np.append(ridge_regression(ball.center, mu), -1.0)
    _, _, mean_square, _ = quadratic_forms(ball.center[None], v, 1e-10)
    return _RidgeFit(v, float(np.sqrt(max(mean_square[0], 0.0))), float(np.linalg.norm(v)))


def _candidate_ridges(certificate: MomentCertificate, ball: Wasserstein, max_iter: int) -> list[float]:
    """Return the fixed point μ, if one is bracketed, and then the small ridges that serve an exact fit."""
    M = ball.center
    r = ball.radius
    ridge = certificate.problem.ridge

    def fixed_point_residual(log_mu: float) -> float:
        """Return the ridge that the fit at μ calls for, relative to μ, less 1."""
        mu = np.exp(log_mu)
        fit = _fit(certificate, ball, mu)
        s = fit.residual_deviation
        return s * (r / fit.norm + ridge / (s + r * fit.norm)) / mu - 1

    # This bounds μ, since s ≤ √M_yy and ‖v‖ ≥ 1. With r = 0 it is μ itself, and with b = 0 every ridge gives θ = 0.
    largest_mu = r * np.sqrt(M[-1, -1]) + ridge
    if not r or not M[-1, :-1].any():
        return [largest_mu]
    diagonal = M.diagonal()[:-1]
    small_ridges = list(min(diagonal[diagonal > 0].min(), largest_mu) * _SMALL_RIDGE_SHARES)
    for mu in small_ridges:
        if fixed_point_residual(np.log(mu)) > 0:
            root = brentq(
                fixed_point_residual, np.log(mu), np.log(2 * largest_mu), xtol=1e-11, maxiter=max_iter, disp=False
            )
            return [np.exp(root), *small_ridges]
    return small_ridges


def _offer_fit(certificate: MomentCertificate, ball: Wasserstein, mu: float) -> None:
    """Offer the fit at the ridge μ, and its worst-case moments."""
    fit = _fit(certificate, ball, mu)
    certificate.offer_answer(MomentAnswer(fit.v[:-1], ball.upper(fit.v, certificate.accuracy)))
    r = ball.radius
    # The equation for μ, solved for s when s is far below r‖v‖. At an exact fit it stands in for s = 0.
    least_deviation = mu * r * fit.norm / (r * r + certificate.problem.ridge) if r else 0.0
    # A singular moment estimate can have a singular worst case, which proves nothing. A slightly higher floor on s
    # adds a little independent noise to it.
    for noise in (0.0, certificate.accuracy):
        certificate.offer_worst_case(MomentWorstCase(ball.worst_moments(fit.v, least_deviation * (1 + noise))))
        if certificate.closed:
            return
