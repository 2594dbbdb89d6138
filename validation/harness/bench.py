"""Running a grid of measurements, keeping each result as it finishes so that a run can resume."""

import itertools
import json
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from tqdm import tqdm

from rifle_cvx import diagnostics as dx
from validation.harness.datasets import Datasets

# The settings of one measurement, or its results, by name.
Task = dict[str, Any]
# For some settings, the values to select, as they are written on the command line.
Selection = Mapping[str, list[str]]


def grid(**axes: Iterable[Any]) -> list[Task]:
    """Return one task for each combination of the settings' values."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


@dataclass(frozen=True)
class Bench:
    """One run of the studies: its data, its size, and the folder that keeps its results.

    Replications go through `study`, `seeded` or `means`, which use the package's simulation runner. `table` is for
    timings and single checks. The name of a measuring function and the keys of a task name the saved results.

    Attributes
    ----------
    datasets : Datasets
        The real data sets, or their synthetic stand-ins.
    folder : Path
        Where results are saved.
    quick : bool
        Whether the run is a small one, which only exercises the code.
    only : mapping
        Selects the tasks that may be computed. The saved results of the others are still reported.
    redo : mapping
        Selects the saved results to compute again.
    failures : list of str
        One line for each failure so far.
    """

    datasets: Datasets
    folder: Path
    quick: bool = False
    only: Selection = field(default_factory=dict)
    redo: Selection = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def pick(self, full: Any, quick: Any) -> Any:
        """Choose between a setting's value in a full run and its value in a quick one."""
        return quick if self.quick else full

    def save(self, figure: Any, name: str) -> None:
        """Save a figure beside the results."""
        figure.savefig(self.folder / f"{name}.png", dpi=90)

    def study(
        self, name: str, task: Task, design: Callable, method: Callable, count: int, **options: Any
    ) -> dx.Simulation | None:
        """Simulate `count` replications of one method at one task, or return None if `only` leaves it unfinished.

        Each task has a store of its own, so that it can be redone alone. `options` go to `dx.simulate`.
        """
        settings = ",".join(f"{key}={value}" for key, value in task.items())
        store = self.folder / name / f"{quote(settings, '=,')},{count}.jsonl"
        store.parent.mkdir(parents=True, exist_ok=True)
        is_selected = _matches(task, self.only)
        if is_selected and self._must_redo(task):
            store.unlink(missing_ok=True)

        # A finished store is only read, since simulate would repeat a run of each slow peer to check it.
        simulation = _load_simulation(store)
        if simulation is None or len(simulation.seconds) < count:
            if not is_selected:
                return None
            with warnings.catch_warnings(action="ignore"):
                simulation = dx.simulate(
                    design, {name: method}, replications=count, store=store, progress=False, **options
                )
        self._report_failures(simulation, f"{name} at {settings}", count)
        return simulation

    def seeded(self, measure: Callable[..., Task], tasks: list[Task], count: int) -> pd.DataFrame:
        """Return a row for each task and seed, with the numbers of `measure(datasets, seed=seed, **task)`."""
        parts = []
        for task in tqdm(tasks, desc=measure.__name__, file=sys.stderr, disable=None):

            def method(seed: int, task: Task = task) -> Task:
                return measure(self.datasets, seed=seed, **task)

            simulation = self.study(measure.__name__, task, _replication_as_seed, method, count, n=1)
            if simulation:
                parts.append(_estimates_by_seed(simulation).assign(**task))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

    def means(self, measure: Callable[..., Task], tasks: list[Task], count: int) -> pd.DataFrame:
        """Return a row for each task, averaged over the seeds. "samples" counts the seeds that gave a result."""
        results = self.seeded(measure, tasks, count).rename(columns={"seed": "samples"})
        groups = results.groupby(list(tasks[0]), sort=False)
        return groups.mean().assign(samples=groups.count().min(axis=1))

    def table(self, measure: Callable[..., Task], tasks: list[Task]) -> pd.DataFrame:
        """Return a row for each task, with its settings and the results of `measure(datasets, **task)`."""
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{measure.__name__}.jsonl"
        saved = _read_results(path)
        selected = [task for task in tasks if _matches(task, self.only)]
        pending = [task for task in selected if _task_key(task) not in saved or self._must_redo(task)]
        for task in tqdm(pending, desc=measure.__name__, file=sys.stderr, disable=None):
            result = measure(self.datasets, **task)
            saved[_task_key(task)] = result
            with path.open("a", encoding="utf-8") as stream:
                # The newline comes first, to end any half line that a killed run left.
                stream.write("\n" + json.dumps({"task": task, "result": result}, default=_json_value))
        return pd.DataFrame([task | saved[_task_key(task)] for task in tasks if _task_key(task) in saved])

    def _must_redo(self, task: Task) -> bool:
        return bool(self.redo) and _matches(task, self.redo)

    def _report_failures(self, simulation: dx.Simulation, label: str, count: int) -> None:
        """Print the simulation's warnings, and add its errors to `failures`."""
        for (kind, message), times in simulation.failures.value_counts(["kind", "message"]).items():
            line = f"{label}, in {times} of {count}: {message}"
            if kind == "warning":
                tqdm.write(line, sys.stderr)
            else:
                self.failures.append(line)


def _load_simulation(store: Path) -> dx.Simulation | None:
    """Read a store, unless it is absent or has no complete line after its header."""
    if store.exists() and store.read_bytes().count(b"\n") > 1:
        return dx.Simulation.load(store)
    return None


def _replication_as_seed(n: int, rng: np.random.Generator, replication: int) -> int:
    """Stand in for a design, for a method that draws its own data from a seed."""
    return replication


def _estimates_by_seed(simulation: dx.Simulation) -> pd.DataFrame:
    """Return a row for each seed and a column for each number, in the order in which the method gave them."""
    estimates = simulation.estimates
    values = estimates.pivot(index="replication", columns="term", values="estimate")
    values = values[estimates["term"].unique()].drop(columns="", errors="ignore")
    return values.rename_axis(index="seed", columns=None).reset_index()


def _task_key(task: Task) -> str:
    """Return the text that identifies a task among the saved results."""
    return json.dumps(task, sort_keys=True, default=_json_value)


def _json_value(value: np.generic | np.ndarray) -> Any:
    """Convert a NumPy value to one that JSON can hold."""
    return value.tolist()


def _matches(task: Task, selection: Selection) -> bool:
    """Say whether a task has the selected values. A setting that the task lacks does not count."""
    return all(str(task[name]) in values for name, values in selection.items() if name in task)


def _read_results(path: Path) -> dict[str, Task]:
    """Return the latest saved result of each task, by the task's key."""
    if not path.exists():
        return {}
    saved = {}
    for line in path.read_text(encoding="utf-8").splitlines():
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue  # A run that was killed leaves half a line; that task simply runs again.
        saved[_task_key(record["task"])] = record["result"]
    return saved
