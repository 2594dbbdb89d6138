"""Synthetic populations. A design maps (rows, generator) to a complete table whose last column is the target."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, check_count, check_number, check_shapes, finite_array
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx.preprocessing.frames import TableLike, as_pandas, numeric_table

_SIMULATED_CELLS = 20_000_000


Sampler = Callable[[int, np.random.Generator], TableLike]


@dataclass(frozen=True, eq=False)
class Design:
    """A way to draw rows, with their true mean and covariance."""

    sample: Sampler
    mean: Array
    covariance: Array
    # How many rows the moments were measured on. Their own error must not be taken for a method's bias.
    _measured_rows: float = field(default=np.inf, repr=False)

    def __post_init__(self) -> None:
        for name in ("mean", "covariance"):
            object.__setattr__(self, name, finite_array(f"the design's {name}", getattr(self, name)))
        check_shapes(self, mean=(self.mean.size,), covariance=(self.mean.size,) * 2)

    @classmethod
    def of(cls, sample: "Design | Sampler") -> "Design":
        """A design for any function of (rows, generator). Its moments are measured on 20 million cells."""
        if isinstance(sample, Design):
            return sample
        if not callable(sample):
            raise TypeError(f"a design must be a function of (rows, generator); got a {type(sample).__name__}")
        rng = private_stream(0, "design moments")
        n = _SIMULATED_CELLS // _drawn(sample, 10, rng).shape[1]
        try:
            table = _drawn(sample, n, rng)
        except ValueError as error:
            advice = "draw with replacement, or give the moments as Design(sample, mean, covariance)"
            raise ValueError(f"the design's moments are measured on {n:,} rows; {advice}: {error}") from error
        return cls(sample, table.mean(axis=0), np.cov(table, rowvar=False), len(table))

    def __call__(self, n: int, rng: Seed = 0) -> Array:
        return np.array(as_pandas(self.sample(n, private_stream(rng, "design rows"))), dtype=np.float64)

    @property
    def second(self) -> Array:
        return self.covariance + np.outer(self.mean, self.mean)

    @property
    def coefficients(self) -> Array:
        """The least-squares slopes; the shortest, where the columns are collinear."""
        return shortest_slopes(self.covariance)

    def risk(self, coef: Array, intercept: float) -> float:
        """The mean squared error of a linear model."""
        residual = np.append(-coef, 1.0)
        return float(residual @ self.covariance @ residual + (residual @ self.mean - intercept) ** 2)


def shortest_slopes(covariance: Array) -> Array:
    """Least squares of the last column on the others. Collinearity is judged on correlations, so units play no part."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))[:-1]
    values, vectors = np.linalg.eigh(covariance[:-1, :-1] / np.outer(scale, scale))
    kept, directions = values > 1e-12 * values[-1], vectors / scale[:, None]
    slopes = directions[:, kept] @ (covariance[-1, :-1] @ directions[:, kept] / values[kept])
    free = np.linalg.qr(directions[:, ~kept])[0]
    return slopes - free @ (slopes @ free)


def _drawn(sample: Sampler, n: int, rng: np.random.Generator) -> Array:
    table = numeric_table("the design's table", sample(n, rng))[0]
    if table.shape[1] < 2 or np.isnan(table).any():
        raise ValueError("a design must return a table without gaps, of at least two columns, the target last")
    return table


def normal_design(d: int = 6, *, correlation: float = 0.5, df: float | None = None) -> Design:
    """`d` columns, the target among them, of variance 1 and with correlation^|i − j| between i and j.

    `df` makes them a multivariate t, whose tails are heavy.
    """
    if not -1 < correlation < 1 or (df is not None and check_number("df", df) <= 2):
        raise ValueError("correlation must lie between −1 and 1, and df must be above 2")
    places = np.arange(check_count("d", d, least=2))
    covariance = float(correlation) ** np.abs(places[:, None] - places)
    return Design(partial(_elliptical, np.zeros(d), np.linalg.cholesky(covariance), df), np.zeros(d), covariance)


def paper_design(features: int = 50, *, rank: int = 20, noise: float = 0.01, random_state: Seed = 0) -> Design:
    """The paper's: means in (−100, 100), covariance SS' with S in (−1, 1), and a linear target.

    The target has variance 1 before its noise, so the least NRMSE is about `noise`.
    """
    rng = private_stream(random_state, "paper design")
    mean, loadings = rng.uniform(-100, 100, features), rng.uniform(-1, 1, (features, rank))
    slopes = rng.normal(size=features)
    slopes /= np.linalg.norm(slopes @ loadings)
    root = np.block([[loadings, np.zeros((features, 1))], [slopes @ loadings, noise]])
    mean = np.append(mean, slopes @ mean)
    return Design(partial(_elliptical, mean, root, None), mean, root @ root.T)


def quadratic_design() -> Design:
    """The paper's example for QRIFLE, on five independent standard normal columns."""
    slopes, covariance = np.array([-5.0, 0, -2, 7, 0]), np.eye(6)
    covariance[5, :5] = covariance[:5, 5] = slopes
    covariance[5, 5] = slopes @ slopes + 2 * (1 + 3**2 + 6**2) + 0.9**2 + 9**2 + 3.2**2 + 1.7**2
    return Design(_quadratic, np.append(np.zeros(5), 1 + 3 - 6 + 4.6), covariance)


def nrmse(truth: ArrayLike, predictions: ArrayLike) -> float:
    """The root mean squared error over the truth's standard deviation: 1 for predicting its mean."""
    actual, guessed = finite_array("truth", truth), finite_array("predictions", predictions)
    if actual.shape != guessed.shape or not actual.std() > 0:
        raise ValueError(f"truth must vary, and match the predictions' shape; got {actual.shape} and {guessed.shape}")
    return float(np.sqrt(np.mean((actual - guessed) ** 2)) / actual.std())


def _elliptical(mean: Array, root: Array, df: float | None, n: int, rng: np.random.Generator) -> Array:
    rows = rng.standard_normal((n, root.shape[1])) @ root.T
    return mean + (rows if df is None else rows * np.sqrt((df - 2) / rng.chisquare(df, (n, 1))))


def _quadratic(n: int, rng: np.random.Generator) -> Array:
    a, b, c, d, e = rng.standard_normal((5, n))
    curved = a**2 + 3 * c**2 - 6 * e**2 - 0.9 * a * d + 9 * b * c + 3.2 * d * e - 1.7 * b * e
    return np.column_stack([a, b, c, d, e, curved - 5 * a - 2 * c + 7 * d + 4.6])
