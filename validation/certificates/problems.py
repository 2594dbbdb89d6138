"""Ridge problems built from the moments of real tables with 40% of their values masked (MCAR)."""

from functools import cache

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked, split

DATA = ("parkinsons", "wpbc", "drive", "spambase", "superconductivity", "blogfeedback")
# More rows would narrow the boxes and slow the moment estimates.
_MAX_ROWS = 2000


def problem_grid(bench: Bench, data: tuple[str, ...] = DATA, **more: list) -> list[Task]:
    """Return a task for each data set, moment estimate and radius, crossed with any further settings."""
    return grid(data=bench.pick(data, data[:1]), moments=["pairwise", "em"], radius=[0.25, 1.0], **more)


def real_problem(datasets: Datasets, data: str, moments: str, radius: float) -> rc.RidgeProblem:
    """Return a data set's ridge problem, with boxes of this radius."""
    unit = _at_radius_one(datasets, data, moments)
    return rc.RidgeProblem(unit.C.widened(radius), unit.b.widened(radius), unit.ridge)


@cache
def _at_radius_one(datasets: Datasets, data: str, moments: str) -> rc.RidgeProblem:
    """Estimate the moments once for all radii."""
    table = datasets.numeric(data)
    training_rows, _ = split(len(table), _MAX_ROWS, 0)
    table = masked(table[training_rows], 0.4, 0)
    return rc.RobustRegressor(moments=moments, radius=1.0, ridge=0.1).fit(table[:, :-1], table[:, -1]).problem_
