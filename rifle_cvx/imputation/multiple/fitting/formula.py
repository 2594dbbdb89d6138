"""An analysis formula's outcome, and its interactions and transforms as predictors."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
import patsy
from patsy.splines import BS

from rifle_cvx._utils.checks import Array, Indices, Mask, name_list
from rifle_cvx.formulas.factors import Factor
from rifle_cvx.formulas.parsed import parse_formula
from rifle_cvx.imputation.multiple.chains import Chains, Offer
from rifle_cvx.imputation.multiple.fitting.features import Feature, View
from rifle_cvx.preprocessing.clusters import LABELS
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.kinds import Column


class _ClippedSpline(BS):
    """A B-spline that is constant beyond the values that set its knots, where patsy's would refuse a draw."""

    lowest = np.inf
    highest = -np.inf

    def memorize_chunk(self, x: pd.Series, *args: object, **kwargs: object) -> None:
        self.lowest = min(self.lowest, np.min(x))
        self.highest = max(self.highest, np.max(x))
        super().memorize_chunk(x, *args, **kwargs)

    def transform(self, x: pd.Series, *args: object, **kwargs: object) -> object:
        return super().transform(np.clip(x, self.lowest, self.highest), *args, **kwargs)


_clipped_bs = patsy.stateful_transform(_ClippedSpline)


@dataclass(frozen=True, eq=False)
class _Source:
    """A column that a factor reads."""

    column: Column
    terms: Indices

    def series(self, view: View) -> pd.Series:
        if not self.column.levels:
            return pd.Series(view.raw(self.terms[0]).flatten(), copy=False)
        codes = np.zeros(view.shape, dtype=np.intp)
        for level, term in enumerate(self.terms.tolist(), start=1):
            codes[view.raw(term) == 1] = level
        return pd.Series(self.column.levels).take(codes.ravel()).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class _Column:
    """A factor that is a column as it stands."""

    terms: frozenset[int]

    def columns(self, view: View) -> Sequence[Array]:
        return [view.standard(term) for term in sorted(self.terms)]


@dataclass(frozen=True, eq=False)
class Expression:
    """Any other factor, with the knots or levels that patsy found for it. It is NaN outside its domain.

    It is not evaluated in a row that lacks one of its columns. There it is at its centre, as a plain column is.
    """

    sources: tuple[_Source, ...]
    info: patsy.FactorInfo
    centre: Array | float = 0.0
    spread: Array | float = 1.0

    @property
    def terms(self) -> frozenset[int]:
        return frozenset(term for source in self.sources for term in source.terms.tolist())

    def columns(self, view: View) -> Sequence[Array]:
        is_complete = ~_lacks_any(self.terms, view).ravel()
        if is_complete.all() and len(is_complete):
            values = self._evaluated(_data(self.sources, view))
        else:
            values = np.zeros((len(is_complete), np.size(self.centre)))
            if is_complete.any():
                data = _data(self.sources, view)
                values[is_complete] = self._evaluated({name: column[is_complete] for name, column in data.items()})
        return [column.reshape(view.shape) for column in values.T]

    def _evaluated(self, data: Mapping[Hashable, pd.Series]) -> Array:
        """An array (cells, columns)."""
        with np.errstate(all="ignore"):
            values = self.info.factor.eval(self.info.state, data)
            if self.info.type == "categorical":
                cells = np.asarray(values.data if hasattr(values, "contrast") else values)
                values = np.column_stack([cells == level for level in self.info.categories[1:] or self.info.categories])
            values = np.asarray(values, dtype=np.float64)
            values = (values.reshape(len(values), -1) - self.centre) / self.spread
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True, eq=False)
class _LeftOut:
    """1 in the rows that the analysis leaves out, because a skip pattern leaves one of these terms empty."""

    terms: frozenset[int]

    def columns(self, view: View) -> Sequence[Array]:
        return [_lacks_any(self.terms, view).astype(np.float64)]


@dataclass(frozen=True, eq=False)
class _Interaction:
    factors: tuple[Feature, ...]

    @property
    def terms(self) -> frozenset[int]:
        return frozenset().union(*(factor.terms for factor in self.factors))

    def columns(self, view: View) -> Sequence[Array]:
        parts = [factor.columns(view) for factor in self.factors]
        return reduce(lambda left, right: [a * b for a in left for b in right], parts)


@dataclass(frozen=True)
class Formula:
    """`features` has what the plain terms lack. `scales` has the transforms that are a term's only form.

    `terms` are those that the right side reads, and `discrete` those of them that it takes as categories.
    `left_out` gives the rows that the analysis leaves out an intercept and slopes of their own. Their missing values
    are then still imputed, but they have no say in the formula's coefficients.
    """

    outcome: int
    scales: Mapping[int, Expression]
    features: tuple[Feature, ...]
    terms: frozenset[int]
    discrete: frozenset[int]
    notes: tuple[str, ...]
    left_out: tuple[Feature, ...] = ()

    @classmethod
    def parse(cls, text: str, encoding: Encoding, pilot: Chains, caller: Mapping[str, object]) -> "Formula":
        """`pilot` is one completed table."""
        groups = next((column.name for column in encoding.columns if column.kind == LABELS), None)
        try:
            return _Reader(encoding, pilot, caller, groups).formula(text)
        except patsy.PatsyError as error:
            raise ValueError(f"model={text!r} cannot be read: {error.message}") from None


