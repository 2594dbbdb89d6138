"""Synthetic populations. A design maps (rows, generator) to a complete table whose last column is the target."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, check_count, check_number, check_shapes, finite_array
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx.preprocessing.frames import TableLike, as_pandas, numeric_table

# Unknown moments are measured on this many cells, which trades their Monte Carlo error against memory.
_SIMULATED_CELLS = 20_000_000


Sampler = Callable[[int, np.random.Generator], TableLike]


@dataclass(frozen=True, eq=False)
class Design:
    """A population: a way to draw rows, with their true mean and covariance.

    Calling it as `design(n, rng)` draws n rows.

    Attributes
    ----------
    sample : callable
        A function (rows, generator) → complete table, with the target last.
    mean : ndarray of shape (d,)
        The true mean.
    covariance : ndarray of shape (d, d)
        The true covariance.
    _measured_rows : float
        Set by `Design.of` when it measures the moments. It is infinite if they are exact.
    """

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
        """Make a design from any sampling function, by measuring its moments on 20 million cells.

        Parameters
        ----------
        sample : Design or callable
            A function (rows, generator) → complete table. A design is returned as it is.

        Returns
        -------
        Design
            The function, with its measured mean and covariance.
        """
        if isinstance(sample, Design):
            return sample
        if not callable(sample):
            raise TypeError(f"a design must be a function of (rows, generator); got a {type(sample).__name__}")
        rng = private_stream(0, "design moments")
        # A first draw of ten rows only finds the number of columns.
        n = _SIMULATED_CELLS // _checked_draw(sample, 10, rng).shape[1]
        try:
            table = _checked_draw(sample, n, rng)
        except ValueError as error:
            advice = "draw with replacement, or give the moments as Design(sample, mean, covariance)"
            raise ValueError(f"the design's moments are measured on {n:,} rows; {advice}: {error}") from error
        return cls(sample, table.mean(axis=0), np.cov(table, rowvar=False), len(table))

    def __call__(self, n: int, rng: Seed = 0) -> Array:
        """Draw n rows, as an array of floats."""
        return np.array(as_pandas(self.sample(n, private_stream(rng, "design rows"))), dtype=np.float64)

    @property
    def second(self) -> Array:
        """The true second moments, E[zz']."""
        return self.covariance + np.outer(self.mean, self.mean)

    @property
    def coefficients(self) -> Array:
        """The true least-squares slopes, of minimum norm where the columns are collinear."""
        return minimum_norm_slopes(self.covariance)

    def risk(self, coef: Array, intercept: float) -> float:
        """Compute the exact mean squared error of a linear model.

        Parameters
        ----------
        coef : ndarray of shape (d - 1,)
            The model's slopes.
        intercept : float
            The model's intercept.

        Returns
        -------
        float
            The mean squared error over the population.
        """
        # The error is v'z − intercept, for a row z = (x, y).
        v = np.append(-coef, 1.0)
        return float(v @ self.covariance @ v + (v @ self.mean - intercept) ** 2)


def minimum_norm_slopes(covariance: Array) -> Array:
    """Return the minimum-norm least-squares slopes of the last column on the others.

    Collinearity is judged on the correlations, so that the columns' units play no part.
    """
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))[:-1]
    eigenvalues, eigenvectors = np.linalg.eigh(covariance[:-1, :-1] / np.outer(scale, scale))
    # Smaller eigenvalues are rounding error.
    kept = eigenvalues > 1e-12 * eigenvalues[-1]
    directions = eigenvectors / scale[:, None]
    slopes = directions[:, kept] @ (covariance[-1, :-1] @ directions[:, kept] / eigenvalues[kept])
    # Projecting out the null space makes the norm least in the columns' own units.
    null_space = np.linalg.qr(directions[:, ~kept])[0]
    return slopes - null_space @ (slopes @ null_space)


def _checked_draw(sample: Sampler, n: int, rng: np.random.Generator) -> Array:
    table = numeric_table("the design's table", sample(n, rng))[0]
    if table.shape[1] < 2 or np.isnan(table).any():
        raise ValueError(
            "a design must return a table without missing values, of at least two columns, the target last"
        )
    return table


