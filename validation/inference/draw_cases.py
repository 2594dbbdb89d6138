"""Tables on which multiple imputation is known to go wrong, each with its analysis and its true estimate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

Generator = np.random.Generator


@dataclass(frozen=True)
class ImputationCase:
    """A data-generating process with its analysis.

    `table` draws an incomplete sample, of `n` rows in the study. `fit` analyses one imputed data set, and `truth` has
    the true values of its leading coefficients. `options` are passed to `multiple_impute`.

    The fits take arrays, since statsmodels spends longer on a formula than the imputation takes.
    """

    table: Callable[[int, Generator], pd.DataFrame]
    n: int
    fit: Callable[[pd.DataFrame], object]
    truth: Sequence[float]
    options: Mapping[str, str] = field(default_factory=dict)


def with_intercept(*columns: pd.Series | np.ndarray) -> np.ndarray:
    """Stack the columns into a design matrix, with the intercept last."""
    return np.column_stack([*columns, np.ones(len(columns[0]))])


def _mask(values: np.ndarray, probability: float | np.ndarray, rng: Generator) -> np.ndarray:
    """Make each value missing with the given probability."""
    return np.where(rng.random(len(values)) < probability, np.nan, values)


def interaction(n: int, rng: Generator) -> pd.DataFrame:
    """Draw y = a + b + ab + noise, with both predictors MCAR."""
    a, b, noise = rng.normal(size=(3, n))
    return pd.DataFrame({"a": _mask(a, 0.3, rng), "b": _mask(b, 0.3, rng), "y": a + b + a * b + noise})


def logistic_interaction(n: int, rng: Generator) -> pd.DataFrame:
    """Draw a binary y with log odds a + b + ab. The predictor a is MAR given y, and b is MCAR."""
    a, b = rng.normal(size=(2, n))
    y = rng.random(n) < expit(a + b + a * b)
    return pd.DataFrame({"a": _mask(a, 0.2 + 0.2 * y, rng), "b": _mask(b, 0.3, rng), "y": y.astype(float)})


def nonlinear_response(n: int, rng: Generator) -> pd.DataFrame:
    """Draw y = x + x²/2 + u + noise, with y MAR given x."""
    x, u, noise = rng.normal(size=(3, n))
    return pd.DataFrame({"x": x, "u": u, "y": _mask(x + x**2 / 2 + u + noise, expit(1.5 * x - 0.7), rng)})


def square(n: int, rng: Generator) -> pd.DataFrame:
    """Draw y = x + x²/2 + noise, with x MAR given y."""
    x, noise = rng.normal(size=(2, n))
    y = x + x**2 / 2 + noise
    return pd.DataFrame({"x": _mask(x, expit(y / 2 - 1), rng), "y": y})


def logarithms(n: int, rng: Generator) -> pd.DataFrame:
    """Draw log y = log x + u/2 + noise, with x MCAR and y MAR given u."""
    u, own, noise = rng.normal(size=(3, n))
    x = np.exp(0.4 * u + 0.6 * own)
    y = np.exp(np.log(x) + u / 2 + noise / 2)
    return pd.DataFrame({"u": u, "x": _mask(x, 0.3, rng), "y": _mask(y, expit(u - 1), rng)})


def heteroscedastic(n: int, rng: Generator) -> pd.DataFrame:
    """Draw y = x + skewed noise whose spread grows with x, with y MAR given x."""
    x = rng.normal(size=n)
    y = x + np.exp(x / 2) * (rng.exponential(size=n) - 1)
    return pd.DataFrame({"x": x, "y": _mask(y, expit(x - 0.7), rng)})


def clusters(n: int, rng: Generator) -> pd.DataFrame:
    """Draw schools of ten rows whose intercepts are correlated with x. The slope within is 1/2, and y is MCAR."""
    school = np.arange(n) // 10
    shared_effect, response_effect = rng.normal(size=(2, n // 10))
    x = shared_effect[school] + rng.normal(size=n)
    y = x / 2 + (2 * shared_effect + response_effect)[school] + rng.normal(size=n)
    return pd.DataFrame({"school": school, "x": x, "y": _mask(y, 0.4, rng)})


def clusters_with_incomplete_predictor(n: int, rng: Generator) -> pd.DataFrame:
    """Draw `clusters`, with x MCAR as well."""
    table = clusters(n, rng)
    return table.assign(x=_mask(table["x"].to_numpy(), 0.3, rng))


def within_clusters(table: pd.DataFrame) -> object:
    """Fit the fixed-effects model by the within transformation, which avoids a dummy for each cluster."""
    x = table["x"].to_numpy().reshape(-1, 10)
    y = table["y"].to_numpy().reshape(-1, 10)
    x_within = x - x.mean(axis=1, keepdims=True)
    y_within = y - y.mean(axis=1, keepdims=True)
    model = sm.OLS(y_within.ravel(), x_within.ravel())
    n_clusters = len(x)
    model.df_resid = len(table) - n_clusters - 1
    return model.fit()


def strata(n: int, rng: Generator) -> pd.DataFrame:
    """Draw two strata with slopes 0 and 2 and sampling weights 9 and 1, with y MCAR."""
    x, noise = rng.normal(size=(2, n))
    second = np.arange(n) % 2 == 1
    return pd.DataFrame({"x": x, "w": np.where(second, 1.0, 9.0), "y": _mask(2 * x * second + noise, 0.4, rng)})


def weighted(table: pd.DataFrame) -> object:
    """Fit weighted least squares, with sandwich standard errors."""
    return sm.WLS(table["y"].to_numpy(), with_intercept(table["x"]), table["w"].to_numpy()).fit(cov_type="HC1")


def linear(n: int, rng: Generator) -> pd.DataFrame:
    """Draw y = a + b/2 + noise with correlated predictors. The predictor a is MAR given y, and b is MCAR."""
    a, b, noise = rng.normal(size=(3, n))
    b = b + a / 2
    y = a + 0.5 * b + noise
    return pd.DataFrame({"a": _mask(a, expit(y / 2 - 1), rng), "b": _mask(b, 0.3, rng), "y": y})


def _product(table: pd.DataFrame) -> np.ndarray:
    """Return the design matrix of ab, a, b and the intercept."""
    a, b = table["a"].to_numpy(), table["b"].to_numpy()
    return with_intercept(a * b, a, b)


def fit_product(table: pd.DataFrame) -> object:
    """Regress y on ab, a and b."""
    return sm.OLS(table["y"].to_numpy(), _product(table)).fit()


def _fit_logit(table: pd.DataFrame) -> object:
    return sm.Logit(table["y"].to_numpy(), _product(table)).fit(disp=False)


def _fit_square(table: pd.DataFrame) -> object:
    return sm.OLS(table["y"].to_numpy(), with_intercept(table["x"].to_numpy() ** 2, table["x"])).fit()


def _fit_logarithms(table: pd.DataFrame) -> object:
    return sm.OLS(np.log(table["y"].to_numpy()), with_intercept(np.log(table["x"].to_numpy()), table["u"])).fit()


def fit_line(table: pd.DataFrame, errors: str = "nonrobust") -> object:
    """Regress the last column on the others. `errors` is statsmodels' `cov_type`."""
    values = table.to_numpy()
    return sm.OLS(values[:, -1], with_intercept(*values.T[:-1])).fit(cov_type=errors)