@dataclass(frozen=True)
class _Reader:
    encoding: Encoding
    pilot: Chains
    scope: Mapping[str, object]
    groups: str | None

    def formula(self, text: str) -> Formula:
        names = [column.name for column in self.encoding.columns]
        parsed = parse_formula(text, names, self._indicators(), self.scope)
        left = [factor for term in parsed.left for factor in term.factors]
        if len(left) != 1 or len(outcome := self._columns_in(left[0])) != 1:
            raise ValueError(f"model={text!r} needs one of the columns to the left of '~'; they are {name_list(names)}")
        terms = [term.factors for term in parsed.right]
        clustered = [term for term in terms if any(self.groups in factor.columns for factor in term)]
        terms = [tuple(factor for factor in term if self.groups not in factor.columns) for term in terms]
        factors = {factor: self._factor(factor) for term in terms for factor in term}
        if any(outcome[0] in self._columns_in(factor) for factor in factors):
            raise ValueError(f"model={text!r} has its outcome on both sides of '~'")
        # With every lower-order term in, the factors' centres and reference levels do not matter.
        parts = {
            frozenset(part): part for term in terms for k in range(len(term)) for part in combinations(term, k + 1)
        }
        features = [_Interaction(tuple(map(factors.__getitem__, part))) for part in parts.values()]
        discrete = [each for each in factors.values() if isinstance(each, Expression) and each.info.categories]
        forms = [self._factor(left[0]), *factors.values()]
        uses = Counter(term for each in forms for term in each.terms)
        transforms = [each for each in forms if isinstance(each, Expression) and len(each.terms) == 1]
        return Formula(
            outcome[0],
            {term: each for each in transforms for term in each.terms if uses[term] == 1},
            tuple(each for each in features if len(each.factors) > 1 or isinstance(each.factors[0], Expression)),
            frozenset().union(*(each.terms for each in factors.values())),
            frozenset().union(*(each.terms for each in discrete if each.info.factor.is_categorical_column)),
            ("The draws give each cluster its own level, but not its own slopes.",)
            * any(len(t) > 1 for t in clustered),
            self._left_out(features),
        )

    def _indicators(self) -> set[str]:
        """The columns that hold only truth values, or 0 and 1."""
        indicators = set()
        for j, column in enumerate(self.encoding.columns):
            numbers = self.pilot.values[self.encoding.owners == j]
            values = set(column.levels or np.unique(numbers[~np.isnan(numbers)]))
            if values and values <= {0, 1}:
                indicators.add(column.name)
        return indicators

    def _left_out(self, features: Sequence[_Interaction]) -> tuple[Feature, ...]:
        terms = frozenset(term for feature in features for term in feature.terms)
        skipped = frozenset(term for term in terms if np.isnan(self.pilot.raw(term)).any())
        if not skipped:
            return ()
        left_out = _LeftOut(skipped)
        # A feature that reads every skipped term is 0 in all those rows already.
        varying = [feature for feature in features if not skipped <= feature.terms]
        return (left_out, *(_Interaction((left_out, feature)) for feature in varying))

    def _columns_in(self, factor: Factor) -> list[int]:
        return [j for j, column in enumerate(self.encoding.columns) if column.name in factor.columns]

    def _factor(self, factor: Factor) -> Feature:
        sources = tuple(self._source(j) for j in self._columns_in(factor))
        if not sources:
            raise ValueError(f"model: {factor.name()} must be made of the table's columns")
        if factor.is_column or (factor.is_categorical_column and len(sources) == 1 and sources[0].column.levels):
            return _Column(frozenset(sources[0].terms.tolist()))
        terms = np.array([term for source in sources for term in source.terms], dtype=np.intp)
        rows = np.flatnonzero(~np.isnan(self.pilot.values[terms, 0]).any(axis=0))
        if not len(rows):
            raise ValueError(f"model: no row has every column of {factor.name()}")
        factor.names = {name: _clipped_bs if value is patsy.bs else value for name, value in factor.names.items()}
        found = Expression(sources, factor.info(_data(sources, Offer(self.pilot, rows))))
        whole, half = (np.array(found.columns(Offer(self.pilot, each))) for each in (rows, rows[1::2]))
        if np.isnan(whole).all(axis=1).any():
            raise ValueError(f"model: {factor.name()} is not a finite number in any row")
        centre, spread = np.nanmean(whole, axis=1), np.nanstd(whole, axis=1)
        if not np.allclose(whole[:, 1::2], half, 1e-9, 1e-9 * spread.max(), equal_nan=True):
            raise ValueError(
                f"model: {factor.name()} depends on the other rows; use center(), standardize() or fixed numbers"
            )
        return replace(found, centre=centre, spread=np.where(spread > 0, spread, 1.0))

    def _source(self, j: int) -> _Source:
        column, terms = self.encoding.columns[j], np.flatnonzero(self.encoding.owners == j)
        if column.kind not in ("number", "levels"):
            raise ValueError(f"model uses column {column.name!r}, which holds {column.kind} and is not imputed")
        if np.isnan(self.pilot.values[terms]).all() and len(terms):
            raise ValueError(f"model uses column {column.name!r}, which has no values")
        return _Source(column, terms)


def _data(sources: Sequence[_Source], view: View) -> dict[Hashable, pd.Series]:
    return {source.column.name: source.series(view) for source in sources}


def _lacks_any(terms: Collection[int], view: View) -> Mask:
    lacks = np.zeros(view.shape, dtype=bool)
    for term in terms:
        lacks |= np.isnan(view.raw(term))
    return lacks
