"""Uncertainty sets for the means and covariances of a `MarginProblem`'s groups, at any radius.

A mean lies in a box of `radius` standard errors about its estimate. A covariance with the estimate Σ lies in a box
too, or else is one of the bootstrap covariances

    Σ + radius · (Σ*ₖ − Σ₀),    k = 1, …, K,

each made positive semidefinite. Σ₀ is the pairwise covariance of the rows, and Σ*ₖ is that of their k-th resample.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import is_psd, nearest_psd
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights
from rifle_cvx.formulations.margin.problem import Group
from rifle_cvx.moments.classes import ClassMoments
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.pairwise import weighted_moments
from rifle_cvx.moments.standardised_estimate import MomentEstimate
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances

COVARIANCE_SETS = ("bootstrap", "box")
# The most numbers in all the covariances of a problem. They take 800 MB.
MAX_SET_CELLS = 100_000_000
# The certificate needs some ridge; this much also keeps separable classes finite.
MIN_RIDGE = 1e-7
# A group needs a positive weight. This one is too small to move the fit.
_MIN_GROUP_WEIGHT = 1e-12
# A repaired covariance stays this far inside the PSD cone, so that rounding cannot take it out.
_EIGENVALUE_FLOOR = 1e-9


@dataclass(frozen=True, eq=False)
class CovarianceUncertainty:
    """An estimated covariance, with the centred `rows` that show its sampling error.

    `n_resamples` is the number of bootstrap covariances, or None for the whole box. At radius 0, or with fewer than two
    rows, the set holds the estimate alone.
    """

    covariance: Array
    rows: Array
    weights: Weights
    n_resamples: int | None
    random_state: Seed

    def set_at(self, radius: float) -> Covariances | Box:
        """Return the uncertainty set. At radius 1, with a pairwise estimate, the bootstrap set is the RIFLE paper's."""
        if radius == 0 or len(self.rows) < 2:
            return Covariances(_made_psd(self.covariance))
        if self.n_resamples is None:
            # The rows give only the standard errors. The box is about the given estimate.
            moments = moments_of(self.rows, (), "pairwise", weights=self.weights)
            estimate = replace(MomentEstimate.of(moments), covariance=self.covariance)
            return estimate.repaired().box(radius)
        return Covariances([_made_psd(self.covariance + radius * deviation) for deviation in self._deviations])

    @cached_property
    def _deviations(self) -> list[Array]:
        """Σ*ₖ − Σ₀ for each resample. It is 0 for a pair of columns that the resample never observes."""
        generator = private_stream(self.random_state, "covariance set")
        n_rows = len(self.rows)
        weights = np.ones(n_rows) if self.weights is None else self.weights
        # The rows are centred, so their second moment, which is item 1, is their covariance.
        original = weighted_moments(self.rows, weights)[1]
        deviations = []
        for _ in range(self.n_resamples or 0):
            times_drawn = np.bincount(generator.integers(n_rows, size=n_rows), minlength=n_rows)
            resampled = weighted_moments(self.rows, times_drawn * weights)[1]
            deviations.append(np.nan_to_num(resampled - original))
        return deviations


class ClassUncertainty:
    """The classes' estimated means and covariances, from which uncertainty sets of any radius are made.

    With `shared`, the classes have one pooled covariance. `count` is the number of bootstrap covariances, or None for
    the whole box.
    """

    def __init__(self, classes: ClassMoments, *, shared: bool, count: int | None, random_state: Seed) -> None:
        self.classes = classes
        self._is_shared = shared
        self._mixture = classes.shared if shared else classes.separate
        # The code None asks for the residuals of all classes together.
        codes = [None] if shared else range(len(self._mixture.weights))
        # With `shared` there is one code, so the loop takes only the first class's copy of the pooled covariance.
        self._covariances = []
        for code, covariance in zip(codes, self._mixture.covariances, strict=False):
            residuals, weights = classes.residuals(code)
            self._covariances.append(CovarianceUncertainty(covariance, residuals, weights, count, random_state))

    def groups(self, radius: float, class_weights: Array) -> list[Group]:
        """Return a group for each class, with its sets and its share of the weighted rows."""
        mixture = self._mixture
        # The residuals may be a sample of the rows, whose standard errors are larger than the whole table's.
        sample_radius = radius * np.sqrt(self.classes.sampled_share)
        covariance_sets = [covariance.set_at(sample_radius) for covariance in self._covariances]
        if self._is_shared:
            covariance_sets = [covariance_sets[0] for _ in mixture.weights]
        # A mean's standard error is √(variance / count), for each class and term.
        variances = np.maximum(np.einsum("kii->ki", mixture.covariances), 0.0)
        mean_errors = np.sqrt(variances / np.maximum(self.classes.counts, 1.0))
        weights = np.maximum(mixture.weights * class_weights / (mixture.weights @ class_weights), _MIN_GROUP_WEIGHT)
        by_class = zip(mixture.means, mean_errors, covariance_sets, weights, strict=True)
        return [
            Group(Box(mean, radius * mean_error), covariance_set, weight=weight)
            for mean, mean_error, covariance_set, weight in by_class
        ]


def one_vs_rest(groups: list[Group]) -> list[list[Group]]:
    """Return the groups of each one-vs-rest problem. Two classes need only one, in which the second is positive."""
    negatives = [replace(group, sign=-1) for group in groups]
    positive_classes = [1] if len(groups) == 2 else range(len(groups))
    return [[*negatives[:k], groups[k], *negatives[k + 1 :]] for k in positive_classes]


def check_set_size(matrices: int, columns: int) -> None:
    """Raise if so many covariances of so many columns would take too much memory."""
    if matrices * columns**2 > MAX_SET_CELLS:
        raise ValueError(
            f"{matrices} covariances of {columns} columns exceed the limit of {MAX_SET_CELLS:,} numbers; "
            "lower n_covariances, share the covariance, or set radius=0"
        )


def _made_psd(matrix: Array) -> Array:
    symmetric = (matrix + matrix.T) / 2
    return symmetric if is_psd(symmetric) else nearest_psd(symmetric, _EIGENVALUE_FLOOR)
