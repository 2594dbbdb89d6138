"""Terms that bend a linear model: products of columns (QRIFLE), and a monotone squash of heavy tails."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.preprocessing.scaler import ColumnSummary, Units

MAX_TERMS = 5000
MAX_EXPANDED_CELLS = 250_000_000
# A normal column has kurtosis 3.
_HEAVY_KURTOSIS, _TAME_KURTOSIS = 6.0, 3.5
_WIDTHS = (2.0, 1.0, 0.5, 0.25, 0.1)
_SAMPLED_ROWS = 5000


def check_degree(degree: int) -> int:
    if isinstance(degree, bool) or degree not in (1, 2):
        raise ValueError(f"degree must be 1 or 2; got {degree!r}")
    return int(degree)


def check_size(n_rows: int, n_terms: int, step: str) -> None:
    if n_terms > MAX_TERMS:
        raise ValueError(f"the table has {n_terms} columns after {step}, and the limit is {MAX_TERMS}")
    if n_rows * n_terms > MAX_EXPANDED_CELLS:
        raise ValueError(
            f"the table has {n_rows} rows and {n_terms} columns after {step}, and the limit is "
            f"{MAX_EXPANDED_CELLS:,} cells; use fewer rows or columns, or degree=1"
        )


def _has_a_third_value(values: Array | Blocks, summary: ColumnSummary) -> Mask:
    return as_blocks(values).total(lambda rows: ((rows > summary.least) & (rows < summary.most)).sum(axis=0)) > 0


def product_factors(values: Blocks, summary: ColumnSummary, owners: Indices) -> Indices:
    """The pairs to multiply. Left out are products that are linear already: within one categorical column,
    and the square of a term with two values.
    """
    varies = summary.units.scale > 0
    first, second = (np.flatnonzero(varies)[side] for side in np.triu_indices(int(varies.sum())))
    kept = np.where(first == second, _has_a_third_value(values, summary)[first], owners[first] != owners[second])
    check_size(max(values.sizes), len(varies) + int(kept.sum()), "the expansion to degree=2")
    return np.column_stack([first[kept], second[kept]])


def with_products(values: Array, units: Units, factors: Indices) -> Array:
    """Products are of standardised terms, so they do not depend on units. A gap in a factor is a gap in them."""
    d = values.shape[1]
    standard = Units(units.location[:d], units.scale[:d]).standardise(values)
    return np.hstack([values, standard[:, factors[:, 0]] * standard[:, factors[:, 1]]])


def multiplied_out(coefficients: Array, offsets: Array, units: Units, factors: Indices) -> tuple[Array, Array]:
    """Coefficients on raw products, from those on products of standardised terms."""
    raw, d = coefficients.copy(), coefficients.shape[-1] - len(factors)
    for place, (i, j) in enumerate(factors, start=d):
        raw[..., place] /= units.scale[i] * units.scale[j]
        raw[..., i] -= raw[..., place] * units.location[j]
        raw[..., j] -= raw[..., place] * units.location[i]
        offsets = offsets + raw[..., place] * units.location[i] * units.location[j]
    return raw, offsets


@dataclass(frozen=True, eq=False)
class Squash:
    """x becomes asinh((x − middle)/width), which is linear near the median and logarithmic far from it.

    A width of 0 leaves the column alone.
    """

    middle: Array
    width: Array

    @classmethod
    def of(cls, blocks: Blocks) -> "Squash | None":
        """The gentlest squash that tames each heavy tail, or None if there is none to tame."""
        values = blocks.sample(_SAMPLED_ROWS)
        summary = ColumnSummary.of(values)
        units = summary.units
        middle, width = np.zeros((2, values.shape[1]))
        for j in np.flatnonzero((units.scale > 0) & _has_a_third_value(values, summary)):
            column = values[~np.isnan(values[:, j]), j]
            shifted = (column - np.median(column)) / units.scale[j]
            if _kurtosis(shifted) > _HEAVY_KURTOSIS:
                tame = (each for each in _WIDTHS if _kurtosis(np.arcsinh(shifted / each)) < _TAME_KURTOSIS)
                # Rounded, so that the term's name states it exactly.
                width[j] = float(f"{next(tame, _WIDTHS[-1]) * units.scale[j]:.2g}")
                middle[j] = round(float(np.median(column)), 2 - int(np.floor(np.log10(width[j]))))
        return cls(middle, width) if width.any() else None

    def apply(self, values: Array) -> Array:
        squashed, chosen = values.copy(), self.width > 0
        squashed[:, chosen] = np.arcsinh((values[:, chosen] - self.middle[chosen]) / self.width[chosen])
        return squashed

    def names(self, names: list[str]) -> list[str]:
        return [
            name
            if width == 0
            else f"asinh(({name}{-middle:+.15g})/{width:g})"
            if middle
            else f"asinh({name}/{width:g})"
            for name, middle, width in zip(names, self.middle, self.width, strict=True)
        ]


def _kurtosis(column: Array) -> float:
    squares = (column - column.mean()) ** 2
    return float(np.mean(squares**2) / np.mean(squares) ** 2)
