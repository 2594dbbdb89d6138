"""Projection onto the polyhedron of some linear comparisons, for rows that have the same unknown terms.

For a row v, the projection minimises Σ ((xₜ − vₜ) / scaleₜ)² over the unknowns, subject to the comparisons and limits.

The null-space method removes the equalities: x = p + D·u, where p is the projection of v onto them and the columns of
D are an orthonormal basis of the directions that keep them. What remains is least distance programming,

    minimise ‖u‖  subject to  G·u ≥ −slack(p),

where the inequalities are slack(x) ≥ 0, and G is their coefficient matrix times D. Non-negative least squares solves
it. Terms that must lie on a grid are then rounded, and a mixed-integer linear program is the fallback where no rounding
is feasible.
"""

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

# Branch and bound stops after this many nodes, so that one hard row cannot stall a table.
_MOST_NODES = 2000
# Pairs of terms are rounded the other way only up to this many terms, since the trials grow with its square.
_MOST_TERMS_TO_PAIR = 12
# Trial roundings are made in batches of about this many cells, which trades memory against the number of batches.
_TRIAL_CELLS_PER_BATCH = 2_000_000
# A limit this close to a grid point, in grid steps, misses it only by rounding error.
_GRID_TOLERANCE = 1e-9
# An inequality whose normal cancels to this share of its size is constant along the equalities.
_ZERO_NORMAL_TOLERANCE = 1e-12
# An inequality is active if its slack is below this share of the step, which is the solver's error.
_ACTIVE_TOLERANCE = 1e-8
# The inequalities are relaxed by these shares of the largest violation in turn, so that a region that is a single
# point survives rounding.
_RELAXATIONS = (1e-11, 1e-7)
# Slack counts up to this multiple of the largest violation. More would only harm the scaling.
_LARGEST_RELATIVE_SLACK = 1e9
# A smaller residual of non-negative least squares is zero but for rounding, and then the inequalities are inconsistent.
_SMALLEST_RESIDUAL = 1e-13
# The limit is generous, because degenerate problems may need many changes of the active set.
_NNLS_ITERATIONS_PER_INEQUALITY = 30


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """The values of the `unknowns` that meet some comparisons, within `limits`.

    `limits` (a lower and an upper row), `scale` and `grid` are by term. Distance is in units of `scale`. A term's
    values are multiples of 1/`grid`, unless its `grid` is 0. The methods need strict comparisons to have been closed,
    as `repair` does.
    """

    comparisons: Sequence[Comparison]
    unknowns: list[int]
    limits: Array
    scale: Array
    grid: Array

    def nearest(self, values: Array) -> tuple[Array, Mask]:
        """Return each row's projection, ignoring the grid, and the rows in which it is feasible."""
        points = self._project_onto_equalities(values)
        if len(self._directions) and self._inequalities:
            slack = np.column_stack([inequality.slack(points) for inequality in self._inequalities])
            outside = np.flatnonzero((slack < 0).any(axis=1))
            points[outside] = self._project_onto_inequalities(points[outside], slack[outside])
        low, high = self.limits[:, self.unknowns]
        # Adding zero turns −0.0 into 0.0.
        points[:, self.unknowns] = np.clip(points[:, self.unknowns], low, high) + 0.0
        is_feasible = np.ones(len(points), bool)
        for comparison in self.comparisons:
            is_feasible &= comparison.holds(points)
        return points, is_feasible

    def nearest_on_grid(self, values: Array) -> tuple[Array, Mask]:
        """Return a grid point near each row's projection, and the rows in which it is feasible."""
        points, is_feasible = self.nearest(values)
        if not self._discrete:
            return points, is_feasible
        rows = np.flatnonzero(is_feasible)
        batch_size = max(1, _TRIAL_CELLS_PER_BATCH // (len(self._rounding_flips) * values.shape[1]))
        for start in range(0, len(rows), batch_size):
            batch = rows[start : start + batch_size]
            points[batch], is_feasible[batch] = self._best_rounding(values[batch], points[batch])
        for row in rows[~is_feasible[rows]]:
            solution = self._solve_integer_program(values[row])
            points[[row]], is_feasible[[row]] = self._nearest_given_discrete(values[[row]], solution[None])
        return points, is_feasible

    @cached_property
    def _discrete(self) -> list[int]:
        """The unknowns that lie on a grid."""
        return [term for term in self.unknowns if self.grid[term]]

    @cached_property
    def _continuous_region(self) -> "FeasibleRegion":
        """The region in which the discrete unknowns are held fixed."""
        return replace(self, unknowns=[term for term in self.unknowns if not self.grid[term]])

    @cached_property
    def _equalities(self) -> list[Comparison]:
        return [comparison for comparison in self.comparisons if comparison.sign == "=="]

    @cached_property
    def _inequalities(self) -> list[Comparison]:
        """The finite limits and the inequalities. The limits come first, so that a value on one is exactly on it."""
        limits = []
        for term in self.unknowns:
            low, high = self.limits[:, term].tolist()
            if np.isfinite(low):
                limits.append(Comparison(((term, Fraction(1)),), ">=", constant(low)))
            if np.isfinite(high):
                limits.append(Comparison(((term, Fraction(-1)),), ">=", constant(-high)))
        return limits + [comparison for comparison in self.comparisons if comparison.sign != "=="]

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._equalities, self.unknowns, self._discrete)

    @cached_property
    def _directions(self) -> Array:
        """Rows that span the directions that keep the equalities, and are orthonormal in units of the scale."""
        basis = self._elimination.null_space_basis(len(self.scale))
        orthonormal = np.zeros_like(basis)
        if len(basis):
            q, _ = np.linalg.qr((basis / self.scale)[:, self.unknowns].T)
            orthonormal[:, self.unknowns] = q.T
        # The mask keeps the factorisation's rounding error out of the terms that cannot move.
        return orthonormal * self.scale * basis.any(axis=0)

    def _coefficients(self, comparisons: Sequence[Comparison]) -> Array:
        """Return a matrix with a row for each comparison and a column for each term."""
        n_terms = len(self.scale)
        rows = [[float(comparison.weights.get(term, 0)) for term in range(n_terms)] for comparison in comparisons]
        return np.reshape(rows, (len(comparisons), n_terms))

    def _project_onto_equalities(self, values: Array) -> Array:
        """Return the nearest points that meet the equalities."""
        particular = self._elimination.completed(values)
        if not len(self._directions):
            return particular
        steps = _rowwise_product((values - particular) / self.scale, (self._directions / self.scale).T)
        projected = particular + _rowwise_product(steps, self._directions)
        # An unknown that no equality reads keeps its value to the last digit.
        is_in_equality = self._coefficients(self._equalities).any(axis=0)
        return self._elimination.completed(np.where(is_in_equality, projected, values))

    def _project_onto_inequalities(self, points: Array, slack: Array) -> Array:
        """Move points along the equalities by the shortest step that meets the inequalities.

        `slack` is (points, inequalities), and negative where one is violated.
        """
        if not len(points):
            return points
        coefficients = self._coefficients(self._inequalities)
        normals = coefficients @ self._directions.T
        lengths = np.linalg.norm(normals, axis=1)
        uncancelled_lengths = np.linalg.norm(np.abs(coefficients) @ np.abs(self._directions.T), axis=1)
        movable = np.flatnonzero(lengths > _ZERO_NORMAL_TOLERANCE * uncancelled_lengths)
        if not len(movable):
            return points
        normals = normals[movable] / lengths[movable, None]
        shortfalls = -slack[:, movable] / lengths[movable]
        steps = np.array([_least_distance_step(normals, shortfall) for shortfall in shortfalls])
        points = points + _rowwise_product(steps, self._directions)

        # The active inequalities are solved again as equalities, so that they hold to the last digit.
        step_sizes = np.abs(steps).max(axis=1, keepdims=True)
        is_active = _rowwise_product(steps, normals.T) - shortfalls <= _ACTIVE_TOLERANCE * step_sizes
        # This only groups equal rows of a mask, so `observed` holds the distinct active sets.
        active_sets = MissingnessPatterns.of(is_active)
        for pattern, active_set in enumerate(active_sets.observed):
            active = [self._inequalities[position] for position in movable[active_set]]
            rows = active_sets.rows(pattern)
            points[rows] = Elimination(active + self._equalities, self.unknowns).completed(points[rows])
        return points

    @cached_property
    def _rounding_flips(self) -> Mask:
        """For each trial, the terms that it rounds to their farther grid point: none, one or two."""
        free = [term for term in self._elimination.free if self.grid[term]]
        most_flips = 2 if len(free) <= _MOST_TERMS_TO_PAIR else 1
        subsets = [subset for size in range(most_flips + 1) for subset in combinations(free, size)]
        return np.array([[term in subset for term in range(len(self.grid))] for subset in subsets])

    def _best_rounding(self, values: Array, relaxed: Array) -> tuple[Array, Mask]:
        """Return the feasible rounding of `relaxed` that is nearest to `values`, and the rows that have one."""
        n_rows, n_terms = values.shape
        n_trials = len(self._rounding_flips)
        # The 1 for a continuous term is a placeholder, whose rounding is not used.
        grid = np.where(self.grid > 0, self.grid, 1.0)
        nearer = np.round(relaxed * grid)
        towards_farther = np.where(relaxed * grid < nearer, -1, 1)
        rounded = (nearer + self._rounding_flips[:, None] * towards_farther) / grid
        is_discrete = np.isin(np.arange(n_terms), self._discrete)

        # The trials are stacked: all the rows of the first trial, then those of the second, and so on.
        trials = np.where(is_discrete, rounded, relaxed).reshape(-1, n_terms)
        targets = np.tile(values, (n_trials, 1))
        points, is_feasible = self._nearest_given_discrete(targets, self._elimination.completed(trials))
        changes = points - targets
        distances = sum((changes[:, term] / self.scale[term]) ** 2 for term in self.unknowns)
        best_trial = np.where(is_feasible, distances, np.inf).reshape(n_trials, -1).argmin(axis=0)
        best = best_trial * n_rows + np.arange(n_rows)
        return points[best], is_feasible[best]

    def _nearest_given_discrete(self, values: Array, trials: Array) -> tuple[Array, Mask]:
        """Take the discrete unknowns from the trials and project the others. Also return the feasible rows."""
        grid = self.grid[self._discrete]
        low, high = self.limits[:, self._discrete]
        # Adding zero turns −0.0 into 0.0.
        discrete_values = np.round(trials[:, self._discrete] * grid) / grid + 0.0
        values = values.copy()
        values[:, self._discrete] = discrete_values
        points, is_feasible = self._continuous_region.nearest(values)
        is_within_limits = ((low <= discrete_values) & (discrete_values <= high)).all(axis=1)
        return points, is_feasible & is_within_limits

    def _solve_integer_program(self, row: Array) -> Array:
        """Return the feasible grid point nearest to the rounded row in the 1-norm, or the rounded row if there is none.

        The variables are the moves z from the rounded row, which keeps the solver's numbers small, and their sizes t.
        The program minimises cost·t subject to −t ≤ z ≤ t and the comparisons, with z whole for the discrete terms.
        z is in grid steps for those, and in units of the scale for the others.
        """
        unknowns = self.unknowns
        n_unknowns = len(unknowns)
        is_discrete = self.grid[unknowns] > 0
        grid_steps = 1 / np.where(is_discrete, self.grid[unknowns], 1.0)
        units = np.where(is_discrete, grid_steps, self.scale[unknowns])
        point = row.copy()
        point[unknowns] = np.where(is_discrete, np.round(row[unknowns] / units) * units, row[unknowns])

        lowest, highest = (self.limits[:, unknowns] - point[unknowns]) / units
        lowest = np.where(is_discrete, np.ceil(lowest - _GRID_TOLERANCE), lowest)
        highest = np.where(is_discrete, np.floor(highest + _GRID_TOLERANCE), highest)
        zeros = np.zeros(n_unknowns)
        identity = np.eye(n_unknowns)
        cost = units / self.scale[unknowns]
        result = milp(
            np.append(zeros, cost / cost.max()),
            integrality=np.append(is_discrete, np.zeros(n_unknowns, int)),
            bounds=Bounds(np.append(lowest, zeros), np.append(highest, np.full(n_unknowns, np.inf))),
            constraints=[
                self._constraint_on_moves(point, units),
                LinearConstraint(np.block([[identity, identity], [-identity, identity]]), 0),
            ],
            options={"node_limit": _MOST_NODES},
        )
        if result.x is not None:
            point[unknowns] += units * result.x[:n_unknowns]
        return point

    def _constraint_on_moves(self, start: Array, units: Array) -> LinearConstraint:
        """State the comparisons in the integer program's variables, each scaled so that its least coefficient is 1.

        The unknowns are `start` + `units`·z. The block of zeros is for the sizes t, which no comparison reads.
        """
        matrix = self._coefficients(self.comparisons)[:, self.unknowns] * units
        smallest = np.where(matrix != 0, np.abs(matrix), np.inf).min(axis=1)
        low = -np.array([comparison.slack(start[None])[0] for comparison in self.comparisons]) / smallest
        high = np.where([comparison.sign == "==" for comparison in self.comparisons], low, np.inf)
        return LinearConstraint(np.hstack([matrix / smallest[:, None], np.zeros_like(matrix)]), low, high)


