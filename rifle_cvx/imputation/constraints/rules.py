"""Linear equalities and inequalities among a row's cells. A rule that reads an empty cell does not bind that row."""

import ast
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask, name_list
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx.imputation.constraints.breaches import Breaches
from rifle_cvx.imputation.constraints.comparisons import Comparison
from rifle_cvx.imputation.constraints.elimination import Elimination
from rifle_cvx.imputation.constraints.region import Region
from rifle_cvx.imputation.constraints.syntax import Formula
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds
from rifle_cvx.preprocessing.encoding import Encoding

# How far inside a strict inequality a fractional value is put, in standard deviations: the first that leaves room.
_STRICT_STEPS = (1e-4, 1e-9)


@dataclass(frozen=True, eq=False)
class Rules:
    """`bounds` has each term's lower and upper limit, which no rule overrides. It is false if there are no rules."""

    comparisons: tuple[Comparison, ...]
    bounds: Array
    encoding: Encoding

    @classmethod
    def parse(
        cls, texts: str | Collection[str] | None, encoding: Encoding, bounds: BoundsLike | None = None
    ) -> "Rules":
        found = tuple(each for text in rule_texts(texts) for each in _comparisons(text, encoding))
        names = [column.name for column in encoding.columns]
        ends = read_bounds({} if bounds is None else bounds, names, "column")[:, encoding.term_columns]
        rules = cls(found, np.where(_are_levels(encoding), [[0.0], [1.0]], ends), encoding)
        if conflict := rules.conflict():
            within = "" if replace(rules, bounds=_open(ends)).conflict() else " within the bounds"
            subject = f"the rules {name_list(conflict)} together" if conflict[1:] else f"the rule {conflict[0]!r}"
            raise ValueError(f"{subject} cannot be met{within}")
        return rules

    def __bool__(self) -> bool:
        return bool(self.comparisons)

    @cached_property
    def terms(self) -> Indices:
        return np.array(sorted({term for each in self.comparisons for term in each.terms}), dtype=np.intp)

    def margins(self, values: Array) -> Array:
        """A column for each inequality: its slack, which is negative where it is broken and NaN where it is unknown."""
        found = [each.margin(values) for each in self.comparisons if each.sign != "=="]
        return np.column_stack([np.empty((len(values), 0)), *found])

    def met(self, values: Array) -> Mask:
        """The rows that break no rule."""
        return ~np.any([np.zeros(len(values), bool), *(each.margin(values) < 0 for each in self.comparisons)], axis=0)

    def deduced(self, values: Array) -> Array:
        """A copy in which the gaps that the equalities fix are filled, unless that breaks a rule or a bound."""
        values = values.copy()
        for terms, group in _linked(self._equalities):
            part = values[:, terms]
            patterns = MissingnessPatterns.of(np.isnan(part))
            for g, gaps in enumerate(patterns.observed):
                solver, rows = Elimination(group, np.flatnonzero(gaps).tolist()), patterns.rows(g)
                if fixed := solver.fixed:
                    trial, own = values[rows], terms[fixed]
                    trial[:, own] = solver.completed(np.nan_to_num(part[rows]))[:, fixed]
                    trial[:, own] = np.clip(trial[:, own], *self.bounds[:, own])
                    broken = [each.margin(trial) < 0 for each in self.comparisons if set(own) & set(each.terms)]
                    values[rows] = np.where(np.any(broken, axis=0)[:, None], values[rows], trial)
        return values

    def moves(self, gaps: Mask) -> Array:
        """A basis of the directions within one row's gaps that keep the equalities, a direction in each row.

        Only the gaps among `terms` move. Directions are sparse, and whole where the multipliers allow.
        """
        return Elimination(self._equalities, self.terms[gaps[self.terms]].tolist()).moves(len(gaps))

    def repaired(
        self, values: Array, gaps: Mask, limits: Array, whole: Mask | Array, scale: Array, binding: Mask | None = None
    ) -> Array:
        """The nearest values, in units of `scale`, that differ only in the gaps and meet the rules.

        `limits` (two rows), `whole` and `scale` have an entry for each term; a `whole` of 100 asks for hundredths.
        Where nothing else will do, the limits yield, then their signs, then whole numbers, but never the bounds.
        Rules that hold already, or that the observed cells put out of reach, change nothing.
        `binding` says which comparisons each row must meet, if not all.
        """
        values, grid = values.copy(), np.where(_are_levels(self.encoding), 1.0, whole)
        if binding is None:
            binding = np.ones((len(values), len(self.comparisons)), bool)
        for terms, members in _groups(self.comparisons):
            part, unknown = values[:, terms], gaps[:, terms] & ~np.isnan(values[:, terms])
            group = _renumbered([self.comparisons[k] for k in members], terms)
            margins = np.column_stack([each.margin(part) for each in group])
            binds = binding[:, members] & ~np.isnan(margins)
            binds &= np.column_stack([unknown[:, each.terms].any(axis=1) for each in group])
            wrong = np.flatnonzero((binds & (margins < 0)).any(axis=1))
            patterns = MissingnessPatterns.of(np.hstack([unknown, binds])[wrong])
            for g, pattern in enumerate(patterns.observed):
                rows, bound = wrong[patterns.rows(g)], [group[k] for k in np.flatnonzero(pattern[len(terms) :])]
                for own, linked in _groups(bound, pattern[: len(terms)]):
                    kept, moving = [bound[k] for k in linked], terms[own]
                    region = Region(kept, own.tolist(), limits[:, terms], _positive(scale[terms]), grid[terms])
                    todo = rows[~np.all([each.holds(part[rows]) for each in kept], axis=0)]
                    found = _first_success(np.nan_to_num(part[todo]), _attempts(region, self.bounds[:, terms]))
                    values[np.ix_(todo, moving)] = found[:, own]
        return values

    def broken(self, values: Array) -> list[str]:
        """Notes on the rows whose observed cells break a rule, or leave no way to meet it."""
        return self.breaches(values).notes()

    def breaches(self, values: Array, skipped: Mask | None = None) -> Breaches:
        """`skipped` marks the gaps that stay empty."""
        gaps = np.isnan(values)
        found: dict[str, Mask] = {}
        start = np.where(gaps if skipped is None else gaps & ~skipped, self._centre, values)
        best = self._loosely_repaired(start, gaps)
        for each in self.comparisons:
            observed = each.margin(values) < 0
            for label, rows in (
                ("break", observed),
                ("cannot be completed to meet", (each.margin(best) < 0) & ~observed),
            ):
                key = f"Left alone, because their observed cells {label} the rule {each.text!r}"
                found[key] = found.get(key, False) | rows
        return Breaches.of(found, len(values))

    def conflict(self) -> list[str]:
        """Rules that no row can meet together, none of them to spare. Empty if there are none."""
        texts = list(dict.fromkeys(each.text for each in self.comparisons))
        if self._can_meet(texts):
            return []
        for text in texts.copy():
            if not self._can_meet(others := [other for other in texts if other != text]):
                texts = others
        return texts

    @cached_property
    def _equalities(self) -> list[Comparison]:
        return [each for each in self.comparisons if each.sign == "=="]

    @property
    def _centre(self) -> Array:
        return np.clip(np.nan_to_num(self.encoding.scaler.location[: self.bounds.shape[1]]), *self.bounds)

    def _loosely_repaired(self, values: Array, gaps: Mask) -> Array:
        width = self.bounds.shape[1]
        return self.repaired(values, gaps, self.bounds, np.zeros(width), self.encoding.scaler.scale[:width])

    def _can_meet(self, texts: list[str]) -> bool:
        some = replace(self, comparisons=tuple(each for each in self.comparisons if each.text in texts))
        return bool(some.met(some._loosely_repaired(self._centre[None], np.ones((1, len(self._centre)), bool)))[0])


