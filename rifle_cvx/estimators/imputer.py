"""Single imputation by distributionally robust regression of each missing value on its row's observed values.

This is the imputer of RIFLE (Baharlouei et al., TMLR 2023), extended by stacking. The base imputers are robust ridge
regressions under a normal distribution or a normal mixture, and trees. A missing value of term t is imputed by

    Σₖ weight[k, t] · (prediction of base imputer k),

with weights that are fitted on observed values that were hidden from the base imputers. The predictions are then
made to respect the columns' bounds and types, and any declared rules.
"""

import warnings
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._compat.sklearn import transform_output
from rifle_cvx._utils.checks import Array, check_choice, check_count, check_shapes
from rifle_cvx._utils.seeds import Seed
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.estimators.base import RobustEstimator
from rifle_cvx.imputation.constraints.table_constraints import TableConstraints
from rifle_cvx.imputation.single.candidates import imputer_candidates
from rifle_cvx.imputation.single.cluster_effects import ClusterEffects, column_of_labels
from rifle_cvx.imputation.single.domains import ColumnDomains, raw_terms
from rifle_cvx.imputation.single.stacking import ImputerStack, fit_stack, related_terms
from rifle_cvx.imputation.single.trees import ForestImputer
from rifle_cvx.imputation.single.widening import relax_limits
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.estimate import METHODS
from rifle_cvx.preprocessing.bounds import BoundsLike
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms
from rifle_cvx.preprocessing.expansion import check_degree
from rifle_cvx.preprocessing.frames import ColumnLike, Table, TableLike, imputed_like_input
from rifle_cvx.preprocessing.inputs import TrainingData, by_partition, sample_size
from rifle_cvx.preprocessing.partitions import is_dask

# Rows are imputed in blocks of about this many cells, so that memory does not grow with the table.
_BLOCK_CELLS = 400_000


@dataclass(kw_only=True, eq=False, repr=False)
class ImputerParameters:
    """The arguments of `RobustImputer`, which documents them."""

    radius: float | str = "auto"
    ridge: float | str = "auto"
    moments: str = "auto"
    degree: int = 1
    components: int | str = "auto"
    n_mixtures: int = 8
    trees: bool = True
    scheme: str = "pattern"
    bounds: BoundsLike | None = None
    integers: bool | str = "auto"
    groups: str | int | None = None
    rules: str | Collection[str] | None = None
    only_if: Mapping[Hashable, str] | None = None
    random_state: Seed = 0

    def _check_parameters(self) -> None:
        """Raise if an argument is invalid. The arguments that are not listed here are checked where they are used."""
        check_choice("moments", self.moments, ("auto", *METHODS))
        check_count("n_mixtures", self.n_mixtures)
        if self.scheme == "shortcut" and self.components not in ("auto", 1):
            raise ValueError("scheme='shortcut' has one worst case for each column, so it needs components=1")
        check_choice("scheme", self.scheme, ("pattern", "shortcut"))
        if not isinstance(self.trees, bool | np.bool_):
            raise ValueError(f"trees must be True or False; got {self.trees!r}")

    @property
    def _tries_trees(self) -> bool:
        """Whether trees are a candidate. They are not if the user has asked for a particular linear model."""
        settings = (self.radius, self.ridge, self.moments, self.components)
        is_automatic = all(isinstance(setting, str) and setting == "auto" for setting in settings)
        return bool(self.trees) and is_automatic and self.degree == 1 and self.scheme == "pattern"

    @property
    def _candidate_components(self) -> int | str:
        """The number of mixture components to try, or "auto"."""
        if self.scheme == "shortcut" or (self.degree == 2 and self.components == "auto"):
            return 1
        return self.components


class _ImputerPreprocessing(NamedTuple):
    """What is learned from the training data before any base imputer is fitted.

    `encoding` turns a table into terms. `cells` has the columns' bounds and types, `structure` has the rules and the
    filter questions (`only_if`), and `clusters` has the model of the clusters' own means (`groups`).
    """

    encoding: Encoding
    cells: ColumnDomains
    structure: TableConstraints
    clusters: ClusterEffects | None


