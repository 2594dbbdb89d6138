"""The user's analysis formula, read as the outcome and the features of the substantive model.

A formula is a sum of products of factors, such as `a:np.log(b)`. Each product becomes a feature that is evaluated
afresh for every proposed value, so that interactions and transforms always agree with the imputed covariates.

Here "term" means one numeric column of the encoded table, a number or a category's dummy, known by its index. What
patsy calls a term is a "product". The pilot is one completed table, which is still empty (NaN) where a skip pattern
rules a question out.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
import patsy

from rifle_cvx._compat.patsy import BS, category_labels
from rifle_cvx._utils.checks import Array, Indices, Mask, name_list
from rifle_cvx.formulas.factors import Factor
from rifle_cvx.formulas.parsed import parse_formula
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains
from rifle_cvx.imputation.multiple.models.features import Feature, TermSource
from rifle_cvx.preprocessing.clusters import CLUSTER_LABELS_KIND
from rifle_cvx.preprocessing.column_types import InputColumn
from rifle_cvx.preprocessing.encoding import Encoding

_NO_RANDOM_SLOPES = "The imputation models give each cluster its own intercept, but not its own slopes."


class _ClippedSpline(BS):
    """A B-spline basis that is constant beyond the values that set its knots, where patsy's own raises an error."""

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
class _FactorColumn:
    """A column that a factor reads."""

    column: InputColumn
    terms: Indices

    def series(self, rows: TermSource) -> pd.Series:
        """Decode the column from its terms, as patsy expects it."""
        if not self.column.levels:
            return pd.Series(rows.raw(self.terms[0]).flatten(), copy=False)
        # Level 0 is the reference, which has no dummy.
        codes = np.zeros(rows.shape, dtype=np.intp)
        for level, term in enumerate(self.terms.tolist(), start=1):
            codes[rows.raw(term) == 1] = level
        return pd.Series(self.column.levels).take(codes.ravel()).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class _ColumnFactor:
    """A factor that is an untransformed column."""

    terms: frozenset[int]

    def columns(self, rows: TermSource) -> Sequence[Array]:
        return [rows.standard(term) for term in sorted(self.terms)]


@dataclass(frozen=True, eq=False)
class FormulaExpression:
    """A factor that patsy evaluates, such as `np.log(x)`, `bs(x, 4)` or `C(x)`. It is NaN outside its domain.

    `info` has the knots or levels that patsy found for it. Its columns are standardised by `mean` and `scale`, which
    have an entry for each. In a row that lacks one of its `inputs` it is 0, its mean, as a standardised term is.
    """

    inputs: tuple[_FactorColumn, ...]
    info: patsy.FactorInfo
    mean: Array | float = 0.0
    scale: Array | float = 1.0

    @property
    def terms(self) -> frozenset[int]:
        """The terms of the columns that it reads."""
        return frozenset(term for column_input in self.inputs for term in column_input.terms.tolist())

    def columns(self, rows: TermSource) -> Sequence[Array]:
        """Evaluate it in some rows."""
        is_complete = ~_lacks_any(self.terms, rows).ravel()
        if is_complete.all() and len(is_complete):
            values = self._evaluate(_patsy_data(self.inputs, rows))
        else:
            values = np.zeros((len(is_complete), np.size(self.mean)))
            if is_complete.any():
                data = _patsy_data(self.inputs, rows)
                values[is_complete] = self._evaluate({name: column[is_complete] for name, column in data.items()})
        return [column.reshape(rows.shape) for column in values.T]

    def _evaluate(self, data: Mapping[Hashable, pd.Series]) -> Array:
        """Return its standardised values (positions, columns). A categorical factor gives dummies."""
        with np.errstate(all="ignore"):
            values = self.info.factor.eval(self.info.state, data)
            if self.info.type == "categorical":
                labels = np.asarray(category_labels(values))
                # The first level is the reference, unless it is the only one.
                levels = self.info.categories[1:] or self.info.categories
                values = np.column_stack([labels == level for level in levels])
            values = np.asarray(values, dtype=np.float64)
            values = (values.reshape(len(values), -1) - self.mean) / self.scale
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True, eq=False)
class _SkippedRowIndicator:
    """The indicator of the rows that the analysis drops, because a skip pattern leaves one of these terms empty."""

    terms: frozenset[int]

    def columns(self, rows: TermSource) -> Sequence[Array]:
        return [_lacks_any(self.terms, rows).astype(np.float64)]


@dataclass(frozen=True, eq=False)
class _FactorProduct:
    """The product of some factors, with a column for each combination of their columns."""

    factors: tuple[Feature, ...]

    @property
    def terms(self) -> frozenset[int]:
        return _terms_of(self.factors)

    @property
    def is_main_effect(self) -> bool:
        """Whether it is one untransformed column, which an imputation model has anyway."""
        return len(self.factors) == 1 and not isinstance(self.factors[0], FormulaExpression)

    def columns(self, rows: TermSource) -> Sequence[Array]:
        products = self.factors[0].columns(rows)
        for factor in self.factors[1:]:
            columns = factor.columns(rows)
            products = [product * column for product in products for column in columns]
        return products