def rule_texts(texts: str | Collection[str] | None) -> list[str]:
    found = () if texts is None else [texts] if isinstance(texts, str) else texts
    # An iterator would be spent by the first fit.
    if not isinstance(found, Collection) or isinstance(found, Mapping) or not all(isinstance(x, str) for x in found):
        raise ValueError(f"rules must be a list of texts such as 'total == rent + food'; got {texts!r}")
    return list(map(str, found))


def _comparisons(text: str, encoding: Encoding) -> Iterator[Comparison]:
    formula = Formula(text, encoding, f"the rule {text!r}")
    tree = formula.tree
    for node in tree.values if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And) else [tree]:
        if not isinstance(node, ast.Compare) or any(link[1] in ("!=", "in", "not in") for link in formula.links(node)):
            raise formula.error("must compare sums with ==, <=, <, >= or >")
        for link in formula.links(node):
            if not (comparison := formula.comparison(*link)).terms:
                raise formula.error("names no column that varies")
            yield comparison


def _are_levels(encoding: Encoding) -> Mask:
    return np.array([bool(column.levels) for column in encoding.columns])[encoding.term_columns]


def _open(limits: Array) -> Array:
    return np.tile([[-np.inf], [np.inf]], limits.shape[1])


def _positive(scale: Array) -> Array:
    """A column that never varied is the last to move."""
    return np.where(scale > 0, scale, 1e-3 * scale[scale > 0].min() if scale.any() else 1.0)


