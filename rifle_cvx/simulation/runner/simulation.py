"""What `simulate` returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from rifle_cvx._utils.checks import check_choice, check_count
from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.text import printable
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.simulation.runner import plots, printing
from rifle_cvx.simulation.runner.plan import Plan, answer, kept_generators
from rifle_cvx.simulation.runner.results import Results
from rifle_cvx.simulation.runner.settings import Label, described
from rifle_cvx.simulation.runner.store import read_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measures = str | Sequence[str] | None
_MOST_MESSAGES = 10


class Simulation:
    """A finished study. Each table has a column for the method, and one for each factor."""

    def __init__(self, results: Results, plan: Plan | None = None) -> None:
        self._results, self._plan = results, plan

    @classmethod
    def load(cls, store: PathLike) -> "Simulation":
        """What a store holds so far. It needs none of the study's code, and the study may still be running."""
        heading, runs = read_store(store)
        if not runs:
            raise ValueError(f"{store} holds no results yet")
        methods = list(dict.fromkeys(run.method for run in runs))
        return cls(Results(heading, sorted(runs, key=lambda run: (*run[:2], methods.index(run.method)))))

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each `term` and `measure`, with its `estimate` and Monte Carlo standard error, `mcse`."""
        return self._results.table()

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Each replication's `estimate`, `se`, `low`, `high` and `pvalue`, beside the `truth`. A failure has NaN."""
        return self._results.estimates()

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Every exception, warning and unusable estimate, with its `replication`, `kind` and `message`."""
        return self._results.failures()

    @cached_property
    def seconds(self) -> pd.DataFrame:
        """How long each method took in each replication."""
        return self._results.seconds()

    def differences(self, against: str | None = None) -> pd.DataFrame:
        """Each measure less that of one method, by default the first, over the replications that both answered."""
        if len(methods := self._results.methods) < 2:
            raise ValueError("a difference needs two methods")
        return self._results.differences(methods[0] if against is None else check_choice("against", against, methods))

    def summary(self, *, measures: Measures = None, against: str | None = None) -> Summary:
        """The measures, or their differences from one method's, and the commonest messages of failure."""
        counts = self.seconds.groupby(["method", *self._results.heading.settings[0]], dropna=False).size()
        count = " to ".join(map(str, sorted({counts.min(), counts.max()})))
        title = f"{count} replications, with Monte Carlo standard errors in brackets"
        messages = self.failures.value_counts(["method", "message"])
        lines = [printable(f"{times} × {method}: {message}") for (method, message), times in messages.items()]
        if len(lines) > _MOST_MESSAGES:
            lines[_MOST_MESSAGES:] = [f"and {len(lines) - _MOST_MESSAGES} other messages, in `failures`"]
        parts = title, self._cells(measures, against).to_string(index=False), "\n".join(lines)
        return Summary("\n\n".join(filter(None, parts)))

    def __repr__(self) -> str:
        return str(self.summary())

    def to_markdown(self, *, measures: Measures = None, against: str | None = None) -> str:
        """The summary's table."""
        return printing.markdown(self._cells(measures, against))

    def to_latex(self, *, measures: Measures = None, against: str | None = None) -> str:
        """The summary's table, for LaTeX with the booktabs package."""
        return printing.latex(self._cells(measures, against))

    def plot(self, figure: "Figure | None" = None, *, measures: Measures = None, term: str | None = None) -> "Figure":
        """Each measure with its 95% Monte Carlo interval, on a matplotlib figure that is by default a new one."""
        table = self.table
        if term is not None:
            table = table[table["term"] == check_choice("term", str(term), list(table["term"].unique()))]
        names = printing.chosen(table, measures)
        if measures is None and not table.loc[table["measure"] == "failures", "estimate"].any():
            names.remove("failures")
        return plots.draw_measures(figure, table, names, self._varied(), self._results.heading.level)

    def zip_plot(self, figure: "Figure | None" = None, *, term: str | None = None) -> "Figure":
        """Every interval for a term, by default the last, with those that miss the truth at the top."""
        intervals = self.estimates.dropna(subset=["low", "high", "truth"])
        if not (terms := list(intervals["term"].unique())):
            raise ValueError("a zip plot needs a term with a truth, and a method that gives its standard error")
        rows = intervals[intervals["term"] == (terms[-1] if term is None else check_choice("term", str(term), terms))]
        return plots.draw_zips(figure, rows, self._varied(), self._results.heading.level)

    def _cells(self, measures: Measures, against: str | None) -> pd.DataFrame:
        return printing.wide(self.table if against is None else self.differences(against), measures)

    def _varied(self) -> list[str]:
        first, *others = self._results.heading.settings
        return [name for name in first if any(each[name] != first[name] for each in others)] or ["n"]

    def data(self, replication: int, /, **setting: Label) -> TableLike:
        """The table that the methods were given. Name the factors that have several values."""
        plan, place = self._located(replication, setting)
        with kept_generators():
            return plan.draw(place, replication)[0].gappy

    def rerun(self, method: str, replication: int, /, **setting: Label) -> object:
        """Run one method on one replication, here, and return what it returns. Nothing that it raises is caught."""
        plan, place = self._located(replication, setting)
        call = plan.methods[check_choice("method", method, plan.methods)]
        with kept_generators():
            return answer(call, plan.offered(place, replication), *plan.draw(place, replication))

    def _located(self, replication: int, wanted: dict[str, Label]) -> tuple[Plan, int]:
        if self._plan is None:
            raise ValueError("a store holds no code; call simulate with the study's design, methods and store")
        check_count("replication", replication, least=0)
        settings = self._results.heading.settings
        places = [place for place, labels in enumerate(settings) if wanted.items() <= labels.items()]
        if len(places) != 1:
            raise ValueError(f"{len(places)} settings match; name one in full, such as {described(settings[0])}")
        return self._plan, places[0]
