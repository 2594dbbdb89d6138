"""Edit rules: linear equalities and inequalities among a row's values.

The rules serve for deductive imputation, which finds the missing values that the equalities determine, and for the
minimal adjustment of imputed values that violate them. Observed values never change. A rule that reads a cell that
stays empty does not bind that row.
"""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask, name_list
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx.imputation.constraints.comparisons import Comparison
from rifle_cvx.imputation.constraints.elimination import Elimination
from rifle_cvx.imputation.constraints.projection import FeasibleRegion
from rifle_cvx.imputation.constraints.repair import project_with_fallbacks
from rifle_cvx.imputation.constraints.syntax import ConstraintText
from rifle_cvx.imputation.constraints.violations import ConstraintViolations
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds
from rifle_cvx.preprocessing.encoding import Encoding

# A column that never varied gets this share of the smallest scale: it is the last to move, but still can.
_CONSTANT_COLUMN_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class EditRules:
    """A table's edit rules. As a truth value, it is false if there are none.

    `bounds` has a row of lower and a row of upper bounds, by term, which no rule overrides.
    """

    comparisons: tuple[Comparison, ...]
    bounds: Array
    encoding: Encoding

    @classmethod
    def parse(
        cls, texts: str | Collection[str] | None, encoding: Encoding, bounds: BoundsLike | None = None
    ) -> "EditRules":
        """Read the user's rules, and raise ValueError if they are malformed or no row could meet them."""
        comparisons = tuple(comparison for text in rule_texts(texts) for comparison in _parse_rule(text, encoding))
        names = [column.name for column in encoding.columns]
        term_bounds = read_bounds({} if bounds is None else bounds, names, "column")[:, encoding.term_columns]
        term_bounds = np.where(_is_level_indicator(encoding), [[0.0], [1.0]], term_bounds)
        rules = cls(comparisons, term_bounds, encoding)
        rules._check_feasible()
        return rules

    def __bool__(self) -> bool:
        return bool(self.comparisons)

    @cached_property
    def terms(self) -> Indices:
        """The terms that some rule reads."""
        return np.array(sorted({term for rule in self.comparisons for term in rule.terms}), dtype=np.intp)

    def margins(self, values: Array) -> Array:
        """Return a column of slack for each inequality: negative where it is violated, and NaN where it is unknown."""
        margins = [rule.margin(values) for rule in self.comparisons if rule.sign != "=="]
        # Stacking on an array with no columns gives the right shape when there is no inequality.
        no_columns = np.empty((len(values), 0))
        return np.column_stack([no_columns, *margins])

    def met(self, values: Array) -> Mask:
        """Return the rows that violate no rule."""
        return ~_violates_any(self.comparisons, values)

    def deduced(self, values: Array) -> Array:
        """Return a copy with the missing values that the equalities determine, unless they violate a rule or bound."""
        values = values.copy()
        for component in _connected_components(self._equalities):
            equalities = component.renumbered(self._equalities)
            block = values[:, component.terms]
            patterns = MissingnessPatterns.of(np.isnan(block))
            # The mask that was grouped marks the missing values, so here `observed` does too.
            for pattern, is_missing in enumerate(patterns.observed):
                elimination = Elimination(equalities, np.flatnonzero(is_missing).tolist())
                determined = elimination.determined
                if not determined:
                    continue
                rows = patterns.rows(pattern)
                # The zeros are placeholders for the unknowns, on which no determined term depends.
                solution = elimination.completed(np.nan_to_num(block[rows]))[:, determined]
                values[rows] = self._insert_where_valid(values[rows], component.terms[determined], solution)
        return values

    def null_space_basis(self, missing: Mask) -> Array:
        """Return a basis of the changes to one row's missing values that keep the equalities, a direction in each row.

        Only the missing values among `terms` move. Directions are sparse, and whole where the coefficients allow.
        """
        unknowns = self.terms[missing[self.terms]].tolist()
        return Elimination(self._equalities, unknowns).null_space_basis(len(missing))

    def repaired(
        self,
        values: Array,
        is_imputed: Mask,
        limits: Array,
        grid: Mask | Array,
        scale: Array,
        binding: Mask | None = None,
    ) -> Array:
        """Return the nearest values, in units of `scale`, that meet the rules and differ only where `is_imputed`.

        `limits` (two rows), `grid` and `scale` are by term. A `grid` of 1 asks for whole numbers, 100 for hundredths,
        and 0 for any number. Where nothing else will do, the limits yield, then their signs, then the grid, but never
        the bounds. Rules that hold already, or that the observed values put out of reach, change nothing. `binding`
        is (rows, comparisons), and tells which comparisons each row must meet, if not all.
        """
        values = values.copy()
        term_grid = np.where(_is_level_indicator(self.encoding), 1.0, grid)
        if binding is None:
            binding = np.ones((len(values), len(self.comparisons)), bool)
        for component in _connected_components(self.comparisons):
            terms = component.terms
            block = values[:, terms]
            is_unknown = is_imputed[:, terms] & ~np.isnan(block)
            comparisons = component.renumbered(self.comparisons)
            for task in _repair_tasks(block, is_unknown, comparisons, binding[:, component.positions]):
                region = FeasibleRegion(
                    comparisons=task.comparisons,
                    unknowns=task.unknowns.tolist(),
                    limits=limits[:, terms],
                    scale=_positive_scale(scale[terms]),
                    grid=term_grid[terms],
                )
                # The zeros are placeholders for cells that stay empty, which none of the task's comparisons reads.
                points = project_with_fallbacks(np.nan_to_num(block[task.rows]), region, self.bounds[:, terms])
                values[np.ix_(task.rows, terms[task.unknowns])] = points[:, task.unknowns]
        return values

    def violation_notes(self, values: Array) -> list[str]:
        """Return notes on the rows whose observed values violate a rule, or leave no way to meet it."""
        return ConstraintViolations.from_masks(self.violating_rows(values), len(values)).notes()

    def violating_rows(self, values: Array, stays_empty: Mask | None = None) -> dict[str, Mask]:
        """Return, by description, the rows whose observed values violate a rule or leave no way to meet it.

        `stays_empty` marks the missing values that will not be imputed.
        """
        missing = np.isnan(values)
        to_impute = missing if stays_empty is None else missing & ~stays_empty
        completed = self._repair_within_bounds(np.where(to_impute, self._typical_row, values), missing)
        masks: dict[str, Mask] = {}
        for rule in self.comparisons:
            is_violated = rule.margin(values) < 0
            is_infeasible = (rule.margin(completed) < 0) & ~is_violated
            for verb, rows in (("break", is_violated), ("cannot be completed to meet", is_infeasible)):
                description = f"Left alone, because their observed cells {verb} the rule {rule.text!r}"
                masks[description] = masks.get(description, False) | rows
        return masks

    @cached_property
    def _equalities(self) -> list[Comparison]:
        return [rule for rule in self.comparisons if rule.sign == "=="]

    @property
    def _typical_row(self) -> Array:
        """Each term's location, moved within its bounds."""
        n_terms = self.bounds.shape[1]
        return np.clip(np.nan_to_num(self.encoding.scaler.location[:n_terms]), *self.bounds)

    def _insert_where_valid(self, values: Array, terms: Indices, solution: Array) -> Array:
        """Put the solution, clipped to the bounds, into these terms in the rows where it violates no rule."""
        trial = values.copy()
        trial[:, terms] = np.clip(solution, *self.bounds[:, terms])
        affected = [rule for rule in self.comparisons if set(terms) & set(rule.terms)]
        return np.where(_violates_any(affected, trial)[:, None], values, trial)

    def _repair_within_bounds(self, values: Array, is_imputed: Mask) -> Array:
        """Repair with no limits but the bounds, and no grid for the numeric columns."""
        n_terms = self.bounds.shape[1]
        return self.repaired(values, is_imputed, self.bounds, np.zeros(n_terms), self.encoding.scaler.scale[:n_terms])

    def _check_feasible(self) -> None:
        """Raise ValueError, naming the rules at fault, if no row could meet them all."""
        conflict = self._irreducible_conflict()
        if not conflict:
            return
        subject = f"the rules {name_list(conflict)} together" if len(conflict) > 1 else f"the rule {conflict[0]!r}"
        no_bounds = np.tile([[-np.inf], [np.inf]], self.bounds.shape[1])
        if replace(self, bounds=no_bounds)._irreducible_conflict():
            raise ValueError(f"{subject} cannot be met")
        raise ValueError(f"{subject} cannot be met within the bounds")

    def _irreducible_conflict(self) -> list[str]:
        """Return an irreducible infeasible subset of the rules, by the deletion filter, or none if all are feasible."""
        texts = list(dict.fromkeys(rule.text for rule in self.comparisons))
        if self._is_feasible(texts):
            return []
        conflict = texts
        for text in texts:
            others = [other for other in conflict if other != text]
            if not self._is_feasible(others):
                conflict = others
        return conflict

    def _is_feasible(self, texts: list[str]) -> bool:
        """Tell whether a row with every value missing can be imputed to meet these rules."""
        subset = replace(self, comparisons=tuple(rule for rule in self.comparisons if rule.text in texts))
        start = self._typical_row[None]
        repaired = subset._repair_within_bounds(start, np.ones(start.shape, bool))
        return bool(subset.met(repaired)[0])


