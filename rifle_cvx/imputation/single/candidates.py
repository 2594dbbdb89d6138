"""The candidate base imputers for a table, and fitting them so that they share their moment estimates."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array, Mask, check_count
from rifle_cvx._utils.cross_validation import candidate_values
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights, scale_to_effective_size, weights_of_rows
from rifle_cvx.imputation.single.base_imputer import BaseImputer, conditional_means
from rifle_cvx.moments.conditional import IncompleteRows, e_step_work
from rifle_cvx.moments.em import PRIOR_ROWS, EMStoppingRule, Normal, fit_normal
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.mixture import Mixture, fit_mixture
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.scores import well_conditioned
from rifle_cvx.moments.standardised_estimate import MomentEstimate, affordable_methods

# What "auto" tries: no shrinkage, and a moderate amount. The stack's weights interpolate between them.
_AUTO_RADII = (0.0, 0.25)
_AUTO_RIDGES = (0.0, 0.3)
# A box shrinks enough alone, so its ridge need only keep the problem well conditioned.
_RIDGE_WITH_BOX = 0.01
# The usual prior blurs columns that nearly determine each other, so tall tables also try a weak one.
_WEAK_PRIOR_ROWS = 0.05
_MIN_ROWS_PER_COLUMN_FOR_WEAK_PRIOR = 5
# Mixtures are fitted to a sample of this many rows, which trades accuracy for time.
_MAX_MIXTURE_ROWS = 4000
# The numbers of components in the mixtures that are averaged. Small and large alternate, so any first few differ.
_MIXTURE_SIZES = (4, 8, 2, 12, 6, 3, 10, 5)
# With fewer rows than this, a component would be little but its prior.
_MIN_ROWS_PER_COMPONENT = 15
# EM iterations for a mixture, from a random start and from an earlier fit. They trade convergence for time.
_COLD_ITERATIONS = 12
_WARM_ITERATIONS = 4
# A component starts at a random row, moved towards the mean so that it keeps only this share of its distance.
_START_DISTANCE_SHARE = 0.7
# A component is narrower than the whole table, so it is shrunk towards this share of the overall covariance.
# The ridge keeps that target well conditioned.
_TARGET_COVARIANCE_SHARE = 0.7
_TARGET_RIDGE = 0.002
# Limits on time, as operations on the sampled rows: in one E-step over all the components, and in one pass of
# coordinate descent over every robust solve.
_MAX_MIXTURE_WORK = 2.5e9
_MAX_ROBUST_WORK = 3e8
# Imputed values need less precise moments than inference does.
_EM_STOPPING_RULE = EMStoppingRule(tol=1e-3, stall=2e-2, max_steps=200)


class ImputerCandidate(NamedTuple):
    """A candidate base imputer, before it is fitted.

    `moments` names the moment estimator, and `prior` is EM's number of pseudo-rows. `sizes` is the number of
    components in each mixture that is averaged.
    """

    moments: str
    radius: float
    ridge: float
    sizes: tuple[int, ...] = (1,)
    prior: float = PRIOR_ROWS

    @property
    def is_mixture(self) -> bool:
        """Whether the model is more than one normal distribution."""
        return self.sizes != (1,)

    def __str__(self) -> str:
        if self.is_mixture:
            smallest = min(self.sizes)
            largest = max(self.sizes)
            span = f"{smallest}" if smallest == largest else f"{smallest}–{largest}"
            noun = "mixtures" if len(self.sizes) > 1 else "mixture"
            model = f"{len(self.sizes)} {noun} of {span} components"
        elif self.prior == _WEAK_PRIOR_ROWS:
            model = f"{self.moments} moments with a weak prior"
        else:
            model = f"{self.moments} moments"
        return f"{model}, radius {self.radius:g}, ridge {self.ridge:g}"


def imputer_candidates(
    table: Array,
    moments: str,
    radius: float | str,
    ridge: float | str,
    components: int | str,
    n_mixtures: int,
    notes: list[str],
) -> list[ImputerCandidate]:
    """List the candidates, the default one first, and append to `notes` what was left out.

    They are a grid over moment estimators, radii and ridges. Where the options are "auto", EM with a weak prior and
    an average of mixtures may follow. What is tried depends on the table's size, never on the clock.
    """
    radii = candidate_values("radius", radius, _AUTO_RADII)
    ridges = candidate_values("ridge", ridge, _AUTO_RIDGES)
    if components != "auto" and check_count("components", components) > 1:
        if moments == "pairwise":
            raise ValueError("mixtures are fitted by EM, so components above 1 cannot have moments='pairwise'")
        return [ImputerCandidate("em", radii[0], ridges[0], (int(components),) * n_mixtures)]

    n, d = table.shape
    observed = ~np.isnan(table[:: 1 + n // _MAX_MIXTURE_ROWS])
    # Each missing value needs a solve, in which one pass costs the square of its row's number of observed values.
    robust_work = (observed.sum(axis=1) ** 2.0) @ (~observed).sum(axis=1)
    if len(radii) > 1 and robust_work > _MAX_ROBUST_WORK:
        radii = radii[:1]
        notes.append("Only radius 0 was tried: a solve for each missing value is too costly on a table this wide.")
    methods = affordable_methods(moments, table, 1, notes)
    grid = list(itertools.starmap(ImputerCandidate, itertools.product(methods, radii, ridges)))
    if ridge == "auto":
        grid = _with_suitable_ridges(grid, radius_is_auto=radius == "auto")

    if radius == "auto" and "em" in methods:
        if ridge == "auto" and n >= _MIN_ROWS_PER_COLUMN_FOR_WEAK_PRIOR * d:
            grid.append(ImputerCandidate("em", 0.0, 0.0, prior=_WEAK_PRIOR_ROWS))
        sizes = _affordable_mixture_sizes(n_mixtures, n, observed) if components == "auto" else ()
        if sizes:
            grid.append(ImputerCandidate("em", 0.0, ridges[0], sizes))
    return grid


def _with_suitable_ridges(grid: list[ImputerCandidate], *, radius_is_auto: bool) -> list[ImputerCandidate]:
    """Drop the candidates that shrink too little or too much, and give each box a small ridge."""
    kept = []
    for candidate in grid:
        if not candidate.radius:
            # A pairwise estimate is too noisy to use with no shrinkage at all.
            if candidate.ridge or candidate.moments == "em":
                kept.append(candidate)
        elif not candidate.ridge:
            kept.append(candidate._replace(ridge=_RIDGE_WITH_BOX))
        # A box with a full ridge shrinks twice, so it is kept only if the user chose the radius.
        elif not radius_is_auto:
            kept.append(candidate)
    return kept


def _affordable_mixture_sizes(n_mixtures: int, n_rows: int, observed: Mask) -> tuple[int, ...]:
    """Return the numbers of components for up to `n_mixtures` mixtures, as far as the rows and the time allow."""
    wanted = itertools.islice(itertools.cycle(_MIXTURE_SIZES), n_mixtures)
    sizes = [size for size in wanted if size * _MIN_ROWS_PER_COMPONENT <= n_rows]
    is_affordable = np.cumsum(sizes) * e_step_work(MissingnessPatterns.of(observed)) <= _MAX_MIXTURE_WORK
    return tuple(sizes[: is_affordable.sum()])


@dataclass
class CandidateFitter:
    """Fits candidates to one standardised table, and keeps the estimates that they share.

    EM continues from the fits of `warm_start`, which saw most of the same values. If `table` is a sample, `all_rows`
    has the whole table: mixtures are fitted to the sample, and everything else to the whole. `row_weights` are those
    of the whole. `normals` caches the EM fits of one normal distribution, by their number of pseudo-rows.
    """

    table: Array
    seed: int
    warm_start: "CandidateFitter | None" = None
    all_rows: Blocks | None = None
    row_weights: Weights = None
    normals: dict[float, Normal] = field(default_factory=dict)
    _mixtures: dict[tuple[int, ...], list[Mixture]] = field(default_factory=dict)

    @cached_property
    def pairwise(self) -> Moments:
        """The moments by pairwise deletion."""
        return moments_of(self.all_rows or self.table, (), "pairwise", weights=self.row_weights)

    def fit(self, candidate: ImputerCandidate) -> BaseImputer:
        """Fit one candidate."""
        if candidate.is_mixture:
            mixtures = self._fit_mixtures(candidate.sizes)
            errors = [self._component_errors(mixture) for mixture in mixtures] if candidate.radius else []
        else:
            is_em = candidate.moments == "em"
            estimate = self._normal(candidate.prior) if is_em else MomentEstimate.of(self.pairwise).repaired()
            mixtures = [Mixture(np.ones(1), estimate.mean[None], estimate.covariance[None])]
            errors = [self.pairwise.second_se[None]] if candidate.radius else []
        return BaseImputer(
            candidate.moments, candidate.radius, candidate.ridge, tuple(mixtures), tuple(errors), self.pairwise.unseen
        )

    def _normal(self, prior: float) -> Normal:
        """Return the EM fit with `prior` pseudo-rows, started from `warm_start`'s or from the usual prior's fit."""
        if prior not in self.normals:
            start = self.warm_start.normals.get(prior) if self.warm_start else None
            if start is None and prior != PRIOR_ROWS:
                start = self._normal(PRIOR_ROWS)
            rows = self.all_rows or self.table
            weights = scale_to_effective_size(self.row_weights)
            self.normals[prior] = fit_normal(rows, _EM_STOPPING_RULE, prior=prior, start=start, weights=weights)
        return self.normals[prior]

    @cached_property
    def _mixture_rows(self) -> IncompleteRows:
        rng = private_stream(self.seed, "mixture rows")
        rows = np.sort(rng.permutation(len(self.table))[:_MAX_MIXTURE_ROWS])
        weights = weights_of_rows(sampled_weights(self.row_weights, len(self.table)), rows)
        return IncompleteRows(self.table[rows], scale_to_effective_size(weights))

    def _fit_mixtures(self, sizes: tuple[int, ...]) -> list[Mixture]:
        """Fit a mixture of each size, with the covariances shrunk towards a narrower copy of the overall one."""
        overall = self._normal(PRIOR_ROWS)
        rows = self._mixture_rows
        starts = self.warm_start._mixtures.get(sizes) if self.warm_start else None
        iterations = _WARM_ITERATIONS
        if starts is None:
            starts = self._random_starts(sizes, overall)
            iterations = _COLD_ITERATIONS
        target = plus_diagonal(_TARGET_COVARIANCE_SHARE * well_conditioned(overall.covariance), _TARGET_RIDGE)
        # A larger covariance needs more rows, and so gets more pseudo-rows.
        prior = len(overall.mean) / 2 + 2
        self._mixtures[sizes] = thread_map(lambda start: fit_mixture(start, rows, iterations, target, prior), starts)
        return self._mixtures[sizes]

    def _random_starts(self, sizes: tuple[int, ...], overall: Normal) -> list[Mixture]:
        """Start each component near a random row, with the overall covariance."""
        rows = self._mixture_rows
        rng = private_stream(self.seed, "mixture starts")
        centred = conditional_means(rows, overall.mean, overall.covariance)
        probabilities = None if rows.weights is None else rows.weights / rows.weights.sum()
        starts = []
        for size in sizes:
            drawn = rng.choice(centred, size, replace=size > len(centred), p=probabilities)
            means = overall.mean + _START_DISTANCE_SHARE * drawn
            starts.append(Mixture(np.full(size, 1 / size), means, np.tile(overall.covariance, (size, 1, 1))))
        return starts

    def _component_errors(self, mixture: Mixture) -> Array:
        """Return the normal-theory errors √((ΣᵢᵢΣⱼⱼ + Σᵢⱼ²)/nᵢⱼ), where nᵢⱼ counts rows by their responsibilities."""
        rows = self._mixture_rows
        observed = rows.observed.astype(np.float64)
        responsibilities = mixture.posterior(rows).responsibilities.T
        if rows.weights is not None:
            responsibilities = responsibilities * rows.weights
        errors = []
        for weights, covariance in zip(responsibilities, mixture.covariances, strict=True):
            variances = np.outer(covariance.diagonal(), covariance.diagonal()) + covariance**2
            pair_counts = observed.T * weights @ observed
            # A pair counts as at least one row, so that its error is finite.
            errors.append(np.sqrt(variances / np.maximum(pair_counts, 1.0)))
        return np.array(errors)
