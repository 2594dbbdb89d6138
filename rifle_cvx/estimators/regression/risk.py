"""Upper confidence bounds on a linear model's mean squared error on new complete rows.

With v = (−slopes, 1, −offset) the error is v'Mv, where M is the second moment of (terms, target, 1).
M₀ is its estimate from the rows at hand, and M* that from a resample of them.

"refit"     κ·v'M₀v, with κ a quantile of v*'M₀v* / v*'M*v*, and v* refitted on the resample.
"spectral"  The same with the largest such ratio over every v.
"box"       The largest v'Mv over a simultaneous box on M's entries.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import eigvalsh
from scipy.special import ndtri

from rifle_cvx._utils.checks import Array, Indices, check_choice, check_probability
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx.formulations.ridge.solvers.coordinate_descent import MAX_SWEEPS, descend
from rifle_cvx.moments.assumptions import curvature_notes
from rifle_cvx.moments.conditional import step_work
from rifle_cvx.moments.em import PRIOR_ROWS, Effort, Normal, fit_normal
from rifle_cvx.moments.estimate import estimate_moments
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import EM_WORK_LIMIT

METHODS = ("refit", "spectral", "box")
# Resamples that fall beyond the quantile; with fewer it is too noisy.
_TAIL_RESAMPLES = 10
_MOST_RESAMPLES = 200_000
# EM all but invents the covariance of columns that share fewer rows, and every resample repeats the invention.
_LEAST_SHARED_ROWS = 10
# A resample holds 63% of the rows, so it understates the optimism of a model that all but interpolates.
_MOST_OPTIMISM = 2.0
# A sample that missed the rare large errors looks tame. Tails are taken to be no lighter than an exponential's.
_LEAST_KURTOSIS = 9.0
# Beyond this a few rows make much of the error, and the bootstrap falls short of its level.
_MOST_KURTOSIS = 15.0
# EM's prior adds its noise to the error. It may add as much as this many rows of the model's own errors would.
_PRIOR_ERROR_ROWS, _PRIOR_ROUNDS, _LEAST_PRIOR = 10.0, 3, 1e-6
_EFFORT, _RESAMPLE_EFFORT = Effort(tol=1e-4, stall=1e-3, max_steps=300), Effort(tol=1e-3, stall=1e-2, max_steps=100)
_REFIT_PRECISION = 1e-4
_LEAST_ROWS_USED = 1000
_ROUNDING = 1e-12


class _CannotResample(Exception):
    """The resamples cannot stand in for new rows."""


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A model in standardised units. The box's half-`widths` and the `ridge` say how freely it followed its rows."""

    slopes: Array
    offset: float
    widths: Array
    ridge: float

    @property
    def residual(self) -> Array:
        return np.append(-self.slopes, [1.0, -self.offset])

    def refitted(self, normal: Normal) -> Array:
        """The residual of the robust ridge model for these moments."""
        slopes, ridges = self.slopes.copy(), np.full(len(self.slopes), self.ridge)
        (C, b), (R, r) = ((each[:-1, :-1].copy(), each[-1, :-1].copy()) for each in (normal.covariance, self.widths))
        descend(C, R, b, r, ridges, slopes, _REFIT_PRECISION, MAX_SWEEPS)
        return np.append(-slopes, [1.0, slopes @ normal.mean[:-1] - normal.mean[-1]])