@dataclass(frozen=True)
class AnalysisFormula:
    """What the imputation needs to know of the analysis.

    Attributes
    ----------
    transforms
        By term, the expression in which it appears, such as its logarithm, if that reads no other term and the
        formula uses the term in no other form. The outcome is included. The term's imputation model can then be
        fitted on that scale, as the analysis is; a term that appears in several forms has no one such scale.
    features
        The interactions and expressions on the right side. Untransformed main effects are left out.
    terms, categorical_terms
        The terms that the right side reads, and the numbers among them that it takes as categories.
    skipped_row_features
        A separate intercept and slopes for the rows that the analysis drops, because a skip pattern leaves one of its
        covariates empty. Those rows' missing values are still imputed, but they do not affect the formula's
        coefficients.
    notes
        Messages for the user.
    """

    outcome_column: int
    transforms: Mapping[int, FormulaExpression]
    features: tuple[Feature, ...]
    terms: frozenset[int]
    categorical_terms: frozenset[int]
    notes: tuple[str, ...]
    skipped_row_features: tuple[Feature, ...] = ()

    @classmethod
    def parse(cls, text: str, encoding: Encoding, pilot: Chains, scope: Mapping[str, object]) -> "AnalysisFormula":
        """Read a formula. `pilot` is one completed table, and `scope` has the names that the user's code can see."""
        groups = next((column.name for column in encoding.columns if column.kind == CLUSTER_LABELS_KIND), None)
        try:
            return _AnalysisFormulaReader(encoding, pilot, scope, groups).read(text)
        except patsy.PatsyError as error:
            raise ValueError(f"model={text!r} cannot be read: {error.message}") from None


@dataclass(frozen=True)
class _AnalysisFormulaReader:
    """What reading a formula needs. `groups` names the column of cluster labels, if there is one."""

    encoding: Encoding
    pilot: Chains
    scope: Mapping[str, object]
    groups: str | None

    def read(self, text: str) -> AnalysisFormula:
        """Parse the formula, and turn its right side into features."""
        names = [column.name for column in self.encoding.columns]
        parsed = parse_formula(text, names, self._indicator_columns(), self.scope)
        left = [factor for product in parsed.left for factor in product.factors]
        outcome_columns = self._columns_in(left[0]) if len(left) == 1 else []
        if len(outcome_columns) != 1:
            raise ValueError(f"model={text!r} needs one of the columns to the left of '~'; they are {name_list(names)}")
        outcome_column = outcome_columns[0]

        # The random intercept stands for the cluster labels, so their factors are dropped.
        products = []
        has_cluster_slopes = False
        for written in parsed.right:
            product = tuple(factor for factor in written.factors if self.groups not in factor.columns)
            products.append(product)
            if len(written.factors) > 1 and len(product) < len(written.factors):
                has_cluster_slopes = True

        factors = {factor: self._factor_feature(factor) for product in products for factor in product}
        if any(outcome_column in self._columns_in(factor) for factor in factors):
            raise ValueError(f"model={text!r} has its outcome on both sides of '~'")
        features = _with_lower_order_terms(products, factors)
        return AnalysisFormula(
            outcome_column=outcome_column,
            transforms=_sole_transforms([self._factor_feature(left[0]), *factors.values()]),
            features=tuple(feature for feature in features if not feature.is_main_effect),
            terms=_terms_of(factors.values()),
            categorical_terms=_terms_of(filter(_is_categorical_number, factors.values())),
            notes=(_NO_RANDOM_SLOPES,) if has_cluster_slopes else (),
            skipped_row_features=self._skipped_row_features(features),
        )

    def _indicator_columns(self) -> set[str]:
        """Name the columns that hold only truth values, or 0 and 1."""
        indicators = set()
        for j, column in enumerate(self.encoding.columns):
            numbers = self.pilot.values[self.encoding.term_columns == j]
            values = set(column.levels or np.unique(numbers[~np.isnan(numbers)]))
            if values and values <= {0, 1}:
                indicators.add(column.name)
        return indicators

    def _skipped_row_features(self, features: Sequence[_FactorProduct]) -> tuple[Feature, ...]:
        """Return the indicator of the rows that the analysis drops, and its interactions with the features."""
        skipped = frozenset(term for term in _terms_of(features) if np.isnan(self.pilot.raw(term)).any())
        if not skipped:
            return ()
        indicator = _SkippedRowIndicator(skipped)
        # A feature that reads every skipped term is 0 in all those rows already.
        varying = [feature for feature in features if not skipped <= feature.terms]
        return (indicator, *(_FactorProduct((indicator, feature)) for feature in varying))

    def _columns_in(self, factor: Factor) -> list[int]:
        """Return the positions of the table's columns that a factor reads."""
        return [j for j, column in enumerate(self.encoding.columns) if column.name in factor.columns]

    def _factor_feature(self, factor: Factor) -> Feature:
        """Turn one factor of the formula into a feature."""
        inputs = tuple(self._factor_column(j) for j in self._columns_in(factor))
        if not inputs:
            raise ValueError(f"model: {factor.name()} must be made of the table's columns")
        if factor.is_column or (factor.is_categorical_column and len(inputs) == 1 and inputs[0].column.levels):
            return _ColumnFactor(frozenset(inputs[0].terms.tolist()))
        terms = np.array([term for column_input in inputs for term in column_input.terms], dtype=np.intp)
        # The rows that have all these terms, in the pilot's one chain.
        rows = np.flatnonzero(~np.isnan(self.pilot.values[terms, 0]).any(axis=0))
        if not len(rows):
            raise ValueError(f"model: no row has every column of {factor.name()}")
        # Make the factor's calls of bs() use the spline that accepts any proposed value.
        factor.names = {name: _clipped_bs if value is patsy.bs else value for name, value in factor.names.items()}
        expression = FormulaExpression(inputs, factor.info(_patsy_data(inputs, ChainRows(self.pilot, rows))))
        return self._standardise(expression, factor.name(), rows)

    def _standardise(self, expression: FormulaExpression, code: str, rows: Indices) -> FormulaExpression:
        """Give an expression its mean and scale in these rows, and check that it can be evaluated row by row.

        The check evaluates it again in every second row alone. An expression such as `x - x.mean()` then changes by
        more than rounding error. `code` is its text, for error messages.
        """
        in_all_rows = np.array(expression.columns(ChainRows(self.pilot, rows)))
        in_alternate_rows = np.array(expression.columns(ChainRows(self.pilot, rows[1::2])))
        if np.isnan(in_all_rows).all(axis=1).any():
            raise ValueError(f"model: {code} is not a finite number in any row")
        mean = np.nanmean(in_all_rows, axis=1)
        scale = np.nanstd(in_all_rows, axis=1)
        if not np.allclose(in_all_rows[:, 1::2], in_alternate_rows, rtol=1e-9, atol=1e-9 * scale.max(), equal_nan=True):
            raise ValueError(f"model: {code} depends on the other rows; use center(), standardize() or fixed numbers")
        return replace(expression, mean=mean, scale=np.where(scale > 0, scale, 1.0))

    def _factor_column(self, j: int) -> _FactorColumn:
        """Return column j and its terms, if a formula may use it."""
        column = self.encoding.columns[j]
        terms = np.flatnonzero(self.encoding.term_columns == j)
        if column.kind not in ("number", "levels"):
            raise ValueError(f"model uses column {column.name!r}, which holds {column.kind} and is not imputed")
        if np.isnan(self.pilot.values[terms]).all() and len(terms):
            raise ValueError(f"model uses column {column.name!r}, which has no values")
        return _FactorColumn(column, terms)


