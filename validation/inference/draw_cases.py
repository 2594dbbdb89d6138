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
class Case:
    """`fit` analyses a filled table, and `truth` has its first estimates. `options` are for `multiple_impute`.

    The fits take arrays, since statsmodels spends longer on a formula than we do on the draws.
    """

    table: Callable[[int, Generator], pd.DataFrame]
    n: int
    fit: Callable[[pd.DataFrame], object]
    truth: Sequence[float]
    options: Mapping[str, str] = field(default_factory=dict)


def with_intercept(*columns: pd.Series | np.ndarray) -> np.ndarray:
    return np.column_stack([*columns, np.ones(len(columns[0]))])


def _hidden(values: np.ndarray, chance: float | np.ndarray, rng: Generator) -> np.ndarray:
    return np.where(rng.random(len(values)) < chance, np.nan, values)


def interaction(n: int, rng: Generator) -> pd.DataFrame:
    a, b, noise = rng.normal(size=(3, n))
    return pd.DataFrame({"a": _hidden(a, 0.3, rng), "b": _hidden(b, 0.3, rng), "y": a + b + a * b + noise})


def logistic_interaction(n: int, rng: Generator) -> pd.DataFrame:
    a, b = rng.normal(size=(2, n))
    y = rng.random(n) < expit(a + b + a * b)
    return pd.DataFrame({"a": _hidden(a, 0.2 + 0.2 * y, rng), "b": _hidden(b, 0.3, rng), "y": y.astype(float)})


def curve(n: int, rng: Generator) -> pd.DataFrame:
    x, u, noise = rng.normal(size=(3, n))
    return pd.DataFrame({"x": x, "u": u, "y": _hidden(x + x**2 / 2 + u + noise, expit(1.5 * x - 0.7), rng)})


def square(n: int, rng: Generator) -> pd.DataFrame:
    x, noise = rng.normal(size=(2, n))
    y = x + x**2 / 2 + noise
    return pd.DataFrame({"x": _hidden(x, expit(y / 2 - 1), rng), "y": y})


def logarithms(n: int, rng: Generator) -> pd.DataFrame:
    u, own, noise = rng.normal(size=(3, n))
    x = np.exp(0.4 * u + 0.6 * own)
    y = np.exp(np.log(x) + u / 2 + noise / 2)
    return pd.DataFrame({"u": u, "x": _hidden(x, 0.3, rng), "y": _hidden(y, expit(u - 1), rng)})


def uneven_noise(n: int, rng: Generator) -> pd.DataFrame:
    x = rng.normal(size=n)
    y = x + np.exp(x / 2) * (rng.exponential(size=n) - 1)
    return pd.DataFrame({"x": x, "y": _hidden(y, expit(x - 0.7), rng)})


def clusters(n: int, rng: Generator) -> pd.DataFrame:
    school, level = np.arange(n) // 10, rng.normal(size=(2, n // 10))
    x = level[0, school] + rng.normal(size=n)
    y = x / 2 + (2 * level[0] + level[1])[school] + rng.normal(size=n)
    return pd.DataFrame({"school": school, "x": x, "y": _hidden(y, 0.4, rng)})


def clusters_with_gappy_predictor(n: int, rng: Generator) -> pd.DataFrame:
    table = clusters(n, rng)
    return table.assign(x=_hidden(table["x"].to_numpy(), 0.3, rng))


def within_clusters(table: pd.DataFrame) -> object:
    """The fit with a dummy for each cluster, without building the dummies."""
    x, y = (table[name].to_numpy().reshape(-1, 10) for name in "xy")
    model = sm.OLS(*((each - each.mean(axis=1, keepdims=True)).ravel() for each in (y, x)))
    model.df_resid = len(table) - len(x) - 1
    return model.fit()


def strata(n: int, rng: Generator) -> pd.DataFrame:
    (x, noise), second = rng.normal(size=(2, n)), np.arange(n) % 2 == 1
    return pd.DataFrame({"x": x, "w": np.where(second, 1.0, 9.0), "y": _hidden(2 * x * second + noise, 0.4, rng)})