def normal_design(d: int = 6, *, correlation: float = 0.5, df: float | None = None) -> Design:
    """Make a normal or multivariate t population, with unit variances and AR(1) correlations.

    Parameters
    ----------
    d : int, default 6
        The number of columns, the target among them.
    correlation : float, default 0.5
        Columns i and j have the correlation correlation^|i − j|.
    df : float, optional
        The degrees of freedom, above 2, of a multivariate t, whose tails are heavy.

    Returns
    -------
    Design
        The population.

    Examples
    --------
    >>> from rifle_cvx import diagnostics as dx
    >>> dx.normal_design(3).covariance[0].tolist()
    [1.0, 0.5, 0.25]
    """
    if not -1 < correlation < 1 or (df is not None and check_number("df", df) <= 2):
        raise ValueError("correlation must lie between −1 and 1, and df must be above 2")
    positions = np.arange(check_count("d", d, least=2))
    covariance = float(correlation) ** np.abs(positions[:, None] - positions)
    return Design(partial(_elliptical, np.zeros(d), np.linalg.cholesky(covariance), df), np.zeros(d), covariance)


def paper_design(features: int = 50, *, rank: int = 20, noise: float = 0.01, random_state: Seed = 0) -> Design:
    """Make the paper's population: means in (−100, 100), covariance SS' with S in (−1, 1), and a linear target.

    Parameters
    ----------
    features : int, default 50
        The number of features.
    rank : int, default 20
        The number of columns of S.
    noise : float, default 0.01
        The standard deviation of the target's noise. The rest of the target has variance 1, so this is about the
        least NRMSE.
    random_state : int, Generator or None, default 0
        The seed of the means, of S and of the slopes.

    Returns
    -------
    Design
        The population.
    """
    rng = private_stream(random_state, "paper design")
    mean = rng.uniform(-100, 100, features)
    loadings = rng.uniform(-1, 1, (features, rank))
    slopes = rng.normal(size=features)
    slopes /= np.linalg.norm(slopes @ loadings)
    root = np.block([[loadings, np.zeros((features, 1))], [slopes @ loadings, noise]])
    mean = np.append(mean, slopes @ mean)
    return Design(partial(_elliptical, mean, root, None), mean, root @ root.T)


def quadratic_design() -> Design:
    """Make the paper's example for QRIFLE: a quadratic function of five independent standard normals.

    Returns
    -------
    Design
        The population.
    """
    # The moments follow from the coefficients in `_quadratic`. A square has variance 2, and a product variance 1.
    slopes = np.array([-5.0, 0, -2, 7, 0])
    covariance = np.eye(6)
    covariance[5, :5] = covariance[:5, 5] = slopes
    covariance[5, 5] = slopes @ slopes + 2 * (1 + 3**2 + 6**2) + 0.9**2 + 9**2 + 3.2**2 + 1.7**2
    return Design(_quadratic, np.append(np.zeros(5), 1 + 3 - 6 + 4.6), covariance)


def nrmse(truth: ArrayLike, predictions: ArrayLike) -> float:
    """Compute the root mean squared error, divided by the standard deviation of the truth.

    Parameters
    ----------
    truth : array_like
        The true values.
    predictions : array_like
        The predictions, in the same shape.

    Returns
    -------
    float
        The normalised error, which is 1 for predicting the mean.

    Examples
    --------
    >>> from rifle_cvx import diagnostics as dx
    >>> dx.nrmse([1.0, 3.0], [2.0, 2.0])
    1.0
    """
    actual = finite_array("truth", truth)
    predicted = finite_array("predictions", predictions)
    if actual.shape != predicted.shape or not actual.std() > 0:
        raise ValueError(f"truth must vary, and match the predictions' shape; got {actual.shape} and {predicted.shape}")
    return float(np.sqrt(np.mean((actual - predicted) ** 2)) / actual.std())


def _elliptical(mean: Array, root: Array, df: float | None, n: int, rng: np.random.Generator) -> Array:
    """Draw normal rows, or multivariate t rows if `df` is given, whose covariance is root·root'."""
    rows = rng.standard_normal((n, root.shape[1])) @ root.T
    if df is not None:
        # With df − 2 in place of the usual df, the covariance stays root·root'.
        rows = rows * np.sqrt((df - 2) / rng.chisquare(df, (n, 1)))
    return mean + rows


def _quadratic(n: int, rng: np.random.Generator) -> Array:
    a, b, c, d, e = rng.standard_normal((5, n))
    quadratic_part = a**2 + 3 * c**2 - 6 * e**2 - 0.9 * a * d + 9 * b * c + 3.2 * d * e - 1.7 * b * e
    return np.column_stack([a, b, c, d, e, quadratic_part - 5 * a - 2 * c + 7 * d + 4.6])
