"""The Wald test of several linear hypotheses at once, over multiply imputed data sets: the statistic D1.

With k hypotheses, their mean departure d, its mean covariance U within data sets and its covariance B between them,

    r = (1 + 1/m) tr(B U⁻¹) / k,    D1 = d' U⁻¹ d / (k (1 + r)),

which is compared with an F distribution. The departure is Rθ − q, for the hypotheses Rθ = q.
D1 assumes that every hypothesis has about the same fraction of missing information.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from patsy import DesignInfo, PatsyError
from scipy import linalg, stats

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.formulas.hypotheses import parse_hypotheses

Hypotheses: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]

# Below this, an eigenvalue of a correlation matrix, or the residual of a hypothesis of length 1, is rounding error.
_NEGLIGIBLE = 1e-12
# A redundant hypothesis may differ from the value that the others imply by this share, which allows for rounding.
_CONSISTENCY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class WaldTest:
    """The result of the pooled Wald test D1.

    Attributes
    ----------
    statistic : float
        D1, which is on the scale of F.
    df_num : int
        The number of independent hypotheses.
    df_denom : float
        The denominator degrees of freedom.
    variance_increase : float
        The mean relative increase in variance, r, that the missing values cause.
    df_rule : str
        The rule that gave `df_denom`.
    """

    statistic: float
    df_num: int
    df_denom: float
    variance_increase: float
    df_rule: str

    @property
    def fvalue(self) -> float:
        """The statistic, under statsmodels' name."""
        return self.statistic

    @property
    def pvalue(self) -> float:
        """The p-value, from the F distribution, or from chi-squared if `df_denom` is infinite."""
        if np.isinf(self.df_denom):
            return float(stats.chi2.sf(self.df_num * self.statistic, self.df_num))
        return float(stats.f.sf(self.statistic, self.df_num, self.df_denom))

    def summary(self) -> Summary:
        """Describe the test in one line.

        Returns
        -------
        Summary
            The statistic, its degrees of freedom and the p-value.
        """
        test = f"F({self.df_num}, {self.df_denom:.4g}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"
        return Summary(f"{test} (D1, with {self.df_rule} degrees of freedom)")

    def __str__(self) -> str:
        return str(self.summary())


def linear_restrictions(hypotheses: Hypotheses, names: pd.Index, labels: Sequence[str] | None) -> tuple[Array, Array]:
    """Return R and q of Rθ = q, from any form of hypotheses that statsmodels takes.

    Text refers to the `labels` if the parameters' `names` are only numbers.
    """
    labels = list(labels or (name if isinstance(name, str) else f"x{name}" for name in names))
    positions = {label: position for position, label in enumerate(labels)}
    if labels[0] == "const" and names[0] == 0:
        positions.setdefault("x0", 0)  # With the constant first, x0, x1, ... count the columns.
    try:
        if isinstance(hypotheses, pd.DataFrame | pd.Series):
            hypotheses = _in_parameter_order(hypotheses, names)
        elif isinstance(hypotheses, list | tuple) and all(isinstance(hypothesis, str) for hypothesis in hypotheses):
            hypotheses = ", ".join(map(str, hypotheses))
        if isinstance(hypotheses, str):
            constraint = parse_hypotheses(hypotheses, positions)
        else:
            constraint = DesignInfo(labels).linear_constraint(hypotheses)
    except (PatsyError, ValueError, TypeError, IndexError) as error:
        shown = f" {hypotheses!r}" if isinstance(hypotheses, str) else ""
        raise ValueError(
            f"cannot read the hypotheses{shown}: {getattr(error, 'message', error)}. Write them as 'a = 0, b = c', or "
            f"as a matrix with a column for each term; the terms are {name_list(labels, most=30)}"
        ) from None
    if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
        raise ValueError("the hypotheses must have finite numbers")
    return constraint.coefs, constraint.constants[:, 0]


def _in_parameter_order(labelled: pd.DataFrame | pd.Series, names: pd.Index) -> Array:
    """Return R as an array, with its columns in the order of `names` if they are labelled by those names."""
    rows = labelled.to_frame().T if isinstance(labelled, pd.Series) else labelled
    return (rows[names] if set(rows.columns) == set(names) else rows).to_numpy(dtype=np.float64)


