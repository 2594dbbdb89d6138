"""Fitting and scoring any regressor in a study.

A regressor is judged by its predictions, which no choice of internal units can change.
"""

from typing import NamedTuple, Protocol

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx.estimators.base import RobustEstimator
from rifle_cvx.simulation.designs import Design, minimum_norm_slopes

# Linearity is tested on at least this many rows, which trades the chance of missing a rare departure against time.
_PROBE_ROWS = 2000
# A nonlinear model's error is simulated on this many rows, which trades Monte Carlo error against time.
_TEST_ROWS = 100_000


class Regressor(Protocol):
    """What a study needs of an estimator."""

    def fit(self, X: Array, y: Array, /) -> object:
        """Fit to features that may have missing values."""

    def predict(self, X: Array, /) -> Array:
        """Predict the target of complete rows."""


class LinearPredictor(NamedTuple):
    """The function x ↦ slopes'x + intercept."""

    slopes: Array
    intercept: float


def last_step(estimator: Regressor) -> Regressor:
    """Return the final estimator of a pipeline, which may be nested, or else the estimator itself."""
    return last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def last_step_input(model: Regressor, X: Array) -> Array:
    """Pass X through all but the final estimator of a fitted pipeline."""
    if not isinstance(model, Pipeline):
        return X
    if len(model) > 1:
        X = model[:-1].transform(X.copy())
    return last_step_input(model[-1], X)


def usable_rows(estimator: Regressor, table: Array) -> tuple[Array, Array]:
    """Return copies of X and y, which an estimator may overwrite. Only ours get the rows without a target."""
    rows = table if isinstance(last_step(estimator), RobustEstimator) else table[~np.isnan(table[:, -1])]
    return rows[:, :-1].copy(), rows[:, -1].copy()


def fit_copy(estimator: Regressor, table: Array, seed: int, **settings: float) -> Regressor:
    """Fit a copy, with `settings` on its last step, and `seed` wherever its random_state is None."""
    if not hasattr(estimator, "fit"):
        raise TypeError(f"an estimator must have fit and predict; got {estimator!r}")
    model = clone(estimator, safe=False)
    if hasattr(model, "get_params") and hasattr(model, "set_params"):
        unseeded = [
            name for name, value in model.get_params().items() if name.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
    for name, value in settings.items():
        setattr(last_step(model), name, value)
    model.fit(*usable_rows(model, table))
    return model


def linear_predictor_of(model: Regressor, design: Design) -> LinearPredictor | None:
    """Recover a model's slopes from its predictions for complete rows. Return None if it is not linear."""
    if not hasattr(model, "predict"):
        slopes = np.ravel(getattr(model, "coef_", []))
        if len(slopes) != len(design.mean) - 1:
            raise TypeError(f"a {type(model).__name__} needs a predict method, or one coef_ for each feature")
        return LinearPredictor(slopes, float(getattr(model, "intercept_", 0.0)))
    X = design(max(_PROBE_ROWS, 5 * len(design.mean)), private_stream(0, "probe"))[:, :-1]
    predictions = _predictions(model, X)
    slopes = minimum_norm_slopes(np.cov(X, predictions, rowvar=False))
    residuals = predictions - X @ slopes
    # Loose enough for a model that computes in single precision.
    is_linear = residuals.std() <= 1e-4 * predictions.std() + 1e-6 * np.abs(predictions).max()
    return LinearPredictor(slopes, float(residuals.mean())) if is_linear else None


def error_moments(model: Regressor, design: Design) -> tuple[float, float]:
    """Return the mean and variance of the error on new complete rows: exact if linear, otherwise simulated."""
    line = linear_predictor_of(model, design)
    if line is not None:
        # The error is v'z − intercept, for a row z = (x, y).
        v = np.append(-line.slopes, 1.0)
        return float(v @ design.mean - line.intercept), float(v @ design.covariance @ v)
    rows = design(_TEST_ROWS, private_stream(0, "test rows"))
    errors = rows[:, -1] - _predictions(model, rows[:, :-1])
    return float(errors.mean()), float(errors.var())


def _predictions(model: Regressor, X: Array) -> Array:
    predictions = np.ravel(np.asarray(model.predict(X.copy()), dtype=np.float64))
    if len(predictions) != len(X) or not np.isfinite(predictions).all():
        raise ValueError(f"a {type(model).__name__} must predict one finite number for each complete row")
    return predictions
