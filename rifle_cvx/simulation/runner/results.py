"""A study's runs as tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rifle_cvx.simulation.runner.answers import Estimate
from rifle_cvx.simulation.runner.measures import Columns, Measured, difference, differences, measured, measures
from rifle_cvx.simulation.runner.plan import Problem, Run
from rifle_cvx.simulation.runner.settings import described
from rifle_cvx.simulation.runner.store import Heading

# No factor may take the name of a column.
COLUMNS = (
    "method",
    "term",
    "measure",
    "mcse",
    "replication",
    "truth",
    "seconds",
    "against",
    "setting",
    *Estimate._fields,
    *Problem._fields,
)
_ABSENT = Estimate(np.nan)


@dataclass(frozen=True, eq=False)
class Results:
    heading: Heading
    runs: list[Run]

    @cached_property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(run.method for run in self.runs))

    @cached_property
    def _groups(self) -> dict[tuple[str, int], list[Run]]:
        groups = defaultdict(list)
        for run in self.runs:
            groups[run.method, run.setting].append(run)
        return dict(sorted(groups.items(), key=lambda item: (self.methods.index(item[0][0]), item[0][1])))

    def table(self) -> pd.DataFrame:
        rows, any_warned = [], any(map(_warned, self.runs))
        for (method, place), runs in self._groups.items():
            for term in self._terms(place, runs):
                found = measures(term, self._columns(term, runs), self.heading.level)
                found["failures"] = measured("failures", _failed(term, runs))
                if any_warned:
                    found["warnings"] = measured("warnings", np.array([_warned(run) for run in runs], float))
                rows += [(method, place, term, name, *each) for name, each in found.items()]
        return self._frame(rows, "term", "measure", *Measured._fields)

    def differences(self, against: str) -> pd.DataFrame:
        rows = []
        for (method, place), runs in self._groups.items():
            others = {run.replication: run for run in self._groups.get((against, place), [])}
            pairs = [(run, others[run.replication]) for run in runs if run.replication in others]
            if method == against or not pairs:
                continue
            ours, theirs = (list(side) for side in zip(*pairs, strict=True))
            shared = self._terms(place, theirs)
            for term in (term for term in self._terms(place, ours) if term in shared):
                both = [pair for pair in pairs if all(term in run.estimates for run in pair)]
                first, second = (self._columns(term, [pair[side] for pair in both]) for side in (0, 1))
                found = differences(term, first, second, self.heading.level)
                found["failures"] = difference("failures", _failed(term, ours), _failed(term, theirs))
                rows += [(method, place, against, term, name, *each) for name, each in found.items()]
        return self._frame(rows, "against", "term", "measure", *Measured._fields)

    def estimates(self) -> pd.DataFrame:
        def rows() -> Iterator[tuple]:
            for (method, place), runs in self._groups.items():
                terms = {term: self._truth(place, term) for term in self._terms(place, runs)}
                for run in runs:
                    for term, truth in terms.items():
                        yield method, place, run.replication, term, *run.estimates.get(term, _ABSENT), truth

        numbers = (*Estimate._fields, "truth")
        return self._frame(rows(), "replication", "term", *numbers).astype(dict.fromkeys(numbers, float))

    def failures(self) -> pd.DataFrame:
        rows = ((run.method, run.setting, run.replication, *each) for run in self.runs for each in run.problems)
        return self._frame(rows, "replication", *Problem._fields)

    def failure_note(self) -> str | None:
        failed = [
            (run, found) for run in self.runs if (found := [each for each in run.problems if each.kind != "warning"])
        ]
        if not failed:
            return None
        run, (problem, *_) = failed[0]
        where = f"{run.method!r} in replication {run.replication} at {described(self.heading.settings[run.setting])}"
        return f"{len(failed)} of {len(self.runs)} fits failed. The first was {where}: {problem.message}"

    def seconds(self) -> pd.DataFrame:
        rows = ((run.method, run.setting, run.replication, run.seconds) for run in self.runs)
        return self._frame(rows, "replication", "seconds")

    def _terms(self, place: int, runs: list[Run]) -> list[str]:
        """A method that never answered still gets a row, for its failures."""
        given = dict.fromkeys(term for run in runs for term in (*run.estimates, *(each.term for each in run.problems)))
        wanted = list(self.heading.truth[place] or ())
        ordered = [
            *(term for term in wanted if term in given),
            *(term for term in given if term and term not in wanted),
        ]
        return ordered or wanted or [""]

    def _truth(self, place: int, term: str) -> float:
        truth = (self.heading.truth[place] or {}).get(term)
        return np.nan if truth is None else truth

    def _columns(self, term: str, runs: list[Run]) -> Columns:
        values = np.array([run.estimates[term] for run in runs if term in run.estimates], float).reshape(-1, 5)
        truth = np.full(len(values), self._truth(runs[0].setting, term) if runs else np.nan)
        return dict(zip(Estimate._fields, values.T, strict=True)) | {"truth": truth}

    def _frame(self, rows: Iterable[tuple], *names: str) -> pd.DataFrame:
        """Rows begin with a method and a setting's place, which becomes a column for each factor."""
        frame = pd.DataFrame(list(rows), columns=["method", "", *names])
        factors = pd.DataFrame(self.heading.settings).take(frame.pop("").to_numpy(int)).reset_index(drop=True)
        return pd.concat([frame[["method"]], factors, frame[list(names)]], axis=1)


def _failed(term: str, runs: list[Run]) -> np.ndarray:
    return np.array([term not in run.estimates for run in runs], float)


def _warned(run: Run) -> bool:
    return any(problem.kind == "warning" for problem in run.problems)
