"""From estimated moments to the groups of a `MarginProblem`, at any radius."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import is_psd, nearest_psd
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights
from rifle_cvx.formulations.margin.problem import Group
from rifle_cvx.moments.classes import Classes
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.pairwise import weighted_moments
from rifle_cvx.moments.standardised_estimate import Centre
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances

COVARIANCE_SETS = ("bootstrap", "box")
MAX_SET_CELLS = 100_000_000
# The certificate needs some ridge; this much also keeps separable classes finite.
LEAST_RIDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Spread:
    """A covariance, and how far the centred `rows` behind it leave it in doubt.

    `count` is the number of bootstrap covariances, or None for the whole box.
    """

    covariance: Array
    rows: Array
    weights: Weights
    count: int | None
    random_state: Seed

    def at(self, radius: float) -> Covariances | Box:
        """Radius 1 with a pairwise centre is the paper's bootstrap; other radii scale its deviations."""
        if radius == 0 or len(self.rows) < 2:
            return Covariances(_made_psd(self.covariance))
        if self.count is None:
            moments = moments_of(self.rows, (), "pairwise", weights=self.weights)
            centre = replace(Centre.of(moments), covariance=self.covariance)
            return centre.repaired().box(radius)
        return Covariances([_made_psd(self.covariance + radius * each) for each in self._deviations])

    @cached_property
    def _deviations(self) -> list[Array]:
        generator, n = private_stream(self.random_state, "covariance set"), len(self.rows)
        weights = np.ones(n) if self.weights is None else self.weights
        middle = weighted_moments(self.rows, weights)[1]
        draws = (np.bincount(generator.integers(n, size=n), minlength=n) for _ in range(self.count or 0))
        return [np.nan_to_num(weighted_moments(self.rows, draw * weights)[1] - middle) for draw in draws]


class ClassUncertainty:
    """The classes' means and covariances, ready to be widened."""

    def __init__(self, classes: Classes, *, shared: bool, count: int | None, random_state: Seed) -> None:
        self.classes, self._shared = classes, shared
        self._mixture = classes.shared if shared else classes.separate
        codes = [None] if shared else range(len(self._mixture.weights))
        self._spreads = [
            Spread(self._mixture.covariances[code or 0], *classes.residuals(code), count, random_state)
            for code in codes
        ]

    def groups(self, radius: float, class_weights: Array) -> list[Group]:
        mixture = self._mixture
        sets = [spread.at(radius * np.sqrt(self.classes.sampled)) for spread in self._spreads] * (
            len(mixture.weights) if self._shared else 1
        )
        variances = np.maximum(np.einsum("kii->ki", mixture.covariances), 0.0)
        errors = np.sqrt(variances / np.maximum(self.classes.counts, 1.0))
        weights = np.maximum(mixture.weights * class_weights / (mixture.weights @ class_weights), 1e-12)
        return [
            Group(Box(mean, radius * error), covariance, weight=weight)
            for mean, error, covariance, weight in zip(mixture.means, errors, sets, weights, strict=True)
        ]


def one_against_the_rest(groups: list[Group]) -> list[list[Group]]:
    """Two classes give one problem, in which the second is positive. More give one problem for each."""
    against = [replace(group, sign=-1) for group in groups]
    return [[*against[:k], groups[k], *against[k + 1 :]] for k in range(len(groups) == 2, len(groups))]


def check_set_size(matrices: int, columns: int) -> None:
    if matrices * columns**2 > MAX_SET_CELLS:
        raise ValueError(
            f"{matrices} covariances of {columns} columns exceed the limit of {MAX_SET_CELLS:,} numbers; "
            "lower n_covariances, share the covariance, or set radius=0"
        )


def _made_psd(matrix: Array) -> Array:
    matrix = (matrix + matrix.T) / 2
    return matrix if is_psd(matrix) else nearest_psd(matrix, 1e-9)
