"""Predictive mean matching (PMM).

For a row i that lacks x, find the k observed rows whose predicted means μ* are nearest to μ*_i, choose one of these
donors d at random, and impute x_d. The donors come from a weighted bootstrap resample of the observed rows, which
carries the uncertainty of the variable's distribution. A category is matched on the predictions of its dummies.

Matching cannot reach beyond the observed values. So, unless only observed values are allowed, a donor whose μ*_d is
far from μ*_i gives its residual and not its value. This is a local residual draw: g(x_i) = μ*_i + (g(x_d) − μ*_d),
where g is the model's transform.

With a likelihood, several donors are drawn for each row, and serve as Metropolis-Hastings proposals.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.methods.base import ImputationTask
from rifle_cvx.imputation.multiple.methods.mcmc import independence_metropolis_steps

# This is k. Fewer donors match more closely, but are used again and again.
_DONORS = 5
# A likelihood needs more donors to choose from. Then k is this multiple of √(observed rows), but at least `_DONORS`,
# and at most a limit that keeps the matches close.
_WIDE_DONORS_PER_ROOT = 1.5
_MOST_WIDE_DONORS = 60
# More proposals in an iteration mix faster, and each costs an evaluation of the likelihood.
_PROPOSALS = 8
# A category's predictions are reduced to this many principal components, since in more dimensions the nearest
# neighbours are distant and slow to find.
_MOST_MATCHED_DIMENSIONS = 4
# A match is poor if the two predictions differ by more than this many residual standard deviations.
_POOR_MATCH_DISTANCE = 0.5
# Noise of this size breaks ties among predictions, which would otherwise send every row to the same few donors.
_JITTER = 1e-9


@dataclass(frozen=True)
class PredictiveMeanMatching:
    """Draws from donors' values. Unless `observed_values_only`, a poor match gives a local residual draw."""

    observed_values_only: bool

    def draw(self, task: ImputationTask, rng: np.random.Generator) -> Array:
        """Return the imputed values (terms, positions)."""
        variable = task.model.variable
        donors = _donor_positions(task, rng)
        # The donors' values, as (terms, proposals, positions). Without a likelihood there is one proposal.
        proposals = np.array([task.chains.raw(term).take(donors) for term in variable.terms])
        if not self.observed_values_only and task.model.transform is not None:
            proposals = _replace_poor_matches(task, donors, proposals)
        if variable.range is not None:
            proposals = variable.range.clip_hard(proposals)
        first_proposal = proposals[:, 0]
        if task.log_likelihood is None:
            return first_proposal
        # Where there is no value yet, the Markov steps start from the first proposal.
        current = np.where(np.isnan(task.current), first_proposal, task.current)
        return independence_metropolis_steps(proposals, current, task.log_likelihood, rng)


def _donor_positions(task: ImputationTask, rng: np.random.Generator) -> Indices:
    """Return the donors' positions, as (proposals, recipients). Each donor is in its recipient's own chain."""
    has_likelihood = task.log_likelihood is not None
    donors = []
    for chain in range(task.chains.n_chains):
        donor_rows = _draw_donors(task.fit.means[chain], task.fit.weights[chain, 0], task.rows, has_likelihood, rng)
        donors.append(chain * task.chains.n_rows + donor_rows)
    return np.hstack(donors)


def _replace_poor_matches(task: ImputationTask, donors: Indices, proposals: Array) -> Array:
    """Replace the values of distant donors by local residual draws, for a variable with one term."""
    means = task.means()
    scales = task.scales()
    differences = means - task.fit.means.take(donors)
    residual_draws = task.to_data_scale(task.fit.response.take(donors) + differences, means, scales)
    return np.where(np.abs(differences) > _POOR_MATCH_DISTANCE * scales, residual_draws, proposals)


def _draw_donors(
    means: Array, weights: Array, recipients: Indices, has_likelihood: bool, rng: np.random.Generator
) -> Indices:
    """Draw donor rows (proposals, recipients) in one chain, from its predicted `means` (terms, rows).

    The possible donors are the rows whose `weights` are above 0. `recipients` are the rows to impute.
    """
    n_observed = int(np.count_nonzero(weights))
    cumulative = np.cumsum(weights)
    # The bootstrap: draw that many rows with replacement, with probabilities proportional to their weights.
    resample = np.searchsorted(cumulative, np.sort(rng.random(n_observed)) * cumulative[-1], side="right")
    k = _DONORS
    n_proposals = 1
    if has_likelihood:
        k = int(np.clip(_WIDE_DONORS_PER_ROOT * n_observed**0.5, _DONORS, _MOST_WIDE_DONORS))
        n_proposals = _PROPOSALS
    k = min(n_observed, k)
    # Which of its k nearest donors each proposal takes.
    picks = rng.integers(k, size=(n_proposals, len(recipients)))

    if len(means) > _MOST_MATCHED_DIMENSIONS:
        components = np.linalg.eigh(np.cov(means)).eigenvectors[:, -_MOST_MATCHED_DIMENSIONS:]
        means = components.T @ means
    donor_means = means[:, resample] + _JITTER * rng.standard_normal((len(means), len(resample)))
    recipient_means = means[:, recipients] + _JITTER * rng.standard_normal((len(means), len(recipients)))

    if len(means) > 1:
        # Given a list of ranks, `query` returns (recipients, k) even if k is 1.
        _, nearest = KDTree(donor_means.T, balanced_tree=False).query(recipient_means.T, list(range(1, k + 1)))
        return resample[nearest[np.arange(len(recipients)), picks]]
    order = np.argsort(donor_means[0])
    ordered = donor_means[0, order]
    # In one dimension the k nearest donors are a window ordered[s : s + k]. The next window is nearer just if the
    # recipient lies above the midpoint of ordered[s] and ordered[s + k], so s is the number of midpoints below it.
    midpoints = (ordered[: n_observed - k] + ordered[k:]) / 2
    window_starts = np.searchsorted(midpoints, recipient_means[0])
    return resample[order[window_starts + picks]]