@dataclass(frozen=True, eq=False)
class RiskBound:
    """`rows` has the standardised terms and then the target, as `names` says. `moments` is the box's centre."""

    fit: LinearFit
    rows: Array
    names: Sequence[str]
    moments: str
    n_boot: int
    seed: Seed
    gamma: float = 1.0

    def at(self, level: float, method: str) -> float:
        level = check_probability("level", level)
        if check_choice("method", method, METHODS) == "box":
            return self._over_box(level)
        try:
            if self.gamma > 1:
                raise _CannotResample("resamples cannot show what gamma allows")
            return self._by_ratio(level, every_model=method == "spectral")
        except _CannotResample as reason:
            bound = self._over_box(level)
            warnings.warn(f"{reason}, so this is the far looser bound of method='box'", stacklevel=4)
            return bound

    def _over_box(self, level: float) -> float:
        table = pd.DataFrame(np.column_stack([self.rows, np.ones(len(self.rows))]), columns=[*self.names, ""])
        moments = estimate_moments(
            table, method=self.moments, n_boot=self.n_boot, gamma=self.gamma, random_state=self.seed
        )
        return float(moments.second_box(level=level).support(np.outer(self.fit.residual, self.fit.residual)))

    def _by_ratio(self, level: float, *, every_model: bool) -> float:
        count = max(self.n_boot, round(_TAIL_RESAMPLES / (1 - level)))
        if count > _MOST_RESAMPLES:
            raise ValueError(f"level={level} needs {count:,} resamples, and the limit is {_MOST_RESAMPLES:,}")
        generator, v = private_stream(self.seed, "risk bound"), self.fit.residual
        rows = _affordable(self.rows, count, generator)
        self._check_shared_rows(rows, np.flatnonzero((v[:-1] != 0) | every_model))
        if not self.fit.slopes.any() and np.nanmin(rows[:, -1]) == np.nanmax(rows[:, -1]):
            return float((np.nanmax(rows[:, -1]) - self.fit.offset) ** 2)  # Only the prior would vary.
        whole, prior = _centre(rows, v)
        second, resamples = _second(whole), _resamples(rows, whole, prior, count, generator)
        if every_model:
            logs = np.log([eigvalsh(second, _second(each))[-1] for each in resamples])
        else:
            # The model moves as a refit does, so that it need not be the fit to these very rows.
            apart = v - self.fit.refitted(whole)
            moved = ((apart + self.fit.refitted(each), _second(each)) for each in resamples)
            logs = np.log([(w @ second @ w) / (w @ resampled @ w) for w, resampled in moved])
            if (optimism := np.exp(np.median(logs))) > _MOST_OPTIMISM:
                raise _CannotResample(
                    f"these rows are too few for the model: refits understate their error {optimism:.2g}-fold"
                )
        for note in curvature_notes(rows, self.names):
            warnings.warn(note, stacklevel=5)
        if (kurtosis := _error_kurtosis(rows, whole, v)) > _MOST_KURTOSIS:
            message = f"the errors have heavy tails (kurtosis {kurtosis:.0f}), so the bound may hold less often than"
            warnings.warn(f"{message} level={level:g} says; consider transforming the target", stacklevel=5)
        quantile = np.sort(logs)[min(count, math.ceil(level * (count + 1))) - 1]
        floor = logs.mean() + ndtri(level) * math.sqrt((_LEAST_KURTOSIS - 1) / np.isfinite(rows[:, -1]).sum())
        return float(np.exp(max(quantile, floor)) * (v @ second @ v))

    def _check_shared_rows(self, rows: Array, columns: Indices) -> None:
        seen = np.isfinite(rows[:, columns]).astype(np.float64)
        shared = seen.T @ seen
        if shared.min() < _LEAST_SHARED_ROWS:
            pair = dict.fromkeys(repr(self.names[columns[j]]) for j in divmod(int(shared.argmin()), len(columns)))
            raise _CannotResample(f"only {shared.min():.0f} of the {len(rows)} rows used hold {' and '.join(pair)}")


def _affordable(rows: Array, fits: int, generator: np.random.Generator) -> Array:
    """The rows, or as many of them as EM can fit so many times."""
    seen = np.isfinite(rows)
    share = 1.0 if seen.all() else EM_WORK_LIMIT / (fits * step_work(Patterns.of(seen)))
    kept = max(_LEAST_ROWS_USED, int(share * len(rows)))
    if kept >= len(rows):
        return rows
    message = f"to keep {fits} EM fits affordable, the bound rests on a random {kept:,} of the {len(rows):,} rows"
    warnings.warn(message, stacklevel=6)
    return generator.choice(rows, kept, replace=False)


def _centre(rows: Array, v: Array) -> tuple[Normal, float]:
    """EM's moments, with a prior too weak to swamp the error of a close fit; and that prior."""
    normal, prior = fit_normal(rows, _EFFORT), PRIOR_ROWS
    for _ in range(_PRIOR_ROUNDS):
        allowed = max(_PRIOR_ERROR_ROWS * float(v @ _second(normal) @ v / (v[:-1] @ v[:-1])), _LEAST_PRIOR)
        if allowed < prior:
            normal, prior = fit_normal(rows, _EFFORT, prior=allowed, start=normal), allowed
    return normal, prior


def _resamples(
    rows: Array, whole: Normal, prior: float, count: int, generator: np.random.Generator
) -> Iterator[Normal]:
    for _ in range(count):
        yield fit_normal(generator.choice(rows, len(rows)), _RESAMPLE_EFFORT, prior=prior, start=whole)


def _error_kurtosis(rows: Array, whole: Normal, v: Array) -> float:
    """Over the rows that have a target, with each gap in the terms at its conditional mean."""
    known, terms = rows[np.isfinite(rows[:, -1])], Normal(whole.mean[:-1], whole.covariance[:-1, :-1])
    squares = (conditional_scores(terms, known[:, :-1], v[None, :-2])[0][:, 0] + known[:, -1] + v[-1]) ** 2
    return float(np.mean((squares / squares.mean()) ** 2)) if squares.mean() > _ROUNDING**2 else 0.0


def _second(normal: Normal) -> Array:
    mean = np.append(normal.mean, 1.0)
    return np.pad(normal.covariance, (0, 1)) + np.outer(mean, mean)
