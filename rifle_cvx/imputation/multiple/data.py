"""A user's table, prepared for chained equations: its numeric terms, variables, sampling design and constraints.

Values that follow from the observed ones are deduced here, before any are imputed: the last part of a total, the
rest of a category's 0/1 columns, a cluster-level value that another row has, and the value of a constant column.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_weights, name_list
from rifle_cvx.imputation.constraints.indicators import indicator_sets
from rifle_cvx.imputation.constraints.rules import EditRules
from rifle_cvx.imputation.constraints.skips import SkipPatterns
from rifle_cvx.imputation.limits import declared_columns
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.constraints import ChainConstraints
from rifle_cvx.imputation.multiple.ranges import ValueRange
from rifle_cvx.imputation.multiple.variables import ImputationVariable
from rifle_cvx.imputation.single.domains import ColumnDomains
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds
from rifle_cvx.preprocessing.clusters import Clusters
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms, encode
from rifle_cvx.preprocessing.frames import ColumnLike, Table, as_pandas
from rifle_cvx.preprocessing.inputs import TrainingData

_WEIGHT_COLUMN = "(weights)"


@dataclass(frozen=True)
class ImputationOptions:
    """What `multiple_impute` was told about the table."""

    groups: "Hashable | ColumnLike | None" = None
    weights: "Hashable | ColumnLike | None" = None
    rules: str | Collection[str] | None = None
    only_if: Mapping[Hashable, str] | None = None
    bounds: BoundsLike | None = None
    integers: bool | str = "auto"


@dataclass(frozen=True, eq=False)
class ImputationData:
    """The incomplete data, which all the chains share.

    Attributes
    ----------
    table, encoding
        The table to impute, and the map from its columns to terms.
    cells
        The columns' limits and types, with which imputed values are written back.
    known
        An array (terms, rows) of what was observed or deduced, with NaN elsewhere.
    weights
        Each row's sampling weight, which is 1 if none were given.
    weight_terms
        The term of the column of sampling weights, which is a predictor too. It is empty without such a column.
    violations
        Messages about the observed rows that break a rule or a skip pattern.
    original
        The user's table, if `table` has gained a column of weights.
    """

    table: Table
    encoding: Encoding
    cells: ColumnDomains
    known: Array
    weights: Array
    clusters: Clusters | None
    weight_terms: frozenset[int]
    variables: tuple[ImputationVariable, ...]
    constraints: ChainConstraints
    violations: tuple[str, ...]
    notes: tuple[str, ...]
    original: Table | None = None

    @classmethod
    def prepare(cls, table: Table, options: ImputationOptions) -> "ImputationData":
        """Check the options, encode the table, and deduce what can be deduced."""
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table, copy=False).add_prefix("x")
        group_column = _design_column(frame, options.groups, "groups")
        weight_column = _design_column(frame, options.weights, "weights")
        clusters = None if group_column.values is None else Clusters.of(group_column.values)
        weights = np.ones(len(table))
        if weight_column.values is not None:
            weights = check_weights(weight_column.values, len(table))
        if weight_column.position is None and (weights != 1).any():
            return cls._with_weight_column(table, frame, weights, options)

        training = TrainingData.of(table, None, needs_target=False)
        encoding = PlainTerms(training, labels=group_column.position).fit_encoding()[0]
        cells = ColumnDomains.fit(Blocks([table]), encoding.columns, options.bounds, options.integers)
        rules = EditRules.parse(options.rules, encoding, options.bounds)
        skips = SkipPatterns.parse(options.only_if, encoding)
        values = encode(encoding.columns, table)
        is_answered = frame.notna().to_numpy()
        violations = (
            (*rules.violation_notes(values), *skips.violation_notes(values, is_answered)) if rules or skips else ()
        )

        # Deduce what follows from the observed values. `values` is (rows, terms), and `known` is its transpose.
        dummy_sets = indicator_sets(values, encoding)
        for dummy_set in dummy_sets:
            values = dummy_set.deduced(values)
        if rules:
            values = rules.deduced(values)
        known = values.T.copy()
        term_groups = _term_groups(encoding, [dummy_set.terms for dummy_set in dummy_sets])
        is_cluster_level = [_copy_cluster_values(known, terms, clusters) for terms in term_groups]
        if rules and any(is_cluster_level):
            # The values copied within clusters may settle more rules.
            known = rules.deduced(known.T).T
        is_skipped = skips.skipped(known.T)[:, encoding.term_columns].T
        # A constant column takes its one value wherever it applies.
        known = np.where(np.isnan(known) & ~is_skipped, _constants(encoding, cells)[:, None], known)

        ranges = _ranges(encoding, cells, options.bounds)
        variables = tuple(
            ImputationVariable(
                name="/".join(dict.fromkeys(encoding.columns[j].name for j in encoding.term_columns[terms])),
                terms=terms,
                known=known[terms],
                is_missing=np.asarray((np.isnan(known[terms]) & ~is_skipped[terms]).any(axis=0)),
                range=ranges.get(terms[0]) if len(terms) == 1 else None,
                is_cluster_level=is_constant_in_clusters,
            )
            for terms, is_constant_in_clusters in zip(term_groups, is_cluster_level, strict=True)
        )
        resolution = cells.steps_per_unit(table)[encoding.term_columns]
        notes = [dummy_set.note(encoding) for dummy_set in dummy_sets]
        notes += cells.notes(encoding)
        cluster_level_names = [variable.name for variable in variables if variable.is_cluster_level]
        if cluster_level_names:
            notes.append(f"Constant within each cluster, and kept so: {name_list(cluster_level_names, most=60)}.")
        return cls(
            table=table,
            encoding=encoding,
            cells=cells,
            known=known,
            weights=weights,
            clusters=clusters,
            weight_terms=frozenset(np.flatnonzero(encoding.term_columns == weight_column.position).tolist()),
            variables=variables,
            constraints=ChainConstraints(rules, skips, variables, known, is_answered, resolution),
            violations=violations,
            notes=tuple(notes),
        )

    @classmethod
    def _with_weight_column(
        cls, table: Table, frame: pd.DataFrame, weights: Array, options: ImputationOptions
    ) -> "ImputationData":
        """Prepare the table with the weights, which were given as an array, appended as its last column.

        They are then a predictor too, so that the imputation models can differ between sampling strata.
        """
        names = list(map(str, frame.columns))
        bounds = options.bounds
        if bounds is not None and not isinstance(bounds, Mapping):
            # Bounds that were given by position would no longer match the number of columns.
            bounds = dict(zip(names, read_bounds(bounds, names, "column").T.tolist(), strict=True))
        # For an array "auto" means False, which must still hold once the array is a frame.
        integers = options.integers if table is frame else options.integers is True
        options = replace(options, weights=_WEIGHT_COLUMN, bounds=bounds, integers=integers)
        data = cls.prepare(frame.assign(**{_WEIGHT_COLUMN: weights}), options)
        return replace(data, original=table)

    def variable_of_column(self, column: int) -> ImputationVariable | None:
        """Return the variable that holds a column, or None if the column is constant or is not imputed."""
        for variable in self.variables:
            if column in self.encoding.term_columns[variable.terms]:
                return variable
        return None

    def with_variables(self, variables: tuple[ImputationVariable, ...]) -> "ImputationData":
        """Return a copy with these variables, in the constraints too."""
        return replace(self, variables=variables, constraints=replace(self.constraints, variables=variables))

    def incomplete_chains(self, n_chains: int) -> Chains:
        """Return chains that have the known values, and NaN for the missing ones."""
        return Chains(np.repeat(self.known[:, None], n_chains, axis=1), self.encoding.scaler, self.clusters)

    def imputed_table(self, values: Array) -> Table:
        """Return a copy of the user's table with the imputed values of one chain (terms, rows)."""
        skips = self.constraints.skips
        is_skipped = skips.skipped(values.T) if skips else None
        imputed = self.cells.write_imputed(self.table, self.encoding, values.T, is_skipped)
        if self.original is None:
            return imputed
        without_weights = pd.DataFrame(imputed).iloc[:, :-1]
        if isinstance(self.original, pd.DataFrame):
            return without_weights.set_axis(self.original.columns, axis=1)
        return without_weights.to_numpy()


