"""The candidate experts for a table, and fitting them so that those on one centre share its moments."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array, check_count
from rifle_cvx._utils.cross_validation import candidates
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights, among, as_rows
from rifle_cvx.imputation.single.experts import Expert, conditional_means
from rifle_cvx.moments.conditional import GappyRows, step_work
from rifle_cvx.moments.em import PRIOR_ROWS, Effort, Normal, fit_normal
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.mixture import Mixture, refined
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.scores import invertible
from rifle_cvx.moments.standardised_estimate import Centre, affordable_methods

# The usual prior blurs columns that nearly determine each other, so tall tables also try a weak one.
WEAK_PRIOR = 0.05
ROWS_PER_COLUMN_FOR_WEAK_PRIOR = 5
MIXTURE_ROWS = 4000
_SIZES = (4, 8, 2, 12, 6, 3, 10, 5)
_ROWS_PER_COMPONENT = 15
_FIRST_STEPS, _FURTHER_STEPS = 12, 4
# Operations in one E-step over all components, and in one sweep of every robust solve, on MIXTURE_ROWS rows.
_MIXTURE_WORK, _ROBUST_WORK = 2.5e9, 3e8
_EFFORT = Effort(tol=1e-3, stall=2e-2, max_steps=200)


class Recipe(NamedTuple):
    """`sizes` is the number of components in each mixture that is averaged."""

    moments: str
    radius: float
    ridge: float
    sizes: tuple[int, ...] = (1,)
    prior: float = PRIOR_ROWS

    def __str__(self) -> str:
        centre = f"{self.moments} moments" + (" with a weak prior" if self.prior == WEAK_PRIOR else "")
        if self.sizes != (1,):
            span = "–".join(map(str, sorted({min(self.sizes), max(self.sizes)})))
            centre = f"{len(self.sizes)} mixture{'s' * (len(self.sizes) > 1)} of {span} components"
        return f"{centre}, radius {self.radius:g}, ridge {self.ridge:g}"


def recipes_for(
    table: Array,
    moments: str,
    radius: float | str,
    ridge: float | str,
    components: int | str,
    n_mixtures: int,
    notes: list[str],
) -> list[Recipe]:
    """The usual recipe comes first. What is tried depends on the table's size, never on the clock."""
    radii, ridges = candidates("radius", radius, (0.0, 0.25)), candidates("ridge", ridge, (0.0, 0.3))
    if components != "auto" and check_count("components", components) > 1:
        if moments == "pairwise":
            raise ValueError("mixtures are fitted by EM, so components above 1 cannot have moments='pairwise'")
        return [Recipe("em", radii[0], ridges[0], (int(components),) * n_mixtures)]
    n, d = table.shape
    seen = ~np.isnan(table[:: 1 + n // MIXTURE_ROWS])
    if len(radii) > 1 and (seen.sum(axis=1) ** 2.0) @ (~seen).sum(axis=1) > _ROBUST_WORK:
        radii = radii[:1]
        notes.append("Only radius 0 was tried: a solve for each gap is too costly on a table this wide.")
    methods = affordable_methods(moments, table, 1, notes)
    found = [Recipe(*each) for each in itertools.product(methods, radii, ridges)]
    if ridge == "auto":
        # A pairwise centre is too noisy to use with no shrinkage at all, and a box shrinks enough alone.
        found = [
            each._replace(ridge=0.01) if each.radius and not each.ridge else each
            for each in found
            if (
                each.ridge == 0
                if each.radius and radius == "auto"
                else each.radius or each.ridge or each.moments == "em"
            )
        ]
    if radius == "auto" and "em" in methods:
        if ridge == "auto" and n >= ROWS_PER_COLUMN_FOR_WEAK_PRIOR * d:
            found.append(Recipe("em", 0.0, 0.0, prior=WEAK_PRIOR))
        sizes = [
            size for size in itertools.islice(itertools.cycle(_SIZES), n_mixtures) if size * _ROWS_PER_COMPONENT <= n
        ]
        affordable = np.cumsum(sizes) * step_work(Patterns.of(seen)) <= _MIXTURE_WORK
        if components == "auto" and affordable.any():
            found.append(Recipe("em", 0.0, ridges[0], tuple(sizes[: affordable.sum()])))
    return found


@dataclass
class Panel:
    """Fits to one standardised table. With an `earlier` panel, on most of the same cells, EM goes on from there.

    If the table is a sample, `whole` has every row; the mixtures alone do not use them. `row_weights`
    are for every row.
    """

    table: Array
    seed: int
    earlier: "Panel | None" = None
    whole: Blocks | None = None
    row_weights: Weights = None
    normals: dict[float, Normal] = field(default_factory=dict)
    _mixtures: dict[tuple[int, ...], list[Mixture]] = field(default_factory=dict)

    @cached_property
    def pairwise(self) -> Moments:
        return moments_of(self.whole or self.table, (), "pairwise", weights=self.row_weights)

    def expert(self, recipe: Recipe) -> Expert:
        if recipe.sizes != (1,):
            mixtures = self._fitted_mixtures(recipe.sizes)
            errors = [self._component_errors(mixture) for mixture in mixtures if recipe.radius]
        else:
            centre = self._normal(recipe.prior) if recipe.moments == "em" else Centre.of(self.pairwise).repaired()
            mixtures = [Mixture(np.ones(1), centre.mean[None], centre.covariance[None])]
            errors = [self.pairwise.second_se[None]] if recipe.radius else []
        return Expert(*recipe[:3], tuple(mixtures), tuple(errors), self.pairwise.unseen)

    def _normal(self, prior: float) -> Normal:
        if prior not in self.normals:
            start = self.earlier.normals.get(prior) if self.earlier else None
            start = start or (self._normal(PRIOR_ROWS) if prior != PRIOR_ROWS else None)
            self.normals[prior] = fit_normal(
                self.whole or self.table, _EFFORT, prior=prior, start=start, weights=as_rows(self.row_weights)
            )
        return self.normals[prior]

    @cached_property
    def _sample(self) -> GappyRows:
        rows = np.sort(private_stream(self.seed, "mixture rows").permutation(len(self.table))[:MIXTURE_ROWS])
        return GappyRows(self.table[rows], as_rows(among(sampled_weights(self.row_weights, len(self.table)), rows)))

    def _fitted_mixtures(self, sizes: tuple[int, ...]) -> list[Mixture]:
        """Each starts from random rows. Covariances are shrunk towards a narrower copy of the overall one."""
        whole, rows = self._normal(PRIOR_ROWS), self._sample
        starts = self.earlier._mixtures.get(sizes) if self.earlier else None
        steps = _FIRST_STEPS if starts is None else _FURTHER_STEPS
        if starts is None:
            rng = private_stream(self.seed, "mixture starts")
            centred = conditional_means(rows, whole.mean, whole.covariance)
            chances = None if rows.weights is None else rows.weights / rows.weights.sum()
            starts = [
                Mixture(
                    np.full(size, 1 / size),
                    whole.mean + 0.7 * rng.choice(centred, size, replace=size > len(centred), p=chances),
                    np.tile(whole.covariance, (size, 1, 1)),
                )
                for size in sizes
            ]
        target, prior = plus_diagonal(0.7 * invertible(whole.covariance), 0.002), len(whole.mean) / 2 + 2
        self._mixtures[sizes] = thread_map(lambda start: refined(start, rows, steps, target, prior), starts)
        return self._mixtures[sizes]

    def _component_errors(self, mixture: Mixture) -> Array:
        """A normal covariance's standard errors, from the rows that each component is responsible for."""
        seen, found = self._sample.seen.astype(np.float64), []
        shares = mixture.posterior(self._sample).responsibilities.T
        shares = shares if self._sample.weights is None else shares * self._sample.weights
        for weights, covariance in zip(shares, mixture.covariances, strict=True):
            variances = np.outer(covariance.diagonal(), covariance.diagonal()) + covariance**2
            found.append(np.sqrt(variances / np.maximum(seen.T * weights @ seen, 1.0)))
        return np.array(found)