def rule_texts(texts: str | Collection[str] | None) -> list[str]:
    """Check the argument `rules`, and return it as a list."""
    if texts is None:
        return []
    if isinstance(texts, str):
        return [str(texts)]
    # An iterator is refused, because the first fit would use it up.
    is_list_like = isinstance(texts, Collection) and not isinstance(texts, Mapping)
    if not is_list_like or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"rules must be a list of texts such as 'total == rent + food'; got {texts!r}")
    return [str(text) for text in texts]


def _parse_rule(text: str, encoding: Encoding) -> Iterator[Comparison]:
    """Yield the comparisons of one rule, which may chain them or join them by "and"."""
    source = ConstraintText(text, encoding, f"the rule {text!r}")
    tree = source.tree
    clauses = tree.values if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And) else [tree]
    for clause in clauses:
        relations = source.relations(clause) if isinstance(clause, ast.Compare) else []
        if not relations or any(relation.sign in ("!=", "in", "not in") for relation in relations):
            raise source.error("must compare sums with ==, <=, <, >= or >")
        for relation in relations:
            comparison = source.comparison(relation.left, relation.sign, relation.right)
            if not comparison.terms:
                raise source.error("names no column that varies")
            yield comparison


def _violates_any(comparisons: Sequence[Comparison], values: Array) -> Mask:
    """Return the rows that are known to violate one of the comparisons."""
    is_violated = np.zeros(len(values), bool)
    for comparison in comparisons:
        is_violated |= comparison.margin(values) < 0
    return is_violated


