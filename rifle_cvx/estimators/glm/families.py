"""What each built-in loss asks of the target, and how its score becomes a prediction."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from rifle_cvx._utils.checks import Array, check_shapes, refuse_infinite
from rifle_cvx._utils.weights import Weights, weighted_quantiles
from rifle_cvx.estimators.classification.odds import tempered
from rifle_cvx.preprocessing.column_types import column_as_floats

# The usual setting and its upper limit. Huber's keeps 95% of the efficiency of least squares under normal noise.
_SETTINGS = {"huber": (1.345, math.inf), "quantile": (0.5, 1.0)}
_DOMAINS = {"poisson": "at least 0", "gamma": "above 0", "logistic": "from 0 to 1"}
NAMES = (*_DOMAINS, "huber", "huber:THRESHOLD", "quantile:LEVEL")
_SHIFTS = 33


@dataclass(frozen=True, eq=False)
class Family:
    """A kind of loss: one of the built-in ones, or "declared". The loss sees (y − `location`) / `scale`.

    Where gaps leave a score with one of the `deviations`, a quantile lies further out by one of the `shifts`.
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
    def named(cls, name: object) -> "Family":
        kind, colon, text = str(name).partition(":")
        if not isinstance(name, str) or not (name in _DOMAINS or kind in _SETTINGS):
            raise ValueError(f"loss must come from Loss.of_score, or be one of {', '.join(NAMES)}; got {name!r}")
        if kind in _DOMAINS:
            return cls(kind, name)
        usual, most = _SETTINGS[kind]
        setting = float(pd.to_numeric(text, errors="coerce")) if colon else usual
        if not 0 < setting < most:
            raise ValueError(f"the number after '{kind}:' must lie between 0 and {most:g}; got {text!r}")
        return cls(kind, name, setting)

    @property
    def is_of_residual(self) -> bool:
        return self.kind in _SETTINGS

    @property
    def linear_beyond(self) -> float:
        """The size of residual beyond which a loss of the residual is linear."""
        return self.setting if self.kind == "huber" and self.setting else 0.0

    @property
    def score_words(self) -> str:
        words = {"poisson": "the log of the mean", "gamma": "the log of the mean", "logistic": "the log-odds"}
        return words.get(self.kind, "the quantile" if self.kind == "quantile" else "the score")

    def with_labels(self, target: pd.Series, notes: list[str]) -> "Family":
        """Of two words, the logistic loss takes the later for 1."""
        labels = target.dropna().unique()
        if self.kind != "logistic" or len(labels) != 2 or not all(isinstance(each, str) for each in labels):
            return self
        notes.append(f"The model gives the probability that {target.name!r} is {max(labels)!r}.")
        return replace(self, labels=tuple(sorted(labels)))

    def numbers(self, target: pd.Series) -> Array:
        """The target as numbers in the loss's domain."""
        name = str(target.name)
        if self.labels:
            target = target.astype(object).map(
                lambda each: self.labels.index(each) if each in self.labels else each, "ignore"
            )
        y = column_as_floats(name, target)
        refuse_infinite(y[:, None], [name])
        outside = {"poisson": y < 0, "gamma": y <= 0, "logistic": (y < 0) | (y > 1)}.get(self.kind)
        if outside is not None and outside.any():
            raise ValueError(
                f"the target {name!r} is outside the domain of the {self.kind} loss, which needs values "
                f"{_DOMAINS[self.kind]}: data row {np.argmax(outside) + 1} is {y[outside][0]:g}"
            )
        return y

    def with_shifts(self, residuals: Array, variance: float, weights: Weights) -> "Family":
        """Find how a quantile of the residuals moves when normal noise, up to this `variance`, is added to them."""
        if self.kind != "quantile" or not variance > 0:
            return self
        widest = math.sqrt(variance)
        deviations = widest * np.linspace(0, 1, _SHIFTS) ** 2
        residuals = weighted_quantiles(residuals, (np.arange(2000) + 0.5) / 2000, weights)

        def excess(shift: float, deviation: float) -> float:
            return ndtr((shift - residuals) / deviation).mean() - self.setting

        ends = residuals[0] - 40 * widest, residuals[-1] + 40 * widest
        shifts = [brentq(excess, *ends, args=(each,), xtol=1e-12 * widest, maxiter=500) for each in deviations[1:]]
        # Measured from the least noise, so that a penalised or tied fit still has no shift without gaps.
        return replace(self, deviations=deviations, shifts=np.append(0.0, np.array(shifts) - shifts[0]))

    def predictions(self, scores: Array, variances: Array) -> Array:
        """From each row's expected score, and the variance that its gaps leave in it."""
        if self.kind in ("poisson", "gamma"):
            return np.exp(scores + variances / 2)
        if self.kind == "logistic":
            return expit(tempered(scores, variances))
        return self.location + self.scale * (scores + np.interp(np.sqrt(variances), self.deviations, self.shifts))