_sandwich = partial(fit_line, errors="HC1")
_PRODUCT = {"model": "y ~ a * b"}
CASES = {
    "interaction": ImputationCase(interaction, 500, fit_product, [1.0], _PRODUCT),
    "curve": ImputationCase(nonlinear_response, 500, _sandwich, [1.0]),
    "clusters": ImputationCase(clusters, 3000, within_clusters, [0.5], {"groups": "school"}),
    "strata": ImputationCase(strata, 1000, weighted, [0.2], {"weights": "w"}),
    "linear": ImputationCase(linear, 300, fit_line, [1.0]),
    "interaction without model=": ImputationCase(interaction, 500, fit_product, [1.0]),
    "logistic interaction": ImputationCase(logistic_interaction, 1000, _fit_logit, [1.0], _PRODUCT),
    "square of a gappy column": ImputationCase(square, 500, _fit_square, [0.5], {"model": "y ~ x + I(x ** 2)"}),
    "logarithms": ImputationCase(logarithms, 500, _fit_logarithms, [1.0], {"model": "np.log(y) ~ np.log(x) + u"}),
    "uneven skewed noise": ImputationCase(heteroscedastic, 500, _sandwich, [1.0]),
    "clusters with gaps in x": ImputationCase(
        clusters_with_incomplete_predictor, 1000, within_clusters, [0.5], {"groups": "school"}
    ),
}


def survey(frame: pd.DataFrame) -> ImputationCase:
    """Take the complete adults of NHANES as the population. Every other column is MAR given age."""
    names = ["Age", "Gender", "Race1", "Diabetes", "BMI", "Poverty", "DirectChol", "BPSysAve"]
    if "Age" in frame:  # The synthetic stand-in has other columns, and its first serves as age.
        frame = frame.loc[frame["Age"] >= 20, names]
    population = frame.dropna()
    categorical = population.select_dtypes(exclude="number")
    dummy_levels = {name: sorted(set(column))[1:] for name, column in categorical.items()}

    def table(n: int, rng: Generator) -> pd.DataFrame:
        rows = population.iloc[rng.integers(len(population), size=n)].reset_index(drop=True)
        age = rows.iloc[:, [0]].to_numpy()
        missing = rng.random(rows.shape) < expit((age - age.mean()) / age.std() - 1.3)
        missing[:, 0] = False
        return rows.mask(missing)

    def fit(rows: pd.DataFrame) -> object:
        columns = []
        for name, column in rows.items():
            values = column.to_numpy()
            if name in dummy_levels:
                columns.extend(values == level for level in dummy_levels[name])
            else:
                columns.append(values)
        y = columns.pop()
        return sm.OLS(y, with_intercept(*columns)).fit(cov_type="HC1")

    true_slopes = fit(population).params[:-1].tolist()
    return ImputationCase(table, 500, fit, true_slopes)
