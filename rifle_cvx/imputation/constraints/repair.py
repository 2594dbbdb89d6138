"""Projecting rows onto ever looser versions of a feasible region, until one of them is not empty.

The user's `bounds` always hold. The region's `limits`, within which a column's imputed values usually stay, give way
first, to just the sign that they imply. That sign goes next, and last the grid, which keeps discrete terms at whole
numbers or at so many decimals. `bounds` and `limits` each have a row of lower and a row of upper ends, by term.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.imputation.constraints.comparisons import CONSTANT_TERM, Comparison
from rifle_cvx.imputation.constraints.projection import FeasibleRegion

# How far inside a strict inequality a continuous value is put, in standard deviations. The first step is small but
# visible, and the second is for regions that have no room for the first.
_STRICT_STEPS = (1e-4, 1e-9)
# The same for a discrete term that is compared with continuous ones, in grid steps. It is small so that it excludes
# few grid points beyond a tie.
_STRICT_GRID_STEP = 1e-4


def project_with_fallbacks(values: Array, region: FeasibleRegion, bounds: Array) -> Array:
    """Return each row's projection onto the first relaxation that is feasible for it, or the row itself if none is.

    The region may have strict inequalities, which every relaxation replaces by closed ones.
    """
    values = values.copy()
    pending = np.arange(len(values))
    if not len(pending):
        return values
    for relaxation in _relaxations(region, bounds):
        points, is_feasible = relaxation.nearest_on_grid(values[pending])
        values[pending[is_feasible]] = points[is_feasible]
        pending = pending[~is_feasible]
        if not len(pending):
            break
    return values


def _relaxations(region: FeasibleRegion, bounds: Array) -> Iterator[FeasibleRegion]:
    """Yield ever looser regions that have no strict inequalities."""
    grids = [region.grid]
    if region.grid[region.unknowns].any():
        grids.append(np.zeros_like(region.grid))
    widening_limits = _widening_limits(region, bounds)
    has_strict = any(comparison.sign == ">" for comparison in region.comparisons)
    strict_steps = _STRICT_STEPS if has_strict else _STRICT_STEPS[:1]
    for grid in grids:
        for limits in widening_limits:
            for step in strict_steps:
                closed = [_closed(rule, grid, step * region.scale, region.unknowns) for rule in region.comparisons]
                yield replace(region, comparisons=closed, limits=limits, grid=grid)


def _widening_limits(region: FeasibleRegion, bounds: Array) -> list[Array]:
    """Return the region's limits, then only their signs, then only the bounds, leaving out repeats."""
    low, high = region.limits
    signs = np.array([np.where(low >= 0, 0.0, -np.inf), np.where(high <= 0, 0.0, np.inf)])
    distinct = [np.clip(region.limits, *bounds)]
    for limits in (signs, bounds):
        wider = np.clip(limits, *bounds)
        if (wider != distinct[-1])[:, region.unknowns].any():
            distinct.append(wider)
    return distinct


def _closed(comparison: Comparison, grid: Array, continuous_steps: Array, unknowns: list[int]) -> Comparison:
    """Replace left > right by left ≥ right + step, for a small step. Other comparisons are returned as they are.

    Unless all its terms lie on a grid, the step is the least change in left − right from one small move of an unknown.
    `continuous_steps` has that move, by term, for the continuous ones.
    """
    if comparison.sign != ">":
        return comparison
    weights = comparison.weights
    if grid[comparison.terms].all():
        # The slack is then a multiple of 1 / (the common denominator), so that step loses no grid point.
        denominators = []
        for term, weight in weights.items():
            increment = weight if term == CONSTANT_TERM else weight / int(grid[term])
            denominators.append(increment.denominator)
        return comparison.tightened(Fraction(1, math.lcm(*denominators)))
    slack_steps = []
    for term in unknowns:
        if term in weights:
            step = _STRICT_GRID_STEP / grid[term] if grid[term] else continuous_steps[term]
            slack_steps.append(abs(weights[term]) * step)
    return comparison.tightened(min(slack_steps, default=np.finfo(float).tiny))
