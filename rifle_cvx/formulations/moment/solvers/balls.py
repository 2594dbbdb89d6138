"""Robust least squares over a Frobenius or a Wasserstein ball. Each is ridge regression at the right ridge."""

import numpy as np
from scipy.optimize import brentq

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import quadratic_forms
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.moment.certificate import MomentAnswer, MomentCertificate, MomentWorstCase
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.ridge.certificate import best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.sets.balls import Ball, RoundSet, Wasserstein
from rifle_cvx.sets.box import Box


def ridge_answer(M: Array, ridge: float) -> Array:
    C, b = M[:-1, :-1], M[-1, :-1]
    return best_response(RidgeProblem(Box(C, 0.0), Box(b, 0.0), ridge), C, b)[0]


class BallSolver(Solver[MomentProblem, MomentCertificate]):
    """A Frobenius ball of radius r adds r to the ridge."""

    shape: type[RoundSet] = Ball

    def unsupported_feature(self, problem: MomentProblem) -> str | None:
        if not isinstance(problem.moments, self.shape):
            return f"a set that is not a {self.shape.__name__}"
        if not problem.is_plain:
            return "a penalty or constraints"
        return None if problem.moments.has_psd_center else "a centre that is not positive semidefinite"

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        ball = certificate.problem.moments
        assert isinstance(ball, Ball)
        v = np.append(ridge_answer(ball.center, certificate.problem.ridge + ball.radius), -1.0)
        certificate.n_iter = 1
        certificate.offer_answer(MomentAnswer(v[:-1], ball.upper(v, certificate.accuracy)))
        certificate.offer_worst_case(MomentWorstCase(ball.worst_moments(v)))
        return "ridge regression"


class WassersteinSolver(BallSolver):
    """With s = √(v'M₀v), the answer is that of the ridge μ = rs/‖v‖ + λs/(s + r‖v‖). Search log μ for it."""

    shape, max_iter = Wasserstein, 200

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        ball, ridge = certificate.problem.moments, certificate.problem.ridge
        assert isinstance(ball, Wasserstein)
        M, r = ball.center, ball.radius
        C, b = M[:-1, :-1], M[-1, :-1]

        def answer(mu: float) -> tuple[Array, float, float]:
            certificate.n_iter += 1
            v = np.append(ridge_answer(M, mu), -1.0)
            return v, float(np.sqrt(max(quadratic_forms(M[None], v, 1e-10)[2][0], 0.0))), float(np.linalg.norm(v))

        def excess(log_mu: float) -> float:
            _, s, length = answer(mu := np.exp(log_mu))
            return s * (r / length + ridge / (s + r * length)) / mu - 1

        # The deviation is never above the target's own, and the length never below 1.
        most = r * np.sqrt(M[-1, -1]) + ridge
        candidates = [most]
        if r and b.any():
            # Where the fit is exact the root is 0. Any small μ comes close, until rounding takes over.
            candidates = list(min(C.diagonal()[C.diagonal() > 0].min(), most) * np.logspace(-4, -12, 9))
            if least := next((mu for mu in candidates if excess(np.log(mu)) > 0), None):
                ends = np.log(least), np.log(2 * most)
                candidates.insert(0, np.exp(brentq(excess, *ends, xtol=1e-11, maxiter=settings.max_iter, disp=False)))
        for mu in candidates:
            v, _, length = answer(mu)
            certificate.offer_answer(MomentAnswer(v[:-1], ball.upper(v, certificate.accuracy)))
            deviation = mu * r * length / (r * r + ridge) if r else 0.0
            # A singular centre can have a singular worst case, which proves nothing without a trace of noise.
            for noise in (0.0, certificate.accuracy):
                certificate.offer_worst_case(MomentWorstCase(ball.worst_moments(v, deviation * (1 + noise))))
                if certificate.closed:
                    return "a search over the ridge"
        return "a search over the ridge"
