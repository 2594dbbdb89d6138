"""GLM families: the targets that each built-in loss accepts, and the inverse link from its score to a prediction."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from rifle_cvx._utils.checks import Array, check_shapes, refuse_infinite
from rifle_cvx._utils.weights import Weights, weighted_quantiles
from rifle_cvx.estimators.classification.odds import marginal_log_odds
from rifle_cvx.preprocessing.column_types import column_as_floats


class _LossSetting(NamedTuple):
    """The default and the upper limit of the number after the colon in a loss's name."""

    default: float
    upper: float


# Huber's default threshold keeps 95% of the efficiency of least squares under normal noise.
_RESIDUAL_LOSSES = {"huber": _LossSetting(1.345, math.inf), "quantile": _LossSetting(0.5, 1.0)}
_TARGET_DOMAINS = {"poisson": "at least 0", "gamma": "above 0", "logistic": "from 0 to 1"}
_LOSS_NAMES = (*_TARGET_DOMAINS, "huber", "huber:THRESHOLD", "quantile:LEVEL")
_SCORE_DESCRIPTIONS = {
    "poisson": "the log of the mean",
    "gamma": "the log of the mean",
    "logistic": "the log-odds",
    "quantile": "the quantile",
}
# Quantile shifts are interpolated on this many points, each found from this many quantiles of the residuals. More of
# either would be more exact, and slower.
_N_SHIFTS = 33
_N_RESIDUAL_QUANTILES = 2000


@dataclass(frozen=True, eq=False)
class Family:
    """What a fitted GLM knows of its loss.

    Attributes
    ----------
    kind, name : str
        The kind is a built-in loss, such as "quantile", or "declared" for one from `Loss.of_score`. The name is as the
        user gave it, such as "quantile:0.9".
    setting : float or None
        Huber's threshold, or the quantile's level.
    labels : tuple of str
        The labels that stand for 0 and 1, if a logistic model's target is text.
    location, scale : float
        The loss sees (y − location) / scale.
    deviations, shifts : ndarray
        A table to interpolate in. If missing values leave a score with one of these standard deviations, the predicted
        quantile moves by the matching shift. For other losses it is the one point (0, 0), which shifts nothing.
    """

    kind: str
    name: str
    setting: float | None = None
    labels: tuple[str, ...] = ()
    location: float = 0.0
    scale: float = 1.0
    deviations: Array = field(default_factory=lambda: np.zeros(1), repr=False)
    shifts: Array = field(default_factory=lambda: np.zeros(1), repr=False)

    def __post_init__(self) -> None:
        check_shapes(self, deviations=(len(self.shifts),), shifts=(len(self.shifts),))

    @classmethod
    def from_name(cls, name: object) -> "Family":
        """Parse the name of a built-in loss, such as "poisson" or "quantile:0.9"."""
        kind, colon, number = str(name).partition(":")
        if not isinstance(name, str) or not (name in _TARGET_DOMAINS or kind in _RESIDUAL_LOSSES):
            raise ValueError(f"loss must come from Loss.of_score, or be one of {', '.join(_LOSS_NAMES)}; got {name!r}")
        if kind in _TARGET_DOMAINS:
            return cls(kind, name)
        allowed = _RESIDUAL_LOSSES[kind]
        setting = float(pd.to_numeric(number, errors="coerce")) if colon else allowed.default
        if not 0 < setting < allowed.upper:
            raise ValueError(f"the number after '{kind}:' must lie between 0 and {allowed.upper:g}; got {number!r}")
        return cls(kind, name, setting)

    @property
    def is_of_residual(self) -> bool:
        """Whether the loss depends only on the target minus the score."""
        return self.kind in _RESIDUAL_LOSSES

    @property
    def linear_beyond(self) -> float:
        """The size of residual beyond which a loss of the residual is linear."""
        return self.setting if self.kind == "huber" and self.setting else 0.0

    @property
    def score_description(self) -> str:
        """What the linear score stands for, in words."""
        return _SCORE_DESCRIPTIONS.get(self.kind, "the score")

    def with_labels(self, target: pd.Series, notes: list[str]) -> "Family":
        """Record the two text labels of a logistic model's target. The later one in sorted order stands for 1."""
        labels = target.dropna().unique()
        if self.kind != "logistic" or len(labels) != 2 or not all(isinstance(label, str) for label in labels):
            return self
        notes.append(f"The model gives the probability that {target.name!r} is {max(labels)!r}.")
        return replace(self, labels=tuple(sorted(labels)))

    def numeric_target(self, target: pd.Series) -> Array:
        """Return the target as numbers, or raise if any is outside the loss's domain."""
        name = str(target.name)
        if self.labels:
            target = target.astype(object).map(
                lambda value: self.labels.index(value) if value in self.labels else value, na_action="ignore"
            )
        y = column_as_floats(name, target)
        refuse_infinite(y[:, None], [name])
        is_outside = {"poisson": y < 0, "gamma": y <= 0, "logistic": (y < 0) | (y > 1)}.get(self.kind)
        if is_outside is not None and is_outside.any():
            raise ValueError(
                f"the target {name!r} is outside the domain of the {self.kind} loss, which needs values "
                f"{_TARGET_DOMAINS[self.kind]}: data row {np.argmax(is_outside) + 1} is {y[is_outside][0]:g}"
            )
        return y

    def with_quantile_shifts(self, residuals: Array, max_variance: float, weights: Weights) -> "Family":
        """Tabulate how the residuals' quantile moves when normal noise, up to `max_variance`, is added to them.

        For noise of standard deviation σ, the quantile q solves mean_i Φ((q − residual_i) / σ) = level.
        """
        if self.kind != "quantile" or not max_variance > 0:
            return self
        max_deviation = math.sqrt(max_variance)
        deviations = max_deviation * np.linspace(0, 1, _N_SHIFTS) ** 2  # The grid is finest near 0.
        levels = (np.arange(_N_RESIDUAL_QUANTILES) + 0.5) / _N_RESIDUAL_QUANTILES
        # Evenly spaced quantiles stand in for the residuals. They are sorted, and have equal weights.
        residual_quantiles = weighted_quantiles(residuals, levels, weights)

        def excess_probability(quantile: float, deviation: float) -> float:
            return ndtr((quantile - residual_quantiles) / deviation).mean() - self.setting

        # At 40 standard deviations Φ is exactly 0 or 1 in floating point, so these bracket the root.
        low = residual_quantiles[0] - 40 * max_deviation
        high = residual_quantiles[-1] + 40 * max_deviation
        quantiles = [
            brentq(excess_probability, low, high, args=(deviation,), xtol=1e-12 * max_deviation, maxiter=500)
            for deviation in deviations[1:]
        ]
        # Under a penalty or ties, the residuals' own quantile need not be 0. So shifts are measured from the quantile
        # at the least positive noise, and a complete row has none.
        return replace(self, deviations=deviations, shifts=np.append(0.0, np.array(quantiles) - quantiles[0]))

    def predictions(self, scores: Array, variances: Array) -> Array:
        """Apply the inverse link to normal scores, from their means and variances given the observed values."""
        if self.kind in ("poisson", "gamma"):
            return np.exp(scores + variances / 2)  # This is the mean of a log-normal.
        if self.kind == "logistic":
            return expit(marginal_log_odds(scores, variances))
        shifts = np.interp(np.sqrt(variances), self.deviations, self.shifts)
        return self.location + self.scale * (scores + shifts)