def weighted(table: pd.DataFrame) -> object:
    return sm.WLS(table["y"].to_numpy(), with_intercept(table["x"]), table["w"].to_numpy()).fit(cov_type="HC1")


def linear(n: int, rng: Generator) -> pd.DataFrame:
    a, b, noise = rng.normal(size=(3, n))
    y = a + 0.5 * (b := b + a / 2) + noise
    return pd.DataFrame({"a": _hidden(a, expit(y / 2 - 1), rng), "b": _hidden(b, 0.3, rng), "y": y})


def _product(table: pd.DataFrame) -> np.ndarray:
    a, b = table["a"].to_numpy(), table["b"].to_numpy()
    return with_intercept(a * b, a, b)


def fit_product(table: pd.DataFrame) -> object:
    return sm.OLS(table["y"].to_numpy(), _product(table)).fit()


def _fit_logit(table: pd.DataFrame) -> object:
    return sm.Logit(table["y"].to_numpy(), _product(table)).fit(disp=False)


def _fit_square(table: pd.DataFrame) -> object:
    return sm.OLS(table["y"].to_numpy(), with_intercept(table["x"].to_numpy() ** 2, table["x"])).fit()


def _fit_logarithms(table: pd.DataFrame) -> object:
    return sm.OLS(np.log(table["y"].to_numpy()), with_intercept(np.log(table["x"].to_numpy()), table["u"])).fit()


def fit_line(table: pd.DataFrame, errors: str = "nonrobust") -> object:
    """The last column on the others."""
    values = table.to_numpy()
    return sm.OLS(values[:, -1], with_intercept(*values.T[:-1])).fit(cov_type=errors)


_sandwich, _PRODUCT = partial(fit_line, errors="HC1"), {"model": "y ~ a * b"}
CASES = {
    "interaction": Case(interaction, 500, fit_product, [1.0], _PRODUCT),
    "curve": Case(curve, 500, _sandwich, [1.0]),
    "clusters": Case(clusters, 3000, within_clusters, [0.5], {"groups": "school"}),
    "strata": Case(strata, 1000, weighted, [0.2], {"weights": "w"}),
    "linear": Case(linear, 300, fit_line, [1.0]),
    "interaction without model=": Case(interaction, 500, fit_product, [1.0]),
    "logistic interaction": Case(logistic_interaction, 1000, _fit_logit, [1.0], _PRODUCT),
    "square of a gappy column": Case(square, 500, _fit_square, [0.5], {"model": "y ~ x + I(x ** 2)"}),
    "logarithms": Case(logarithms, 500, _fit_logarithms, [1.0], {"model": "np.log(y) ~ np.log(x) + u"}),
    "uneven skewed noise": Case(uneven_noise, 500, _sandwich, [1.0]),
    "clusters with gaps in x": Case(clusters_with_gappy_predictor, 1000, within_clusters, [0.5], {"groups": "school"}),
}


def survey(frame: pd.DataFrame) -> Case:
    """Complete adults of NHANES as the population. Age decides how often each other column is missing."""
    names = ["Age", "Gender", "Race1", "Diabetes", "BMI", "Poverty", "DirectChol", "BPSysAve"]
    population = (frame.loc[frame["Age"] >= 20, names] if "Age" in frame else frame).dropna()
    levels = {name: sorted(set(cells))[1:] for name, cells in population.select_dtypes(exclude="number").items()}

    def table(n: int, rng: Generator) -> pd.DataFrame:
        rows = population.iloc[rng.integers(len(population), size=n)].reset_index(drop=True)
        age = rows.iloc[:, [0]].to_numpy()
        hidden = rng.random(rows.shape) < expit((age - age.mean()) / age.std() - 1.3)
        return rows.mask(hidden & (np.arange(rows.shape[1]) > 0))

    def fit(rows: pd.DataFrame) -> object:
        cells = {name: each.to_numpy() for name, each in rows.items()}
        *columns, y = [
            each
            for name, own in cells.items()
            for each in ([own == k for k in levels[name]] if name in levels else [own])
        ]
        return sm.OLS(y, with_intercept(*columns)).fit(cov_type="HC1")

    return Case(table, 500, fit, fit(population).params[:-1].tolist())
