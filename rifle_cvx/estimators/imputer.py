"""Filling a table's gaps by robust regression on each row's other cells."""

import warnings
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.checks import Array, check_choice, check_count, check_shapes
from rifle_cvx._utils.seeds import Seed
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.estimators.base import RobustEstimator
from rifle_cvx.imputation.constraints.fitted import Structure
from rifle_cvx.imputation.single.blend import Team, fitted_team, related_terms
from rifle_cvx.imputation.single.cells import Cells, raw_terms
from rifle_cvx.imputation.single.groups import Groups, column_of_labels
from rifle_cvx.imputation.single.panel import recipes_for
from rifle_cvx.imputation.single.trees import Trees
from rifle_cvx.imputation.single.widening import widened
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.estimate import METHODS
from rifle_cvx.preprocessing.bounds import Limits
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms
from rifle_cvx.preprocessing.expansion import check_degree
from rifle_cvx.preprocessing.frames import ColumnLike, Table, TableLike, like_input
from rifle_cvx.preprocessing.inputs import Training, by_partition, sample_size
from rifle_cvx.preprocessing.partitions import is_dask

# Rows are filled in blocks, so that memory does not grow with the table.
_BLOCK_CELLS = 400_000


@dataclass(kw_only=True, eq=False, repr=False)
class RobustImputer(OneToOneFeatureMixin, TransformerMixin, RobustEstimator):
    """Fill the gaps of an array or a frame, keeping its kind, shape, labels, dtypes and observed cells.

    Where settings are "auto", several predictors are fitted and blended, column by column, by their error
    on observed cells that were hidden from them.

    Parameters
    ----------
    radius, ridge, moments, degree : as in `RobustRegressor`.
    components : the normal components in a mixture, each with its own moments and box. "auto" tries
        mixtures of several sizes if the radius is "auto" too, and is otherwise 1.
    n_mixtures : how many mixtures, from different starts, are averaged.
    trees : whether trees join the blend, in the columns where the hidden cells show that they help. They are
        tried only if `radius`, `ridge`, `moments`, `degree`, `components` and `scheme` all have their defaults.
    scheme : "pattern" solves for each pattern of gaps and each column. "shortcut" solves once for each
        column, and reuses that worst case for every pattern.
    bounds : limits on the fills in place of the observed range: (low, high), or a dict of those by column.
        None on either side is no limit. Without it, an end of the range gives way where many of the training
        rows are predicted beyond it and the data show no limit there; `notes_` says so.
    integers : whether a column whose observed values are all whole gets whole fills. "auto" is True for a
        DataFrame, and False for an array. Unless it is False, 0/1 columns that store one category stay valid.
    groups : the column that labels clusters of rows. Each cluster gets its own levels, and a column that is
        constant within clusters stays so.
    rules : linear equalities and inequalities for the fills to meet, such as "total == rent + food".
    only_if : for each column that applies to some rows only, the condition, as in {"miles": "owns_car"}. Its
        other gaps stay empty.

    Attributes
    ----------
    weights_ : a DataFrame of each predictor's share in each term.
    cv_results_ : each candidate's RMSE on the hidden cells, in standard deviations.
    effective_rows_ : as in `RobustRegressor`.
    notes_ : each decision taken for the user, in words.
    """

    radius: float | str = "auto"
    ridge: float | str = "auto"
    moments: str = "auto"
    degree: int = 1
    components: int | str = "auto"
    n_mixtures: int = 8
    trees: bool = True
    scheme: str = "pattern"
    bounds: Limits | None = None
    integers: bool | str = "auto"
    groups: str | int | None = None
    rules: str | Collection[str] | None = None
    only_if: Mapping[Hashable, str] | None = None
    random_state: Seed = 0

    def fit(self, X: TableLike, y: "ColumnLike | None" = None, sample_weight: ArrayLike | None = None) -> Self:
        """`sample_weight` is as in `RobustRegressor.fit`. A row of weight 0 informs nothing, but can be filled."""
        is_shortcut = self._checked_scheme() == "shortcut"
        with_trees = self._tries_trees()
        training = self._training(X, None, sample_weight, needs_target=False)
        plain, encoding, cells, structure, groups = self._prepared(training)
        places = np.flatnonzero(np.asarray(sample_weight)) if training.n_left_out else None
        notes = training.notes + cells.notes(structure.encoding) + structure.notes(training.tables, cells, places)
        notes, team = notes + (groups.notes() if groups else []), Team([], [], np.zeros((0, 0)))
        blocks = plain.standardised(encoding)
        del plain  # The experts need the room.
        if width := len(encoding.active_terms):
            terms = blocks.sample(sample_size(width))
            components = 1 if is_shortcut or (self.degree == 2 and self.components == "auto") else self.components
            recipes = recipes_for(terms, self.moments, self.radius, self.ridge, components, self.n_mixtures, notes)
            with serial_blas(width):
                team = fitted_team(
                    recipes, blocks, training.weights, terms, encoding, self.random_state, notes, with_trees=with_trees
                )
        self._experts, self._names, self._weights, self.cv_results_ = team
        self._structure, self._groups = structure if structure or groups else None, groups
        self._encoding, self._cells, self._is_shortcut, self.notes_ = encoding, cells, is_shortcut, notes
        if width and groups is None:
            self._cells = widened(cells, encoding, terms, self._predictions, self.bounds, notes)
        return self

    def transform(self, X: TableLike) -> TableLike:
        """A row's fills depend on that row and the fit, never on the other rows."""
        check_is_fitted(self)
        asked = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if is_dask(X) and asked == "default":
            return by_partition(self.transform, X, self._encoding.columns)
        table = self._table(X)
        filled = self._filled(table)
        names = getattr(table, "columns", ()) if hasattr(X, "columns") else ()
        # scikit-learn would relabel a frame whose names the fit never saw, and so lose its values.
        if not hasattr(self, "feature_names_in_") and any(isinstance(name, str) for name in names):
            return np.asarray(filled)
        # It would also make objects of another library's columns, where `set_output` asks for pandas.
        is_converted = asked != "default" and len(names) and not type(X).__module__.startswith(asked)
        return filled if is_converted else like_input(X, filled)

    @property
    def weights_(self) -> pd.DataFrame:
        return pd.DataFrame(self._weights, self._names, self._encoding.active_terms[: self._weights.shape[1]])

    def _checked_scheme(self) -> str:
        check_choice("moments", self.moments, ("auto", *METHODS))
        check_count("n_mixtures", self.n_mixtures)
        if self.scheme == "shortcut" and self.components not in ("auto", 1):
            raise ValueError("scheme='shortcut' has one worst case for each column, so it needs components=1")
        return check_choice("scheme", self.scheme, ("pattern", "shortcut"))

    def _tries_trees(self) -> bool:
        if not isinstance(self.trees, bool | np.bool_):
            raise ValueError(f"trees must be True or False; got {self.trees!r}")
        settings = self.radius, self.ridge, self.moments, self.components
        is_free = all(isinstance(each, str) and each == "auto" for each in settings)
        return bool(self.trees) and is_free and self.degree == 1 and self.scheme == "pattern"

    def _prepared(self, training: Training) -> tuple[PlainTerms, Encoding, Cells, Structure, Groups | None]:
        """The terms that the experts learn from, with their encoding, and all that shapes the fills afterwards."""
        labels, tables = column_of_labels(self.groups, training.head), training.tables
        plain, groups = PlainTerms(training, labels=labels), None
        encoding = plain.encoding(check_degree(self.degree))[0]
        cells = Cells.fit(tables, encoding.columns, self.bounds, self.integers)
        structure = Structure.declared(encoding, self.rules, self.only_if, self.bounds)
        structure = structure.fitted(tables, plain.values, find_sets=self.integers is not False)
        cells = structure.with_whole_gates(cells, plain.values)
        if structure.skips:
            # Answers that do not apply, such as a 0 for "no car", would bend the relations among those that do.
            plain = plain.changed(structure.skips.blanked)
        if labels is not None:
            groups = Groups.fit(tables, labels, structure, cells)
            plain = plain.changed(groups.within, list(tables.each(groups.codes)))
        if structure.skips or groups:
            encoding = plain.encoding(self.degree)[0]
        return plain, encoding, cells, structure, groups

    def _filled(self, table: Table) -> Table:
        encoding, cells, structure, groups = self._encoding, self._cells, self._structure, self._groups
        if structure is None:
            return cells.filled(table, encoding, self._predictions(encoding.transform(table)))
        values, answered = structure.read(table)
        if groups is None:
            known = structure.known(values, answered)
            predicted = self._raw_predictions(structure.skips.blanked(known))
        else:
            groups.warn_of_new(table, values, codes := groups.codes(table))
            known = structure.known(groups.with_shared(values, codes), answered)
            predicted = groups.predicted(self._raw_predictions, structure.skips.blanked(known), codes)
        values = structure.completed(known, predicted, answered, cells, cells.grid(table))
        filled = cells.written(table, encoding, values, structure.skips.skipped(values))
        for caution in structure.cautions(filled):
            warnings.warn(caution, stacklevel=5)
        return filled

    def _raw_predictions(self, values: Array) -> Array:
        return raw_terms(self._encoding, self._predictions(self._encoding.standardised(values)))

    def _predictions(self, terms: Array) -> Array:
        predictions = np.zeros((len(terms), self._weights.shape[1]))
        gappy = np.flatnonzero(np.isnan(terms).any(axis=1))
        block = len(terms) if self._is_shortcut else max(1, _BLOCK_CELLS // max(1, terms.shape[1]))
        with serial_blas(terms.shape[1]):
            for start in range(0, len(gappy), block):
                rows = gappy[start : start + block]
                predictions[rows] = self._predict(terms[rows])
        return predictions

    def _predict(self, terms: Array) -> Array:
        rows, gaps = GappyRows(terms), np.isnan(terms[:, : self._weights.shape[1]])
        total = np.zeros(gaps.shape)
        for expert, weights in zip(self._experts, self._weights, strict=True):
            wanted = gaps & (weights > 0)
            if isinstance(expert, Trees):
                total += weights * expert.predict(terms, wanted)
            elif self._is_shortcut:
                total += weights * expert.predict_from_one_worst_case(terms, wanted, related_terms(self._encoding))
            else:
                total += weights * expert.predict(terms, rows, wanted)
        return total

    def _check_loaded(self) -> None:
        active = int(self._encoding.active.sum())
        check_shapes(self, _weights=(len(self._experts), len(self._encoding.active_owners)))
        check_shapes(self._cells, fillable=(len(self._encoding.columns),))
        if any(
            part.encoding.columns != self._encoding.columns
            for part in (self._structure, self._groups)
            if part is not None
        ):
            raise ValueError("the rules or the clusters are for other columns")
        for expert in self._experts:
            check_shapes(expert.inputs.guide if isinstance(expert, Trees) else expert, unseen=(active, active))
            if isinstance(expert, Trees) and not np.array_equal(expert.owners, self._encoding.active_owners):
                raise ValueError("the trees are for other columns")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
