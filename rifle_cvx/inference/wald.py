"""The Wald test of several linear hypotheses at once, over multiply imputed tables: the statistic D1.

With k hypotheses, their mean departure d, its mean covariance U within tables and its covariance B between them,

    r = (1 + 1/m) tr(B U⁻¹) / k,    D1 = d' U⁻¹ d / (k (1 + r)),

which is referred to F. It takes the gaps to cost each hypothesis about the same share of its information.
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

# Of a correlation matrix's eigenvalues, and of what is left of a hypothesis of length 1.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class WaldTest:
    """`statistic` is on the scale of F. `variance_increase` is r, and `df_rule` says where `df_denom` came from."""

    statistic: float
    df_num: int
    df_denom: float
    variance_increase: float
    df_rule: str

    @property
    def fvalue(self) -> float:
        return self.statistic

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df_denom):
            return float(stats.chi2.sf(self.df_num * self.statistic, self.df_num))
        return float(stats.f.sf(self.statistic, self.df_num, self.df_denom))

    def summary(self) -> Summary:
        test = f"F({self.df_num}, {self.df_denom:.4g}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"
        return Summary(f"{test} (D1, with {self.df_rule} degrees of freedom)")

    def __str__(self) -> str:
        return str(self.summary())


def restrictions(hypotheses: Hypotheses, names: pd.Index, labels: Sequence[str] | None) -> tuple[Array, Array]:
    """R and q of Rθ = q, from any form that statsmodels takes. Text uses the `labels`, if the names are numbers."""
    labels = list(labels or (name if isinstance(name, str) else f"x{name}" for name in names))
    positions = {label: position for position, label in enumerate(labels)}
    if labels[0] == "const" and names[0] == 0:
        positions.setdefault("x0", 0)  # With the constant first, x0, x1, ... count the columns.
    try:
        if isinstance(hypotheses, pd.DataFrame | pd.Series):
            hypotheses = _in_order(hypotheses, names)
        elif isinstance(hypotheses, list | tuple) and all(isinstance(each, str) for each in hypotheses):
            hypotheses = ", ".join(map(str, hypotheses))
        if isinstance(hypotheses, str):
            found = parse_hypotheses(hypotheses, positions)
        else:
            found = DesignInfo(labels).linear_constraint(hypotheses)
    except (PatsyError, ValueError, TypeError, IndexError) as error:
        shown = f" {hypotheses!r}" if isinstance(hypotheses, str) else ""
        raise ValueError(
            f"cannot read the hypotheses{shown}: {getattr(error, 'message', error)}. Write them as 'a = 0, b = c', or "
            f"as a matrix with a column for each term; the terms are {name_list(labels, most=30)}"
        ) from None
    if not (np.isfinite(found.coefs).all() and np.isfinite(found.constants).all()):
        raise ValueError("the hypotheses must have finite numbers")
    return found.coefs, found.constants[:, 0]


def _in_order(labelled: pd.DataFrame | pd.Series, names: pd.Index) -> Array:
    rows = labelled.to_frame().T if isinstance(labelled, pd.Series) else labelled
    return (rows[names] if set(rows.columns) == set(names) else rows).to_numpy(dtype=np.float64)


def independent(R: Array, q: Array, units: Array) -> tuple[Array, Array]:
    """Without the hypotheses that the others imply. `units` are the parameters' sizes."""
    lengths = np.linalg.norm(R * units, axis=1)
    rows, sides = R * units / lengths[:, None], q / lengths
    _, triangle, order = linalg.qr(rows.T, mode="economic", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > _NEGLIGIBLE)])
    implied = rows @ np.linalg.lstsq(rows[kept], sides[kept])[0]
    if len(kept) < len(R) and np.abs(implied - sides).max() > 1e-9 * np.abs(sides).max():
        raise ValueError("the hypotheses contradict each other")
    return R[kept], q[kept]


def d1_from_roots(departure: Array, within_root: Array, between_root: Array, m: int, complete: float) -> WaldTest:
    """D1 from square roots of the covariances, which keep twice the digits of nearly collinear estimates.

    The slopes of x and of x times a timestamp are such a pair.
    """
    k = len(departure)
    triangle = np.asarray(np.linalg.qr(within_root.T, mode="r"))
    lengths = np.linalg.norm(within_root, axis=1)
    if len(triangle) < k or (np.abs(triangle.diagonal()) <= _NEGLIGIBLE * lengths).any():
        raise _untestable(k)
    # D1 is the same for any basis of the hypotheses. In this one, the covariance within tables is the identity.
    departure = linalg.solve_triangular(triangle, departure, trans="T")
    between_root = linalg.solve_triangular(triangle, between_root, trans="T")
    return d1(departure, np.eye(k), between_root @ between_root.T, m, complete)


def d1(departure: Array, within: Array, between: Array, m: int, complete: float) -> WaldTest:
    """`between` has its factor 1 + 1/m. `complete` is the degrees of freedom that a table without gaps would have."""
    k, scale = len(departure), np.sqrt(within.diagonal())
    U, B, d = within / np.outer(scale, scale), between / np.outer(scale, scale), departure / scale
    if k > complete or not (scale > 0).all() or np.linalg.eigvalsh(U)[0] < _NEGLIGIBLE:
        raise _untestable(k)
    r = max(float(np.trace(np.linalg.solve(U, B))) / k, 0.0)
    df, rule = _denominator(r, k, m, complete)
    return WaldTest(float(d @ np.linalg.solve(U, d)) / (k * (1 + r)), k, df, r, rule)


def _untestable(k: int) -> ValueError:
    return ValueError(
        f"these {k} hypotheses cannot be tested together: the terms are collinear, or there are too few rows or "
        "clusters"
    )


def _denominator(r: float, k: int, m: int, complete: float) -> tuple[float, str]:
    if r == 0:
        return complete, "the complete data's"
    t = k * (m - 1)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if np.isinf(complete):
        return large, "large-sample"
    observed = complete * (complete + 1) / (complete + 3)
    if t >= 4 and observed > 4 * (1 + (a := r * t / (t - 2))):
        c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
        terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
        terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
        return 4 + (t - 4) / ((t - 4) / c2 + a**2 * terms), "Reiter's"
    # Reiter matches the variance of F, which has none here. For one hypothesis and t ≤ 4 this is the t test's df.
    return 1 / (1 / large + (1 + r) / observed), "Barnard and Rubin's"