def _with_lower_order_terms(
    products: Sequence[tuple[Factor, ...]], factors: Mapping[Factor, Feature]
) -> list[_FactorProduct]:
    """Return a feature for every subset of each product, so that centring and reference levels do not matter."""
    subsets = {}
    for product in products:
        for size in range(1, len(product) + 1):
            for subset in combinations(product, size):
                subsets[frozenset(subset)] = subset
    return [_FactorProduct(tuple(factors[factor] for factor in subset)) for subset in subsets.values()]


def _sole_transforms(factors: Sequence[Feature]) -> dict[int, FormulaExpression]:
    """Return, by term, the expressions of one term that no other factor reads."""
    uses = Counter(term for factor in factors for term in factor.terms)
    transforms = {}
    for factor in factors:
        if isinstance(factor, FormulaExpression) and len(factor.terms) == 1:
            (term,) = factor.terms
            if uses[term] == 1:
                transforms[term] = factor
    return transforms


def _is_categorical_number(factor: Feature) -> bool:
    """Say whether the factor takes a numeric column as a category, as `C(x)` does."""
    if not isinstance(factor, FormulaExpression):
        return False
    return bool(factor.info.categories and factor.info.factor.is_categorical_column)


def _terms_of(features: Iterable[Feature]) -> frozenset[int]:
    return frozenset(term for feature in features for term in feature.terms)


def _patsy_data(inputs: Sequence[_FactorColumn], rows: TermSource) -> dict[Hashable, pd.Series]:
    """Decode the columns that a factor reads, by name."""
    return {column_input.column.name: column_input.series(rows) for column_input in inputs}


def _lacks_any(terms: Collection[int], rows: TermSource) -> Mask:
    """Mark the rows in which any of the terms is empty."""
    lacks = np.zeros(rows.shape, dtype=bool)
    for term in terms:
        lacks |= np.isnan(rows.raw(term))
    return lacks
