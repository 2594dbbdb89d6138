"""Anyone's regressor in a study. It is judged by its predictions, which no choice of internal units can change."""

from typing import NamedTuple, Protocol

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx.estimators.base import RobustEstimator
from rifle_cvx.simulation.designs import Design, shortest_slopes

_PROBE_ROWS, _TEST_ROWS = 2000, 100_000


class Regressor(Protocol):
    def fit(self, X: Array, y: Array, /) -> object: ...

    def predict(self, X: Array, /) -> Array: ...


class Line(NamedTuple):
    slopes: Array
    intercept: float


def last_step(estimator: Regressor) -> Regressor:
    return last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def as_last_step_sees(model: Regressor, X: Array) -> Array:
    if not isinstance(model, Pipeline):
        return X
    return as_last_step_sees(model[-1], model[:-1].transform(X.copy()) if len(model) > 1 else X)


def usable_rows(estimator: Regressor, table: Array) -> tuple[Array, Array]:
    """Copies of X and y, which the estimator may overwrite. Only this package's can use a row without a target."""
    rows = table if isinstance(last_step(estimator), RobustEstimator) else table[~np.isnan(table[:, -1])]
    return rows[:, :-1].copy(), rows[:, -1].copy()


def fitted(estimator: Regressor, table: Array, seed: int, **settings: float) -> Regressor:
    """A fitted copy, with `settings` on its last step, and `seed` wherever its random_state is None."""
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


def line_of(model: Regressor, design: Design) -> Line | None:
    """The line that the predictions for complete rows lie on, or None if they lie on none."""
    if not hasattr(model, "predict"):
        slopes = np.ravel(getattr(model, "coef_", []))
        if len(slopes) != len(design.mean) - 1:
            raise TypeError(f"a {type(model).__name__} needs a predict method, or one coef_ for each feature")
        return Line(slopes, float(getattr(model, "intercept_", 0.0)))
    X = design(max(_PROBE_ROWS, 5 * len(design.mean)), private_stream(0, "probe"))[:, :-1]
    predictions = _predictions(model, X)
    slopes = shortest_slopes(np.cov(X, predictions, rowvar=False))
    rest = predictions - X @ slopes
    # Loose enough for a model that computes in single precision.
    is_linear = rest.std() <= 1e-4 * predictions.std() + 1e-6 * np.abs(predictions).max()
    return Line(slopes, float(rest.mean())) if is_linear else None


def error_moments(model: Regressor, design: Design) -> tuple[float, float]:
    """The mean and variance of the error on new complete rows: exact for a line, and otherwise simulated."""
    if (line := line_of(model, design)) is not None:
        residual = np.append(-line.slopes, 1.0)
        return float(residual @ design.mean - line.intercept), float(residual @ design.covariance @ residual)
    rows = design(_TEST_ROWS, private_stream(0, "test rows"))
    errors = rows[:, -1] - _predictions(model, rows[:, :-1])
    return float(errors.mean()), float(errors.var())


def _predictions(model: Regressor, X: Array) -> Array:
    found = np.ravel(np.asarray(model.predict(X.copy()), dtype=np.float64))
    if len(found) != len(X) or not np.isfinite(found).all():
        raise ValueError(f"a {type(model).__name__} must predict one finite number for each complete row")
    return found