def _groups(comparisons: Sequence[Comparison], among: Mask | None = None) -> list[tuple[Indices, list[int]]]:
    """The terms and the positions of the comparisons that are linked by shared terms, of all or of those `among`."""
    groups: list[tuple[set[int], list[int]]] = []
    for k, each in enumerate(comparisons):
        terms, members = {term for term in each.terms if among is None or among[term]}, [k]
        for group in [group for group in groups if group[0] & terms]:
            groups.remove(group)
            terms, members = terms | group[0], group[1] + members
        groups.append((terms, members))
    return [(np.array(sorted(terms), dtype=np.intp), sorted(members)) for terms, members in groups if terms]


def _renumbered(comparisons: Sequence[Comparison], terms: Indices) -> list[Comparison]:
    places = {term: place for place, term in enumerate(terms.tolist())}
    return [each.renumbered(places) for each in comparisons]


def _linked(comparisons: Sequence[Comparison]) -> Iterator[tuple[Indices, list[Comparison]]]:
    for terms, members in _groups(comparisons):
        yield terms, _renumbered([comparisons[k] for k in members], terms)


def _attempts(region: Region, bounds: Array) -> Iterator[Region]:
    """Ever looser regions."""
    low, high = region.limits
    signs = np.array([np.where(low >= 0, 0.0, -np.inf), np.where(high <= 0, 0.0, np.inf)])
    ranges = [np.clip(each, *bounds) for each in (region.limits, signs, bounds)]
    ranges = [each for k, each in enumerate(ranges) if not k or (each != ranges[k - 1])[:, region.gaps].any()]
    is_strict = any(each.sign == ">" for each in region.comparisons)
    for grid in [region.grid, 0 * region.grid][: 1 + region.grid[region.gaps].any()]:
        for limits in ranges:
            for step in _STRICT_STEPS[: 1 + is_strict]:
                closed = [_closed(each, grid, step * region.scale, region.gaps) for each in region.comparisons]
                yield replace(region, comparisons=closed, limits=limits, grid=grid)


def _closed(comparison: Comparison, grid: Array, steps: Array, gaps: list[int]) -> Comparison:
    if comparison.sign != ">":
        return comparison
    weights = comparison.weights
    if grid[comparison.terms].all():
        units = (weight / (int(grid[term]) if term >= 0 else 1) for term, weight in weights.items())
        return comparison.tightened(Fraction(1, math.lcm(*(unit.denominator for unit in units))))
    sizes = (
        abs(weights[term]) * (1e-4 / grid[term] if grid[term] else steps[term]) for term in gaps if term in weights
    )
    return comparison.tightened(min(sizes, default=np.finfo(float).tiny))


def _first_success(values: Array, regions: Iterator[Region]) -> Array:
    values, todo = values.copy(), np.arange(len(values))
    while len(todo) and (region := next(regions, None)):
        found, met = region.nearest_on_grid(values[todo])
        values[todo[met]], todo = found[met], todo[~met]
    return values
