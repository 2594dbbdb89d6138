"""Nonlinear terms for a linear model: products of pairs of terms (QRIFLE), and an asinh transform of heavy tails."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.preprocessing.scaler import ColumnScaler, ColumnSummary

# These two limit memory. One moment matrix of this order takes 200 MB, and a block of this many cells takes 2 GB.
MAX_TERMS = 5000
MAX_EXPANDED_CELLS = 250_000_000
# A normal column has kurtosis 3. One with twice that is transformed, until its kurtosis is nearly normal.
_HEAVY_KURTOSIS = 6.0
_TARGET_KURTOSIS = 3.5
# The widths to try, in standard deviations, from the mildest transform to the strongest.
_WIDTHS = (2.0, 1.0, 0.5, 0.25, 0.1)
# The transform is chosen on a sample of this many rows, which bounds its cost on a long table.
_SAMPLED_ROWS = 5000


def check_degree(degree: int) -> int:
    """Return the degree of the polynomial expansion, which must be 1 or 2."""
    if isinstance(degree, bool) or degree not in (1, 2):
        raise ValueError(f"degree must be 1 or 2; got {degree!r}")
    return int(degree)


def check_size(n_rows: int, n_terms: int, step: str) -> None:
    """Refuse a design matrix that is too large. `step` says in the message what made it so.

    `n_rows` counts the rows held at once: those of the largest block, if the table has several.
    """
    if n_terms > MAX_TERMS:
        raise ValueError(f"the table has {n_terms} columns after {step}, and the limit is {MAX_TERMS}")
    if n_rows * n_terms > MAX_EXPANDED_CELLS:
        raise ValueError(
            f"the table has {n_rows} rows and {n_terms} columns after {step}, and the limit is "
            f"{MAX_EXPANDED_CELLS:,} cells; use fewer rows or columns, or degree=1"
        )


def _has_a_third_value(values: Array | Blocks, summary: ColumnSummary) -> Mask:
    """Return which terms take a value strictly between their minimum and their maximum."""

    def count_between(rows: Array) -> Indices:
        return ((rows > summary.minimum) & (rows < summary.maximum)).sum(axis=0)

    return as_blocks(values).map_reduce(count_between) > 0


def product_factors(values: Blocks, summary: ColumnSummary, source_columns: Indices) -> Indices:
    """Return the pairs of terms to multiply, one pair in each row, given the input column behind each term.

    Products that are linear in the terms already are left out: those of two dummy variables of one categorical
    column, and the square of a term with two values.
    """
    varies = summary.scaler.scale > 0
    varying = np.flatnonzero(varies)
    first, second = varying[np.array(np.triu_indices(len(varying)))]
    square_is_nonlinear = _has_a_third_value(values, summary)[first]
    columns_differ = source_columns[first] != source_columns[second]
    kept = np.where(first == second, square_is_nonlinear, columns_differ)
    check_size(max(values.sizes), len(varies) + int(kept.sum()), "the expansion to degree=2")
    return np.column_stack([first[kept], second[kept]])


def with_products(values: Array, scaler: ColumnScaler, factors: Indices) -> Array:
    """Append the products to the plain terms. A product is missing wherever one of its factors is.

    The products are of standardised terms, so they do not depend on the data's units.
    """
    n_plain = values.shape[1]
    standard = ColumnScaler(scaler.location[:n_plain], scaler.scale[:n_plain]).standardise(values)
    first, second = factors.T
    return np.hstack([values, standard[:, first] * standard[:, second]])


def raw_product_coefficients(
    coefficients: Array, intercepts: Array, scaler: ColumnScaler, factors: Indices
) -> tuple[Array, Array]:
    """Convert coefficients on products of standardised terms to coefficients and intercepts on raw products.

    Each c·(xᵢ − μᵢ)(xⱼ − μⱼ)/(σᵢσⱼ) expands to c/(σᵢσⱼ)·(xᵢxⱼ − μⱼxᵢ − μᵢxⱼ + μᵢμⱼ).
    """
    raw = coefficients.copy()
    n_plain = coefficients.shape[-1] - len(factors)
    for product, (i, j) in enumerate(factors, start=n_plain):
        raw[..., product] /= scaler.scale[i] * scaler.scale[j]
        raw[..., i] -= raw[..., product] * scaler.location[j]
        raw[..., j] -= raw[..., product] * scaler.location[i]
        intercepts = intercepts + raw[..., product] * scaler.location[i] * scaler.location[j]
    return raw, intercepts


@dataclass(frozen=True, eq=False)
class AsinhTransform:
    """The inverse hyperbolic sine transform of each term: x becomes asinh((x − `center`)/`width`).

    It is linear near the median and logarithmic far from it. A width of 0 leaves the term alone.
    """

    center: Array
    width: Array

    @classmethod
    def of(cls, blocks: Blocks) -> "AsinhTransform | None":
        """Fit the mildest transform that removes each heavy tail, or return None if no term has one."""
        values = blocks.sample(_SAMPLED_ROWS)
        summary = ColumnSummary.of(values)
        scale = summary.scaler.scale
        centers = np.zeros(values.shape[1])
        widths = np.zeros(values.shape[1])
        for j in np.flatnonzero((scale > 0) & _has_a_third_value(values, summary)):
            observed = values[~np.isnan(values[:, j]), j]
            median = float(np.median(observed))
            standard = (observed - median) / scale[j]
            if _kurtosis(standard) > _HEAVY_KURTOSIS:
                # The term's name must state both exactly. So the width is rounded to two significant digits, and
                # the centre to one decimal place more than the width has.
                widths[j] = float(f"{_mildest_width(standard) * scale[j]:.2g}")
                decimals = 2 - int(np.floor(np.log10(widths[j])))
                centers[j] = round(median, decimals)
        return cls(centers, widths) if widths.any() else None

    def apply(self, values: Array) -> Array:
        """Return a transformed copy of the plain terms."""
        transformed = values.copy()
        chosen = self.width > 0
        transformed[:, chosen] = np.arcsinh((values[:, chosen] - self.center[chosen]) / self.width[chosen])
        return transformed

    def names(self, names: list[str]) -> list[str]:
        """Return the names of the transformed terms, such as "asinh((income-310)/25)"."""
        return [
            _transformed_name(name, center, width)
            for name, center, width in zip(names, self.center, self.width, strict=True)
        ]


def _transformed_name(name: str, center: float, width: float) -> str:
    if width == 0:
        return name
    if center == 0:
        return f"asinh({name}/{width:g})"
    return f"asinh(({name}{-center:+.15g})/{width:g})"


def _mildest_width(standard: Array) -> float:
    """Return the largest width that brings the kurtosis below its target, or the smallest if none does."""
    for width in _WIDTHS:
        if _kurtosis(np.arcsinh(standard / width)) < _TARGET_KURTOSIS:
            return width
    return _WIDTHS[-1]


def _kurtosis(column: Array) -> float:
    squares = (column - column.mean()) ** 2
    return float(np.mean(squares**2) / np.mean(squares) ** 2)
