"""The runs of a study, arranged as tidy tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rifle_cvx.simulation.runner.answers import TermEstimate
from rifle_cvx.simulation.runner.measures import (
    Columns,
    PerformanceEstimate,
    difference,
    differences,
    measured,
    measures,
)
from rifle_cvx.simulation.runner.plan import MethodRun, RunIssue
from rifle_cvx.simulation.runner.settings import describe_setting
from rifle_cvx.simulation.runner.store import StudyHeading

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
    *TermEstimate._fields,
    *RunIssue._fields,
)
_ABSENT = TermEstimate(np.nan)


@dataclass(frozen=True, eq=False)
class SimulationRuns:
    """All the runs of a study, with the heading that says what they were run on."""

    heading: StudyHeading
    runs: list[MethodRun]

    @cached_property
    def methods(self) -> list[str]:
        """The methods' names, in order of first appearance."""
        return list(dict.fromkeys(run.method for run in self.runs))

    @cached_property
    def _groups(self) -> dict[tuple[str, int], list[MethodRun]]:
        """The runs for each method and setting."""
        groups = defaultdict(list)
        for run in self.runs:
            groups[run.method, run.setting].append(run)
        return dict(sorted(groups.items(), key=lambda item: (self.methods.index(item[0][0]), item[0][1])))

    def table(self) -> pd.DataFrame:
        """Tabulate the performance measures of each method, setting and term."""
        rows = []
        any_warned = any(map(_warned, self.runs))
        for (method, position), runs in self._groups.items():
            for term in self._terms(position, runs):
                performance = measures(term, self._columns(term, runs), self.heading.level)
                performance["failures"] = measured("failures", _failed(term, runs))
                if any_warned:
                    performance["warnings"] = measured("warnings", np.array([_warned(run) for run in runs], float))
                rows += [
                    (method, position, term, name, value.estimate, value.mcse) for name, value in performance.items()
                ]
        return self._frame(rows, "term", "measure", *PerformanceEstimate._fields)

    def differences(self, against: str) -> pd.DataFrame:
        """Tabulate each method's paired differences from the method `against`."""
        rows = []
        for (method, position), runs in self._groups.items():
            baseline = {run.replication: run for run in self._groups.get((against, position), [])}
            ours = [run for run in runs if run.replication in baseline]
            if method == against or not ours:
                continue
            theirs = [baseline[run.replication] for run in ours]
            their_terms = self._terms(position, theirs)
            for term in self._terms(position, ours):
                if term in their_terms:
                    for name, value in self._paired_differences(term, ours, theirs).items():
                        rows.append((method, position, against, term, name, value.estimate, value.mcse))
        return self._frame(rows, "against", "term", "measure", *PerformanceEstimate._fields)

    def _paired_differences(
        self, term: str, ours: list[MethodRun], theirs: list[MethodRun]
    ) -> dict[str, PerformanceEstimate]:
        """Compare the measures where both methods gave the term, and the failure rates over all the pairs."""
        pairs = [
            (our, their)
            for our, their in zip(ours, theirs, strict=True)
            if term in our.estimates and term in their.estimates
        ]
        first = self._columns(term, [our for our, _ in pairs])
        second = self._columns(term, [their for _, their in pairs])
        result = differences(term, first, second, self.heading.level)
        result["failures"] = difference("failures", _failed(term, ours), _failed(term, theirs))
        return result

    def estimates(self) -> pd.DataFrame:
        """Tabulate every replication's estimates beside the truth."""

        def rows() -> Iterator[tuple]:
            for (method, position), runs in self._groups.items():
                terms = {term: self._truth(position, term) for term in self._terms(position, runs)}
                for run in runs:
                    for term, truth in terms.items():
                        yield method, position, run.replication, term, *run.estimates.get(term, _ABSENT), truth

        numbers = (*TermEstimate._fields, "truth")
        return self._frame(rows(), "replication", "term", *numbers).astype(dict.fromkeys(numbers, float))

    def failures(self) -> pd.DataFrame:
        """Tabulate every failure and warning."""
        rows = ((run.method, run.setting, run.replication, *issue) for run in self.runs for issue in run.issues)
        return self._frame(rows, "replication", *RunIssue._fields)

    def failure_note(self) -> str | None:
        """Say how many runs failed and why the first did, or return None if none did."""
        failed = [run for run in self.runs if any(issue.kind != "warning" for issue in run.issues)]
        if not failed:
            return None
        run = failed[0]
        issue = next(issue for issue in run.issues if issue.kind != "warning")
        setting = describe_setting(self.heading.settings[run.setting])
        where = f"{run.method!r} in replication {run.replication} at {setting}"
        return f"{len(failed)} of {len(self.runs)} fits failed. The first was {where}: {issue.message}"

    def seconds(self) -> pd.DataFrame:
        """Tabulate the time that each run took."""
        rows = ((run.method, run.setting, run.replication, run.seconds) for run in self.runs)
        return self._frame(rows, "replication", "seconds")

    def _terms(self, position: int, runs: list[MethodRun]) -> list[str]:
        """List the runs' terms, those with a truth first. A method that never answered still gets a row.

        That row is under the terms of the truth, or under "" if there are none.
        """
        mentioned: list[str | None] = []
        for run in runs:
            mentioned.extend(run.estimates)
            mentioned.extend(issue.term for issue in run.issues)
        given = dict.fromkeys(mentioned)
        wanted = list(self.heading.truth[position] or ())
        ordered = [term for term in wanted if term in given]
        ordered += [term for term in given if term and term not in wanted]
        return ordered or wanted or [""]

    def _truth(self, position: int, term: str) -> float:
        truth = (self.heading.truth[position] or {}).get(term)
        return np.nan if truth is None else truth

    def _columns(self, term: str, runs: list[MethodRun]) -> Columns:
        """Gather one term's estimates into an array for each field, with the truth."""
        values = np.array([run.estimates[term] for run in runs if term in run.estimates], float)
        values = values.reshape(-1, len(TermEstimate._fields))
        truth = np.full(len(values), self._truth(runs[0].setting, term) if runs else np.nan)
        return dict(zip(TermEstimate._fields, values.T, strict=True)) | {"truth": truth}

    def _frame(self, rows: Iterable[tuple], *names: str) -> pd.DataFrame:
        """Build a table from rows that begin with a method and a setting's position.

        The position becomes a column for each factor, and `names` are those of the remaining columns.
        """
        # The column named "" holds the position until it is replaced.
        frame = pd.DataFrame(list(rows), columns=["method", "", *names])
        factors = pd.DataFrame(self.heading.settings).take(frame.pop("").to_numpy(int)).reset_index(drop=True)
        return pd.concat([frame[["method"]], factors, frame[list(names)]], axis=1)


def _failed(term: str, runs: list[MethodRun]) -> np.ndarray:
    """Return 1 for each run that gave no usable estimate of the term, and 0 for the others."""
    return np.array([term not in run.estimates for run in runs], float)


def _warned(run: MethodRun) -> bool:
    return any(issue.kind == "warning" for issue in run.issues)