class _DesignColumn(NamedTuple):
    """Cluster labels or sampling weights, if there are any, and their position if they are a column of the table."""

    values: pd.Series | None
    position: int | None


def _design_column(frame: pd.DataFrame, given: "Hashable | ColumnLike | None", option: str) -> _DesignColumn:
    """Read an option that names a column, or gives a value for each row."""
    if given is None:
        return _DesignColumn(None, None)
    names = list(map(str, frame.columns))
    if isinstance(given, str | int | np.integer):
        if str(given) not in names:
            raise ValueError(f"{option} names {given!r}, which is no column; they are {name_list(names)}")
        position = names.index(str(given))
        return _DesignColumn(frame.iloc[:, position], position)
    values = as_pandas(given)
    if np.shape(values) != (len(frame),):
        raise ValueError(
            f"{option} must name one column, or have a value for each of the {len(frame)} rows; got shape "
            f"{np.shape(values)}"
        )
    return _DesignColumn(pd.Series(values, name=option), None)


def _term_groups(encoding: Encoding, dummy_sets: Sequence[Indices]) -> list[Indices]:
    """List each variable's terms: the sets of 0/1 columns, and then every other column that varies."""
    in_sets = {term for terms in dummy_sets for term in terms.tolist()}
    groups = list(dummy_sets)
    for column in range(len(encoding.columns)):
        terms = np.flatnonzero(encoding.active & (encoding.term_columns == column))
        if len(terms) and terms[0] not in in_sets:
            groups.append(terms)
    return groups


def _copy_cluster_values(known: Array, terms: Indices, clusters: Clusters | None) -> bool:
    """Say whether the terms are constant within clusters. If so, give each cluster's value to its rows, in place."""
    cluster_values = None if clusters is None else clusters.cluster_level_terms(known[terms])
    if cluster_values is None:
        return False
    known[terms] = np.where(np.isnan(cluster_values), known[terms], cluster_values)
    return True


def _constants(encoding: Encoding, cells: ColumnDomains) -> Array:
    """Return the one value of each constant term, which is its mean, and NaN for the other terms."""
    means = cells.clip_and_round(encoding.scaler.location[None], encoding)[0]
    return np.where(~encoding.active & cells.imputable[encoding.term_columns], means, np.nan)


def _ranges(encoding: Encoding, cells: ColumnDomains, bounds: BoundsLike | None) -> dict[int, ValueRange]:
    """Return, by term, the range of each numeric column that varies. The hard limits are the declared ones.

    `guessed_limits.with_guessed_limits` adds later those that the data show.
    """
    term_columns: Indices = encoding.term_columns
    are_numbers: Mask = (
        np.array([column.kind == "number" for column in encoding.columns])[term_columns] & encoding.active
    )
    names = [column.name for column in encoding.columns]
    declared_limits = read_bounds({} if bounds is None else bounds, names, "column")
    is_declared = declared_columns(bounds, names)
    return {
        term: ValueRange(
            soft_limits=cells.limits[:, column],
            hard_limits=declared_limits[:, column],
            is_integer=bool(cells.whole[column]),
            is_declared=bool(is_declared[column]),
        )
        for term, column in enumerate(term_columns.tolist())
        if are_numbers[term]
    }
