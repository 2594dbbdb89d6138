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

Task = dict[str, Any]
Selection = Mapping[str, list[str]]


def grid(**axes: Iterable[Any]) -> list[Task]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


@dataclass(frozen=True)
class Bench:
    """`only` limits what is computed, and `redo` names saved results to compute again.

    Replications go through `study` or `seeded`, on the package's runner. `table` is for timings and single checks.
    """

    datasets: Datasets
    folder: Path
    quick: bool = False
    only: Selection = field(default_factory=dict)
    redo: Selection = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=90)

    def study(
        self, name: str, task: Task, design: Callable, method: Callable, count: int, **options: Any
    ) -> dx.Simulation | None:
        """One method at one setting, in a store of its own, so that each can be redone alone. None if left out."""
        cell = ",".join(f"{key}={value}" for key, value in task.items())
        store, is_wanted = self.folder / name / f"{quote(cell, '=,')},{count}.jsonl", _matches(task, self.only)
        store.parent.mkdir(parents=True, exist_ok=True)
        if is_wanted and self.redo and _matches(task, self.redo):
            store.unlink(missing_ok=True)
        # A finished store is only read, since simulate would repeat a run of each slow peer to check it.
        found = dx.Simulation.load(store) if store.exists() and store.read_bytes().count(b"\n") > 1 else None
        if found is None or len(found.seconds) < count:
            if not is_wanted:
                return None
            with warnings.catch_warnings(action="ignore"):
                found = dx.simulate(design, {name: method}, replications=count, store=store, progress=False, **options)
        for (kind, message), times in found.failures.value_counts(["kind", "message"]).items():
            line = f"{name} at {cell}, in {times} of {count}: {message}"
            tqdm.write(line, sys.stderr) if kind == "warning" else self.failures.append(line)
        return found

    def seeded(self, measure: Callable[..., Task], tasks: list[Task], count: int) -> pd.DataFrame:
        """One row per task and seed, with the numbers that `measure(datasets, seed=seed, **task)` returned."""
        parts = []
        for task in tqdm(tasks, desc=measure.__name__, file=sys.stderr, disable=None):

            def method(seed: int, task: Task = task) -> Task:
                return measure(self.datasets, seed=seed, **task)

            if found := self.study(measure.__name__, task, lambda n, rng, replication: replication, method, count, n=1):
                values = found.estimates.pivot(index="replication", columns="term", values="estimate")
                values = values[found.estimates["term"].unique()].drop(columns="", errors="ignore")
                parts.append(values.rename_axis(index="seed", columns=None).reset_index().assign(**task))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

    def means(self, measure: Callable[..., Task], tasks: list[Task], count: int) -> pd.DataFrame:
        """One row per task, averaged over the seeds."""
        found = self.seeded(measure, tasks, count).rename(columns={"seed": "samples"})
        groups = found.groupby([*tasks[0]], sort=False)
        return groups.mean().assign(samples=groups.count().min(axis=1))

    def table(self, measure: Callable[..., Task], tasks: list[Task]) -> pd.DataFrame:
        """One row per task: its settings, and what `measure(datasets, **task)` returned."""
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{measure.__name__}.jsonl"
        saved = _read(path)
        wanted = [
            task
            for task in tasks
            if _matches(task, self.only) and (_key(task) not in saved or (self.redo and _matches(task, self.redo)))
        ]
        for task in tqdm(wanted, desc=measure.__name__, file=sys.stderr, disable=None):
            saved[_key(task)] = measure(self.datasets, **task)
            with path.open("a", encoding="utf-8") as stream:
                stream.write("\n" + json.dumps({"task": task, "result": saved[_key(task)]}, default=_plain))
        return pd.DataFrame([task | saved[_key(task)] for task in tasks if _key(task) in saved])


def _key(task: Task) -> str:
    return json.dumps(task, sort_keys=True, default=_plain)


def _plain(value: np.generic | np.ndarray) -> Any:
    return value.tolist()


def _matches(task: Task, selection: Selection) -> bool:
    return all(str(task[name]) in values for name, values in selection.items() if name in task)


def _read(path: Path) -> dict[str, Task]:
    saved = {}
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue  # A run that was killed leaves half a line; that task simply runs again.
        saved[_key(record["task"])] = record["result"]
    return saved
