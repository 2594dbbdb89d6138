"""The nearest point that meets linear comparisons, for rows that have the same gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, nnls

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx.imputation.constraints.comparisons import Comparison, constant
from rifle_cvx.imputation.constraints.elimination import Elimination

_MOST_NODES, _MOST_PAIRED, _TRIAL_CELLS = 2000, 12, 2_000_000


@dataclass(frozen=True, eq=False)
class Region:
    """No comparison is strict. Distance counts in units of `scale`; a term's values are multiples of 1/`grid`, if
    that is not 0. Each method returns new values, and the rows where it succeeded.
    """

    comparisons: Sequence[Comparison]
    gaps: list[int]
    limits: Array
    scale: Array
    grid: Array

    def nearest(self, values: Array) -> tuple[Array, Mask]:
        """Ignoring the grid. With x = p + D·u on the equalities, this is min ‖u‖ subject to G·u ≥ −slack(p)."""
        found, directions = self._elimination.completed(values), self._directions
        if len(directions):
            steps = _product((values - found) / self.scale, (directions / self.scale).T)
            moved = found + _product(steps, directions)
            # A gap that no equality reads keeps its value to the last digit.
            found = self._elimination.completed(np.where(self._matrix(self._equalities).any(axis=0), moved, values))
        if len(directions) and self._walls:
            slack = np.column_stack([wall.slack(found) for wall in self._walls])
            outside = np.flatnonzero((slack < 0).any(axis=1))
            found[outside] = self._on_walls(found[outside], slack[outside])
        found[:, self.gaps] = np.clip(found[:, self.gaps], *self.limits[:, self.gaps]) + 0.0
        return found, np.all([np.ones(len(found), bool), *(each.holds(found) for each in self.comparisons)], axis=0)

    def nearest_on_grid(self, values: Array) -> tuple[Array, Mask]:
        """The best of the roundings of `nearest`, or an integer program's answer where none of them will do."""
        found, met = self.nearest(values)
        if not self._whole:
            return found, met
        rows = np.flatnonzero(met)
        size = max(1, _TRIAL_CELLS // (len(self._flips) * values.shape[1]))
        for start in range(0, len(rows), size):
            some = rows[start : start + size]
            found[some], met[some] = self._best_rounding(values[some], found[some])
        for row in rows[~met[rows]]:
            found[[row]], met[[row]] = self._with_whole(values[[row]], self._integer_program(values[row])[None])
        return found, met

    @cached_property
    def _whole(self) -> list[int]:
        return [term for term in self.gaps if self.grid[term]]

    @cached_property
    def _equalities(self) -> list[Comparison]:
        return [each for each in self.comparisons if each.sign == "=="]

    @cached_property
    def _walls(self) -> list[Comparison]:
        """The limits come first, so that a value on one is exactly on it."""
        ends = [
            Comparison(((term, Fraction(side)),), ">=", constant(side * end))
            for term in self.gaps
            for side, end in zip((1, -1), self.limits[:, term].tolist(), strict=True)
            if np.isfinite(end)
        ]
        return ends + [each for each in self.comparisons if each.sign != "=="]

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._equalities, self.gaps, self._whole)

    @cached_property
    def _directions(self) -> Array:
        """Moves that keep the equalities, orthonormal in units of the scale."""
        moves = self._elimination.moves(len(self.scale))
        found = np.zeros_like(moves)
        if len(moves):
            found[:, self.gaps] = np.linalg.qr((moves / self.scale)[:, self.gaps].T)[0].T
        return found * self.scale * moves.any(axis=0)

    @cached_property
    def _fractional(self) -> "Region":
        return replace(self, gaps=[term for term in self.gaps if not self.grid[term]])

    def _matrix(self, comparisons: Sequence[Comparison]) -> Array:
        found = [[float(each.weights.get(term, 0)) for term in range(len(self.scale))] for each in comparisons]
        return np.reshape(found, (len(comparisons), len(self.scale)))

    def _on_walls(self, values: Array, slack: Array) -> Array:
        if not len(values):
            return values
        walls = self._matrix(self._walls)
        normals = walls @ self._directions.T
        length = np.linalg.norm(normals, axis=1)
        movable = np.flatnonzero(length > 1e-12 * np.linalg.norm(np.abs(walls) @ np.abs(self._directions.T), axis=1))
        if not len(movable):
            return values
        normals, needed = normals[movable] / length[movable, None], -slack[:, movable] / length[movable]
        steps = np.array([_least_step(normals, each) for each in needed])
        reach = np.abs(steps).max(axis=1, keepdims=True)
        touching = MissingnessPatterns.of(_product(steps, normals.T) - needed <= 1e-8 * reach)
        values = values + _product(steps, self._directions)
        for g, touched in enumerate(touching.observed):
            exact = Elimination([*(self._walls[each] for each in movable[touched]), *self._equalities], self.gaps)
            values[touching.rows(g)] = exact.completed(values[touching.rows(g)])
        return values

    @cached_property
    def _flips(self) -> Mask:
        """Which terms each trial rounds to their farther side: none, one or two."""
        free = [term for term in self._elimination.free if self.grid[term]]
        chosen = [each for count in range(2 + (len(free) <= _MOST_PAIRED)) for each in combinations(free, count)]
        return np.array([[term in each for term in range(len(self.grid))] for each in chosen])

    def _best_rounding(self, values: Array, relaxed: Array) -> tuple[Array, Mask]:
        grid, count = np.where(self.grid > 0, self.grid, 1.0), len(self._flips)
        near = np.round(relaxed * grid)
        rounded = (near + self._flips[:, None] * np.where(relaxed * grid < near, -1, 1)) / grid
        trials = np.where(np.isin(np.arange(len(grid)), self._whole), rounded, relaxed).reshape(-1, len(grid))
        wanted = np.tile(values, (count, 1))
        found, met = self._with_whole(wanted, self._elimination.completed(trials))
        distance = sum(((found - wanted)[:, term] / self.scale[term]) ** 2 for term in self.gaps)
        best = np.where(met, distance, np.inf).reshape(count, -1).argmin(axis=0) * len(values) + np.arange(len(values))
        return found[best], met[best]

    def _with_whole(self, values: Array, trials: Array) -> tuple[Array, Mask]:
        """The whole gaps are taken from the trials, and the others follow them."""
        values, grid, (low, high) = values.copy(), self.grid[self._whole], self.limits[:, self._whole]
        values[:, self._whole] = whole = np.round(trials[:, self._whole] * grid) / grid + 0.0
        found, met = self._fractional.nearest(values)
        return found, met & ((low <= whole) & (whole <= high)).all(axis=1)

    def _integer_program(self, row: Array) -> Array:
        """The least sum of absolute moves, counted from the rounded row so that the solver's numbers stay small."""
        gaps, whole = self.gaps, self.grid[self.gaps] > 0
        unit = np.where(whole, 1 / np.where(whole, self.grid[gaps], 1.0), self.scale[gaps])
        start = row.copy()
        start[gaps] = np.where(whole, np.round(row[gaps] / unit) * unit, row[gaps])
        matrix = self._matrix(self.comparisons)[:, gaps] * unit
        size = np.where(matrix != 0, np.abs(matrix), np.inf).min(axis=1)
        low = -np.array([each.slack(start[None])[0] for each in self.comparisons]) / size
        high = np.where([each.sign == "==" for each in self.comparisons], low, np.inf)
        one, ends, cost = np.eye(len(gaps)), (self.limits[:, gaps] - start[gaps]) / unit, unit / self.scale[gaps]
        ends = np.where(whole, [np.ceil(ends[0] - 1e-9), np.floor(ends[1] + 1e-9)], ends)
        answer = milp(
            np.append(0 * cost, cost / cost.max()),
            integrality=np.append(whole, 0 * whole),
            bounds=Bounds(*np.hstack([ends, np.tile([[0], [np.inf]], len(gaps))])),
            constraints=[
                LinearConstraint(np.hstack([matrix / size[:, None], 0 * matrix]), low, high),
                LinearConstraint(np.block([[one, one], [-one, one]]), 0),
            ],
            options={"node_limit": _MOST_NODES},
        )
        if answer.x is not None:
            start[gaps] += unit * answer.x[: len(gaps)]
        return start


def _product(rows: Array, matrix: Array) -> Array:
    """BLAS may round a row differently in other company."""
    return sum((rows[:, [k]] * each for k, each in enumerate(matrix)), np.zeros((len(rows), matrix.shape[1])))


def _least_step(normals: Array, needed: Array) -> Array:
    """min ‖u‖ subject to normals·u ≥ needed, by non-negative least squares (Lawson and Hanson). 0 if there is none."""
    if (size := needed.max()) > 0:
        target = np.append(np.zeros(normals.shape[1]), 1.0)
        # A region that is a single point must survive rounding.
        for room in (1e-11, 1e-7):
            system = np.vstack([normals.T, np.maximum(needed / size, -1e9) - room])
            system /= np.linalg.norm(system, axis=0)
            residual = system @ nnls(system, target, maxiter=30 * len(needed))[0] - target
            if residual[-1] < -1e-13:
                return -size * residual[:-1] / residual[-1]
    return np.zeros(normals.shape[1])
