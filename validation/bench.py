"""Running a grid of measurements, keeping each result as it finishes so that a run can resume."""

import itertools
import json
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from validation.datasets import Datasets

Task = dict[str, Any]
Selection = Mapping[str, list[str]]


def grid(**axes: Iterable[Any]) -> list[Task]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


@dataclass(frozen=True)
class Bench:
    """`only` limits what is computed, and `redo` names saved results to compute again."""

    datasets: Datasets
    folder: Path
    quick: bool = False
    only: Selection = field(default_factory=dict)
    redo: Selection = field(default_factory=dict)

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def save(self, figure: Any, name: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{name}.png", dpi=90)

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
