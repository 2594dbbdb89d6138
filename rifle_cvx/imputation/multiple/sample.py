"""A user's table as the draws see it: its numbers, its design, and what its rows must obey."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_weights, name_list
from rifle_cvx.imputation.constraints.indicators import indicator_sets
from rifle_cvx.imputation.constraints.rules import Rules
from rifle_cvx.imputation.constraints.skips import Skips
from rifle_cvx.imputation.limits import declared_columns
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.ranges import Range
from rifle_cvx.imputation.multiple.structure import Structure
from rifle_cvx.imputation.multiple.variables import Variable
from rifle_cvx.imputation.single.cells import Cells
from rifle_cvx.preprocessing.bounds import Limits, limits_by_name
from rifle_cvx.preprocessing.clusters import Clusters
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms, encode
from rifle_cvx.preprocessing.frames import ColumnLike, Table, as_pandas
from rifle_cvx.preprocessing.inputs import Training

_WEIGHTS = "(weights)"


@dataclass(frozen=True)
class Declared:
    """What `multiple_impute` was told about the table."""

    groups: "Hashable | ColumnLike | None" = None
    weights: "Hashable | ColumnLike | None" = None
    rules: str | Collection[str] | None = None
    only_if: Mapping[Hashable, str] | None = None
    bounds: Limits | None = None
    integers: bool | str = "auto"


@dataclass(frozen=True, eq=False)
class Sample:
    """`known` is (terms, rows): what was observed, or follows from that. `design` has the weights' term, if any.

    `original` is the user's table, where `table` has gained a column of weights.
    """

    table: Table
    encoding: Encoding
    cells: Cells
    known: Array
    weights: Array
    clusters: Clusters | None
    design: frozenset[int]
    variables: tuple[Variable, ...]
    structure: Structure
    breaches: tuple[str, ...]
    notes: tuple[str, ...]
    original: Table | None = None

    @classmethod
    def of(cls, table: Table, declared: Declared) -> "Sample":
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table, copy=False).add_prefix("x")
        (labels, label_place), (sizes, size_place) = (_column(frame, declared, each) for each in ("groups", "weights"))
        clusters = None if labels is None else Clusters.of(labels)
        weights = np.ones(len(table)) if sizes is None else check_weights(sizes, len(table))
        if size_place is None and (weights != 1).any():
            # As a last column they can predict, so that strata may have their own slopes.
            names, bounds = list(map(str, frame.columns)), declared.bounds
            if bounds is not None and not isinstance(bounds, Mapping):
                bounds = dict(zip(names, limits_by_name(bounds, names, "column").T.tolist(), strict=True))
            integers = declared.integers if table is frame else declared.integers is True
            named = replace(declared, weights=_WEIGHTS, bounds=bounds, integers=integers)
            return replace(cls.of(frame.assign(**{_WEIGHTS: weights}), named), original=table)
        encoding = PlainTerms(Training.of(table, None, needs_target=False), labels=label_place).encoding()[0]
        cells = Cells.fit(Blocks([table]), encoding.columns, declared.bounds, declared.integers)
        rules, skips = Rules.parse(declared.rules, encoding, declared.bounds), Skips.parse(declared.only_if, encoding)
        values, answered = encode(encoding.columns, table), frame.notna().to_numpy()
        breaches = (*rules.broken(values), *skips.broken(values, answered)) if rules or skips else ()
        sets = indicator_sets(values, encoding)
        for each in sets:
            values = each.deduced(values)
        known = (rules.deduced(values) if rules else values).T.copy()
        in_sets = {term for each in sets for term in each.terms.tolist()}
        columns = (np.flatnonzero(encoding.active & (encoding.owners == j)) for j in range(len(encoding.columns)))
        groups = [*(each.terms for each in sets), *(each for each in columns if len(each) and each[0] not in in_sets)]
        shared = [clusters is not None and _spread(known, terms, clusters) for terms in groups]
        known = rules.deduced(known.T).T if rules and any(shared) else known
        skipped = skips.skipped(known.T)[:, encoding.owners].T
        known = np.where(np.isnan(known) & ~skipped, _constants(encoding, cells)[:, None], known)
        ranges = _ranges(encoding, cells, declared.bounds)
        variables = tuple(
            Variable(
                "/".join(dict.fromkeys(encoding.columns[j].name for j in encoding.owners[terms])),
                terms,
                known[terms],
                (np.isnan(known[terms]) & ~skipped[terms]).any(axis=0),
                ranges.get(terms[0]) if len(terms) == 1 else None,
                is_shared,
            )
            for terms, is_shared in zip(groups, shared, strict=True)
        )
        structure = Structure(rules, skips, variables, known, answered, cells.grid(table)[encoding.owners])
        design = frozenset(np.flatnonzero(encoding.owners == size_place).tolist())
        kept = [each.name for each in variables if each.is_shared]
        remarks = [*(each.note(encoding) for each in sets), *cells.notes(encoding)]
        remarks += [f"Constant within each cluster, and kept so: {name_list(kept, most=60)}."] * bool(kept)
        return cls(
            table, encoding, cells, known, weights, clusters, design, variables, structure, breaches, tuple(remarks)
        )

    def with_variables(self, variables: tuple[Variable, ...]) -> "Sample":
        return replace(self, variables=variables, structure=replace(self.structure, variables=variables))

    def as_chains(self, count: int) -> Chains:
        return Chains(np.repeat(self.known[:, None], count, axis=1), self.encoding.units, self.clusters)

    def written(self, values: Array) -> Table:
        """The table, filled from one chain's (terms, rows)."""
        skips = self.structure.skips
        found = self.cells.written(self.table, self.encoding, values.T, skips.skipped(values.T) if skips else None)
        if self.original is None:
            return found
        found = pd.DataFrame(found).iloc[:, :-1]
        return (
            found.set_axis(self.original.columns, axis=1)
            if isinstance(self.original, pd.DataFrame)
            else found.to_numpy()
        )