def _rowwise_product(rows: Array, matrix: Array) -> Array:
    """Return rows @ matrix without BLAS, whose rounding of a row may depend on the other rows."""
    product = np.zeros((len(rows), matrix.shape[1]))
    for k, matrix_row in enumerate(matrix):
        product += rows[:, [k]] * matrix_row
    return product


def _least_distance_step(normals: Array, shortfall: Array) -> Array:
    """Minimise ‖u‖ subject to normals·u ≥ shortfall, or return 0 if that is infeasible.

    This is Lawson and Hanson's least distance programming. Stack the transposed normals on the shortfall as E, and let
    f = (0, …, 0, 1). If y ≥ 0 minimises the norm of r = E·y − f, then u = −r[:-1] / r[-1].
    """
    n_directions = normals.shape[1]
    largest = shortfall.max()
    if largest > 0:
        target = np.append(np.zeros(n_directions), 1.0)
        relative_shortfall = np.maximum(shortfall / largest, -_LARGEST_RELATIVE_SLACK)
        for relaxation in _RELAXATIONS:
            system = np.vstack([normals.T, relative_shortfall - relaxation])
            system /= np.linalg.norm(system, axis=0)
            try:
                multipliers, _ = nnls(system, target, maxiter=_NNLS_ITERATIONS_PER_INEQUALITY * len(shortfall))
            except RuntimeError:
                # SciPy 1.13's solver can cycle on a degenerate system, which the next relaxation perturbs.
                continue
            residual = system @ multipliers - target
            if residual[-1] < -_SMALLEST_RESIDUAL:
                return -largest * residual[:-1] / residual[-1]
    return np.zeros(n_directions)