class RobustImputer(OneToOneFeatureMixin, TransformerMixin, ImputerParameters, RobustEstimator):
    """Impute the missing values of an array or a frame, keeping its type, shape, labels, dtypes and observed values.

    Where settings are "auto", several base imputers are fitted and stacked, column by column, by their error on
    observed values that were hidden from them.

    Parameters
    ----------
    radius : float or "auto", default "auto"
        The half-width of the box of moments, in standard errors.
    ridge : float or "auto", default "auto"
        The ridge penalty on the standardised coefficients.
    moments : {"auto", "pairwise", "em"}, default "auto"
        How the moments are estimated: from the available pairs of values, or by the EM algorithm.
    degree : {1, 2}, default 1
        Degree 2 adds the products of columns as terms.
    components : int or "auto", default "auto"
        The number of normal components in a mixture, each with its own moments and box. "auto" tries mixtures of
        several sizes if the radius is "auto" too, and is otherwise 1.
    n_mixtures : int, default 8
        How many mixtures, from different starts, are averaged.
    trees : bool, default True
        Whether trees join the stack, in the columns where the hidden values show that they help. They are tried only
        if `radius`, `ridge`, `moments`, `degree`, `components` and `scheme` all have their defaults.
    scheme : {"pattern", "shortcut"}, default "pattern"
        "pattern" solves a problem for each missingness pattern and each column. "shortcut" solves one for each column,
        and reuses its worst-case moments for every pattern.
    bounds : (low, high) or dict of those by column, optional
        Bounds on the imputed values, in place of the observed range. None on either side is no bound. By default, an
        end of the range gives way where many of the training rows are predicted beyond it and the data show no limit
        there; `notes_` says so.
    integers : bool or "auto", default "auto"
        Whether a column whose observed values are all integers is imputed with integers. "auto" is True for a
        DataFrame, and False for an array. Unless it is False, 0/1 columns that encode one category stay valid.
    groups : str or int, optional
        The column that labels clusters of rows. Each cluster gets its own means, and a column that is constant within
        clusters stays so.
    rules : str or collection of str, optional
        Linear equalities and inequalities for the imputed values to meet, such as "total == rent + food".
    only_if : dict, optional
        For each column that applies to some rows only, the condition, as in {"miles": "owns_car"}. In the other rows
        its missing values stay missing.
    random_state : int, Generator or None, default 0
        The seed for the hidden values, the mixtures' starts and the trees.

    Attributes
    ----------
    weights_ : DataFrame
        Each base imputer's weight in each term.
    cv_results_ : DataFrame or None
        Each candidate's RMSE on the hidden values, in standard deviations.
    effective_rows_ : float or None
        The effective sample size of a weighted fit, or None without weights.
    notes_ : list of str
        Each decision taken for the user, in words.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> x = np.arange(50.0)
    >>> table = np.column_stack([x, 2 * x])
    >>> table[24, 1] = np.nan
    >>> imputer = rc.RobustImputer(radius=0, ridge=1e-3, moments="em", components=1)
    >>> imputer.fit_transform(table)[24].round()
    array([24., 48.])
    """

    def fit(self, X: TableLike, y: "ColumnLike | None" = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the base imputers and their stacking weights.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            The training rows, which may have missing values.
        y : None
            It is ignored.
        sample_weight : array, optional
            A survey weight for each row. Only their ratios matter. A row of weight 0 informs nothing, but can be
            imputed.

        Returns
        -------
        RobustImputer
            This imputer, fitted.
        """
        self._check_parameters()
        training = self._start_fit(X, None, sample_weight, needs_target=False)
        raw_values, preprocessing = self._preprocess(training)
        encoding = preprocessing.encoding
        cells = preprocessing.cells
        structure = preprocessing.structure
        clusters = preprocessing.clusters

        # Rows of weight 0 were left out, so the notes need the original positions of the others.
        weighted_rows = np.flatnonzero(np.asarray(sample_weight)) if training.n_left_out else None
        notes = training.notes + cells.notes(structure.encoding)
        notes += structure.notes(training.tables, cells, weighted_rows)
        if clusters:
            notes += clusters.notes()

        blocks = raw_values.standardised(encoding)
        del raw_values  # The base imputers need the memory.
        n_terms = len(encoding.active_terms)
        stack = ImputerStack([], [], np.zeros((0, 0)))  # It stays empty if no term varies.
        if n_terms:
            sample = blocks.sample(sample_size(n_terms))
            candidates = imputer_candidates(
                sample, self.moments, self.radius, self.ridge, self._candidate_components, self.n_mixtures, notes
            )
            with serial_blas(n_terms):
                stack = fit_stack(
                    candidates,
                    blocks,
                    training.weights,
                    sample,
                    encoding,
                    self.random_state,
                    notes,
                    with_trees=self._tries_trees,
                )

        self._base_imputers, self._base_imputer_names, self._weights, self.cv_results_ = stack
        self._structure = structure if structure or clusters else None
        self._groups = clusters
        self._encoding = encoding
        self._cells = cells
        self._is_shortcut = self.scheme == "shortcut"
        self.notes_ = notes
        if n_terms and clusters is None:
            # Whether an end of the observed range should give way depends on the fitted stack's predictions.
            self._cells = relax_limits(cells, encoding, sample, self._predict_terms, self.bounds, notes)
        return self

    def transform(self, X: TableLike) -> TableLike:
        """Impute the missing values. A row's imputed values depend on that row and the fit, never on the other rows.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit.

        Returns
        -------
        array, DataFrame or Dask collection
            A copy of `X` with its missing values imputed.
        """
        check_is_fitted(self)
        output_library = transform_output(self)
        if is_dask(X) and output_library == "default":
            return by_partition(self.transform, X, self._encoding.columns)

        table = self._table(X)
        imputed = self._impute(table)
        names = getattr(table, "columns", ()) if hasattr(X, "columns") else ()
        # If the fit saw no names, scikit-learn would relabel a named frame and lose its values, so it gets an array.
        if not hasattr(self, "feature_names_in_") and any(isinstance(name, str) for name in names):
            return np.asarray(imputed)
        # Where `set_output` asks for a library other than X's, converting from X's type would give object columns.
        if output_library != "default" and len(names) and not type(X).__module__.startswith(output_library):
            return imputed
        return imputed_like_input(X, imputed)

    @property
    def weights_(self) -> pd.DataFrame:
        """The stacking weights, with a row for each base imputer and a column for each imputed term."""
        return pd.DataFrame(
            self._weights, self._base_imputer_names, self._encoding.active_terms[: self._n_imputed_terms]
        )

    @property
    def _n_imputed_terms(self) -> int:
        """How many of the terms are imputed. They come first, and the products of degree 2 follow."""
        return self._weights.shape[1]

    def _preprocess(self, training: TrainingData) -> tuple[PlainTerms, _ImputerPreprocessing]:
        """Return the values that the base imputers learn from, and all that shapes their predictions afterwards."""
        tables = training.tables
        cluster_column = column_of_labels(self.groups, training.head)
        raw_values = PlainTerms(training, labels=cluster_column)
        encoding, _ = raw_values.fit_encoding(check_degree(self.degree))
        cells = ColumnDomains.fit(tables, encoding.columns, self.bounds, self.integers)
        structure = TableConstraints.declared(encoding, self.rules, self.only_if, self.bounds)
        structure = structure.fitted(tables, raw_values.values, find_sets=self.integers is not False)
        cells = structure.with_whole_filters(cells, raw_values.values)
        if structure.skips:
            # Answers that do not apply, such as a 0 for "no car", would distort the relations among those that do.
            raw_values = raw_values.map_values(structure.skips.blanked)
        clusters = None
        if cluster_column is not None:
            clusters = ClusterEffects.fit(tables, cluster_column, structure, cells)
            raw_values = raw_values.map_values(clusters.without_intercepts, list(tables.results(clusters.codes)))
        if structure.skips or clusters:
            # The values have changed, and so have their means and scales.
            encoding, _ = raw_values.fit_encoding(self.degree)
        return raw_values, _ImputerPreprocessing(encoding, cells, structure, clusters)

    def _impute(self, table: Table) -> Table:
        """Predict the missing values, make them meet the bounds and the rules, and write them into a copy."""
        encoding = self._encoding
        cells = self._cells
        structure = self._structure
        clusters = self._groups
        if structure is None:
            return cells.impute(table, encoding, self._predict_terms(encoding.transform(table)))

        # Values that the rules or a row's cluster imply count as known, and inform the other predictions.
        values, answered = structure.read(table)
        if clusters is None:
            known = structure.known(values, answered)
            predicted = self._predict_in_data_units(structure.skips.blanked(known))
        else:
            cluster_codes = clusters.codes(table)
            clusters.warn_of_new_clusters(table, values, cluster_codes)
            known = structure.known(clusters.with_cluster_values(values, cluster_codes), answered)
            predicted = clusters.predicted(self._predict_in_data_units, structure.skips.blanked(known), cluster_codes)

        completed = structure.completed(known, predicted, answered, cells, cells.steps_per_unit(table))
        imputed = cells.write_imputed(table, encoding, completed, structure.skips.skipped(completed))
        for message in structure.violation_warnings(imputed):
            # The frames above this one are `transform`, its guard, and scikit-learn's wrapper for `set_output`.
            warnings.warn(message, stacklevel=5)
        return imputed

    def _predict_in_data_units(self, values: Array) -> Array:
        """Do as `_predict_terms`, with the terms and their predictions in the data's units."""
        return raw_terms(self._encoding, self._predict_terms(self._encoding.standardised(values)))

    def _predict_terms(self, terms: Array) -> Array:
        """Predict the missing standardised terms, block by block. The entries for observed terms mean nothing."""
        predictions = np.zeros((len(terms), self._n_imputed_terms))
        incomplete_rows = np.flatnonzero(np.isnan(terms).any(axis=1))
        n_terms = terms.shape[1]
        # The shortcut would solve its problems again for each block, so it takes all the rows at once.
        block_rows = len(terms) if self._is_shortcut else max(1, _BLOCK_CELLS // max(1, n_terms))
        with serial_blas(n_terms):
            for start in range(0, len(incomplete_rows), block_rows):
                rows = incomplete_rows[start : start + block_rows]
                predictions[rows] = self._predict_block(terms[rows])
        return predictions

    def _predict_block(self, terms: Array) -> Array:
        """Return the weighted sum of the base imputers' predictions."""
        rows = IncompleteRows(terms)
        is_missing = np.isnan(terms[:, : self._n_imputed_terms])
        total = np.zeros(is_missing.shape)
        for base_imputer, weights in zip(self._base_imputers, self._weights, strict=True):
            is_needed = is_missing & (weights > 0)
            if isinstance(base_imputer, ForestImputer):
                predictions = base_imputer.predict(terms, is_needed)
            elif self._is_shortcut:
                predictions = base_imputer.predict_from_one_worst_case(terms, is_needed, related_terms(self._encoding))
            else:
                predictions = base_imputer.predict(terms, rows, is_needed)
            total += weights * predictions
        return total

    def _check_loaded(self) -> None:
        encoding = self._encoding
        n_active = int(encoding.active.sum())
        check_shapes(self, _weights=(len(self._base_imputers), len(encoding.active_term_columns)))
        check_shapes(self._cells, imputable=(len(encoding.columns),))
        for part in (self._structure, self._groups):
            if part is not None and part.encoding.columns != encoding.columns:
                raise ValueError("the rules or the clusters are for other columns")
        for base_imputer in self._base_imputers:
            linear_imputer = base_imputer.inputs.guide if isinstance(base_imputer, ForestImputer) else base_imputer
            check_shapes(linear_imputer, unseen=(n_active, n_active))
            if isinstance(base_imputer, ForestImputer) and not np.array_equal(
                base_imputer.owners, encoding.active_term_columns
            ):
                raise ValueError("the trees are for other columns")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
