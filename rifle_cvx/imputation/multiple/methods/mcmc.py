"""Markov steps whose stationary density is p(x) L(x), for an imputation model p and a likelihood L.

They take the place of rejection sampling in SMC-FCS. Since they start from the current values, they leave that
density unchanged however sharp the likelihood is. All the missing values of a step are updated at once, each
independently of the others.
"""

from collections.abc import Callable

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.likelihoods import ValueLogLikelihood

# Each shrinkage about halves the bracket, so by this many it has closed on the current value.
_MOST_SHRINKAGES = 40
# To save time, the slice step stops early once it has made this many shrinkages and at most this share of the values
# still lack an accepted proposal.
_LEAST_SHRINKAGES = 8
_MOST_PENDING_SHARE = 0.02


def elliptical_slice_step(
    values_at: Callable[[Array, Indices], Array],
    current: Array,
    scores: Array,
    log_likelihood: ValueLogLikelihood,
    rng: np.random.Generator,
) -> Array:
    """Take one step of elliptical slice sampling (Murray, Adams and MacKay, 2010).

    The `current` values have normal `scores` z, which are N(0, 1) under p, and `values_at` maps scores to values.
    With ν ~ N(0, 1) and u ~ U(0, 1), the proposal z cos θ + ν sin θ is accepted if its likelihood is at least
    u L(current). Otherwise the bracket of angles θ shrinks towards 0, which is the current value.

    `current` and the result are (1, positions). The second argument of `values_at` and of `log_likelihood` says to
    which of those positions the first belongs.
    """
    updated = current.copy()
    pending = np.arange(current.shape[1])
    # This is log(u L(current)), since −log u is standard exponential.
    thresholds = log_likelihood(current, pending) - rng.standard_exponential(len(pending))
    nu = rng.standard_normal(len(pending))
    angles = 2 * np.pi * rng.random(len(pending))
    low = angles - 2 * np.pi
    high = angles
    for shrinkage in range(_MOST_SHRINKAGES):
        proposals = values_at(scores[pending] * np.cos(angles) + nu[pending] * np.sin(angles), pending)
        is_accepted = log_likelihood(proposals, pending) >= thresholds
        updated[:, pending[is_accepted]] = proposals[:, is_accepted]
        rejected = np.flatnonzero(~is_accepted)
        # The last few may keep their current values in this step, which leaves the stationary density unchanged.
        may_remain = _MOST_PENDING_SHARE * len(scores) if shrinkage >= _LEAST_SHRINKAGES else 0
        if len(rejected) <= may_remain:
            break
        pending = pending[rejected]
        thresholds = thresholds[rejected]
        angles = angles[rejected]
        # The rejected angle becomes the end of the bracket on its side of 0.
        low = np.where(angles < 0, angles, low[rejected])
        high = np.where(angles < 0, high[rejected], angles)
        angles = low + (high - low) * rng.random(len(rejected))
    return updated


def independence_metropolis_steps(
    proposals: Array, current: Array, log_likelihood: ValueLogLikelihood, rng: np.random.Generator
) -> Array:
    """Take a Metropolis-Hastings step for each of the `proposals` (terms, steps, positions).

    They are draws from p, so each is accepted with probability min(1, L(proposal) / L(current)). `current` and
    the result are (terms, positions).
    """
    updated = current.copy()
    log_current = log_likelihood(current, np.arange(current.shape[1]))
    for proposal in proposals.swapaxes(0, 1):
        # A proposal that equals the present value changes nothing, so its likelihood is not evaluated.
        differing = np.flatnonzero((proposal != updated).any(axis=0))
        log_proposed = log_likelihood(proposal[:, differing], differing)
        # Subtracting a standard exponential adds log u, for u ~ U(0, 1).
        is_accepted = log_proposed >= log_current[differing] - rng.standard_exponential(len(differing))
        accepted = differing[is_accepted]
        updated[:, accepted] = proposal[:, accepted]
        log_current[accepted] = log_proposed[is_accepted]
    return updated
