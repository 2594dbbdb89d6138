"""The worst-case moments of a given θ over the boxes C₀ ± R and b₀ ± r, without the PSD constraint.

For a subgradient s of |θ| they are C₀ + R∘ss', with the diagonal at its upper limit, and b₀ − r∘s. Where θⱼ = 0 any sⱼ
in [−1, 1] will do, and the one that comes nearest to making θ stationary is taken. So if θ minimises the box bound, it
is also the best response to these moments; and if they are PSD, they prove that θ is optimal.
"""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx.formulations.ridge.certificate import RidgeWorstCase
from rifle_cvx.formulations.ridge.problem import RidgeProblem


def box_worst_case(problem: RidgeProblem, theta: Array) -> RidgeWorstCase:
    """Return the moments in the boxes that maximise the loss of θ. C need not be PSD."""
    C, b = _box_worst_case(problem.C.center, problem.C.half_width, problem.b.center, problem.b.half_width, theta)
    return RidgeWorstCase(C, b)


@compiled
def _box_worst_case(C: Array, R: Array, b: Array, r: Array, theta: Array) -> tuple[Array, Array]:
    """Return the worst-case C and b, given the centres `C` and `b` and the half-widths `R` and `r`."""
    d = len(theta)
    subgradient = np.sign(theta)
    for j in range(d):
        if theta[j] == 0:
            # Stationarity is (C₀θ − b₀)ⱼ + sⱼ(R|θ| + r)ⱼ = 0.
            slope = -b[j]
            threshold = r[j]
            for i in range(d):
                slope += C[j, i] * theta[i]
                threshold += R[j, i] * abs(theta[i])
            subgradient[j] = min(1.0, max(-1.0, -slope / threshold)) if threshold > 0 else 0.0
    worst_C = np.empty((d, d))
    for j in range(d):
        for i in range(d):
            worst_C[j, i] = C[j, i] + R[j, i] * (subgradient[j] * subgradient[i])
        worst_C[j, j] = C[j, j] + R[j, j]
    return worst_C, b - r * subgradient