def _column(frame: pd.DataFrame, declared: Declared, option: str) -> tuple[pd.Series | None, int | None]:
    """The column that an option names and its position, or the values that it gives."""
    given, names = getattr(declared, option), list(map(str, frame.columns))
    if given is None:
        return None, None
    if isinstance(given, str | int | np.integer):
        if str(given) in names:
            return frame.iloc[:, names.index(str(given))], names.index(str(given))
        raise ValueError(f"{option} names {given!r}, which is no column; they are {name_list(names)}")
    values = as_pandas(given)
    if np.shape(values) != (len(frame),):
        raise ValueError(
            f"{option} must name one column, or have a value for each of the {len(frame)} rows; got shape "
            f"{np.shape(values)}"
        )
    return pd.Series(values, name=option), None


def _spread(known: Array, terms: Indices, clusters: Clusters) -> bool:
    """Give a cluster's value to all its rows, in place, if the terms are constant within clusters."""
    if (shared := clusters.shared(known[terms])) is not None:
        known[terms] = np.where(np.isnan(shared), known[terms], shared)
    return shared is not None


def _constants(encoding: Encoding, cells: Cells) -> Array:
    """The value of each term that never varies, and otherwise NaN."""
    only = cells.settled(encoding.units.location[None], encoding)[0]
    return np.where(~encoding.active & cells.fillable[encoding.owners], only, np.nan)


def _ranges(encoding: Encoding, cells: Cells, bounds: Limits | None) -> dict[int, Range]:
    """For the term of each numeric column that varies. Only the declared limits are firm as yet."""
    owners: Indices = encoding.owners
    are_numbers: Mask = np.array([column.kind == "number" for column in encoding.columns])[owners] & encoding.active
    names = [column.name for column in encoding.columns]
    firm = limits_by_name({} if bounds is None else bounds, names, "column")
    is_declared = declared_columns(bounds, names)
    return {
        term: Range(cells.limits[:, column], firm[:, column], bool(cells.whole[column]), bool(is_declared[column]))
        for term, column in enumerate(owners.tolist())
        if are_numbers[term]
    }
