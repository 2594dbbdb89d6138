"""Ridge problems built from the moments of real tables with 40% of their cells masked."""

from functools import cache

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked, split

DATA = ("parkinsons", "wpbc", "drive", "spambase", "superconductivity", "blogfeedback")
_ROWS = 2000


def problem_grid(bench: Bench, data: tuple[str, ...] = DATA, **more: list) -> list[Task]:
    return grid(data=bench.pick(data, data[:1]), moments=["pairwise", "em"], radius=[0.25, 1.0], **more)


def real_problem(datasets: Datasets, data: str, moments: str, radius: float) -> rc.RidgeProblem:
    unit = _at_radius_one(datasets, data, moments)
    return rc.RidgeProblem(unit.C.widened(radius), unit.b.widened(radius), unit.ridge)


@cache
def _at_radius_one(datasets: Datasets, data: str, moments: str) -> rc.RidgeProblem:
    table = datasets.numeric(data)
    table = masked(table[split(len(table), _ROWS, 0)[0]], 0.4, 0)
    return rc.RobustRegressor(moments=moments, radius=1.0, ridge=0.1).fit(table[:, :-1], table[:, -1]).problem_