def _is_level_indicator(encoding: Encoding) -> Mask:
    """Tell which terms belong to categorical columns."""
    return np.array([bool(column.levels) for column in encoding.columns])[encoding.term_columns]


def _positive_scale(scale: Array) -> Array:
    """Replace the zero scale of each column that never varied by a small one."""
    replacement = _CONSTANT_COLUMN_SCALE * scale[scale > 0].min() if scale.any() else 1.0
    return np.where(scale > 0, scale, replacement)


class _RuleComponent(NamedTuple):
    """Some comparisons that are linked by shared terms: those terms, and the comparisons' positions in their list."""

    terms: Indices
    positions: list[int]

    def renumbered(self, comparisons: Sequence[Comparison]) -> list[Comparison]:
        """Return the component's comparisons, rewritten to read `values[:, terms]`."""
        new_numbers = {term: number for number, term in enumerate(self.terms.tolist())}
        return [comparisons[position].renumbered(new_numbers) for position in self.positions]


def _connected_components(comparisons: Sequence[Comparison], among: Mask | None = None) -> list[_RuleComponent]:
    """Split comparisons into groups that share no term, or no term `among` those given, and so can be solved apart."""
    components: list[_RuleComponent] = []
    for position, comparison in enumerate(comparisons):
        terms = {term for term in comparison.terms if among is None or among[term]}
        if not terms:
            continue
        positions = [position]
        unlinked = []
        for component in components:
            if terms.isdisjoint(component.terms.tolist()):
                unlinked.append(component)
            else:
                terms.update(component.terms.tolist())
                positions += component.positions
        merged = _RuleComponent(np.array(sorted(terms), dtype=np.intp), sorted(positions))
        components = [*unlinked, merged]
    return components


class _RepairTask(NamedTuple):
    """Some rows in which the same unknowns must move to meet the same comparisons."""

    rows: Indices
    unknowns: Indices
    comparisons: list[Comparison]


def _repair_tasks(
    values: Array, is_unknown: Mask, comparisons: list[Comparison], binding: Mask
) -> Iterator[_RepairTask]:
    """Split the repair of the violating rows into independent tasks, so that one hopeless rule stops no other."""
    margins = np.column_stack([comparison.margin(values) for comparison in comparisons])
    reads_unknown = np.column_stack([is_unknown[:, comparison.terms].any(axis=1) for comparison in comparisons])
    binds = binding & ~np.isnan(margins) & reads_unknown
    violating = np.flatnonzero((binds & (margins < 0)).any(axis=1))

    # Rows are grouped by their unknowns and their binding comparisons together. `flags` has both, in that order.
    n_terms = values.shape[1]
    patterns = MissingnessPatterns.of(np.hstack([is_unknown, binds])[violating])
    for pattern, flags in enumerate(patterns.observed):
        rows = violating[patterns.rows(pattern)]
        in_force = [comparisons[position] for position in np.flatnonzero(flags[n_terms:])]
        for component in _connected_components(in_force, among=flags[:n_terms]):
            linked = [in_force[position] for position in component.positions]
            all_hold = np.all([comparison.holds(values[rows]) for comparison in linked], axis=0)
            yield _RepairTask(rows[~all_hold], component.terms, linked)