def independent_restrictions(R: Array, q: Array, standard_errors: Array) -> tuple[Array, Array]:
    """Drop the rows of Rθ = q that the others imply, by pivoted QR with θ in units of its standard errors."""
    lengths = np.linalg.norm(R * standard_errors, axis=1)
    unit_rows = R * standard_errors / lengths[:, None]
    right_sides = q / lengths
    _, triangle, pivots = linalg.qr(unit_rows.T, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _NEGLIGIBLE)
    kept = np.sort(pivots[:rank])
    implied = unit_rows @ np.linalg.lstsq(unit_rows[kept], right_sides[kept])[0]
    if len(kept) < len(R) and np.abs(implied - right_sides).max() > _CONSISTENCY_TOLERANCE * np.abs(right_sides).max():
        raise ValueError("the hypotheses contradict each other")
    return R[kept], q[kept]


def d1_from_roots(departure: Array, within_root: Array, between_root: Array, m: int, df_complete: float) -> WaldTest:
    """Compute D1 from square roots of the covariances, which keep twice the digits of nearly collinear estimates.

    The slopes of x and of x times a timestamp are such a pair. Each root L has a row for each hypothesis, and L L' is
    the matching argument of `d1`.
    """
    k = len(departure)
    triangle = np.asarray(np.linalg.qr(within_root.T, mode="r"))
    lengths = np.linalg.norm(within_root, axis=1)
    if len(triangle) < k or (np.abs(triangle.diagonal()) <= _NEGLIGIBLE * lengths).any():
        raise _untestable(k)
    # D1 is the same for any basis of the hypotheses. In this one, the covariance within data sets is the identity.
    departure = linalg.solve_triangular(triangle, departure, trans="T")
    between_root = linalg.solve_triangular(triangle, between_root, trans="T")
    return d1(departure, np.eye(k), between_root @ between_root.T, m, df_complete)


def d1(departure: Array, within: Array, between: Array, m: int, df_complete: float) -> WaldTest:
    """Test that the `departure` Rθ − q is 0, given its covariances within and between m imputed data sets.

    `between` already has its factor 1 + 1/m. `df_complete` is the complete-data degrees of freedom.
    """
    k = len(departure)
    scale = np.sqrt(within.diagonal())
    U = within / np.outer(scale, scale)
    B = between / np.outer(scale, scale)
    d = departure / scale
    if k > df_complete or not (scale > 0).all() or np.linalg.eigvalsh(U)[0] < _NEGLIGIBLE:
        raise _untestable(k)
    r = max(float(np.trace(np.linalg.solve(U, B))) / k, 0.0)
    statistic = float(d @ np.linalg.solve(U, d)) / (k * (1 + r))
    df_denom, df_rule = _denominator_df(r, k, m, df_complete)
    return WaldTest(statistic=statistic, df_num=k, df_denom=df_denom, variance_increase=r, df_rule=df_rule)


def _untestable(k: int) -> ValueError:
    return ValueError(
        f"these {k} hypotheses cannot be tested together: the terms are collinear, or there are too few rows or "
        "clusters"
    )


def _denominator_df(r: float, k: int, m: int, df_complete: float) -> tuple[float, str]:
    """Return the denominator degrees of freedom of D1, and the name of the rule that gave them."""
    if r == 0:
        return df_complete, "the complete data's"
    t = k * (m - 1)
    df_large_sample = _large_sample_df(r, k, t)
    if np.isinf(df_complete):
        return df_large_sample, "large-sample"
    df_adjusted = df_complete * (df_complete + 1) / (df_complete + 3)
    if t >= 4:
        a = r * t / (t - 2)
        if df_adjusted > 4 * (1 + a):
            return _reiter_df(a, t, df_adjusted), "Reiter's"
    # Reiter's rule matches the variance of F, which is finite only above 4 degrees of freedom, so it fails here.
    # For one hypothesis and t ≤ 4, this fallback equals the degrees of freedom of the pooled t test.
    return 1 / (1 / df_large_sample + (1 + r) / df_adjusted), "Barnard and Rubin's"


def _large_sample_df(r: float, k: int, t: int) -> float:
    """Return the degrees of freedom for an infinite complete-data sample, where t = k (m − 1)."""
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    return t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2


def _reiter_df(a: float, t: int, df_adjusted: float) -> float:
    """Return Reiter's small-sample degrees of freedom, where t = k (m − 1) and a = r t / (t − 2)."""
    c1 = df_adjusted - 2 * (1 + a)
    c2 = df_adjusted - 4 * (1 + a)
    terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + (t - 4) / ((t - 4) / c2 + a**2 * terms)
