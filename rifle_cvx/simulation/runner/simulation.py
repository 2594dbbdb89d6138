"""The result of `simulate`: its tables, summaries and plots, and the replay of single replications."""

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
from rifle_cvx.simulation.runner.plan import SimulationPlan, call_method, preserved_global_generators
from rifle_cvx.simulation.runner.results import SimulationRuns
from rifle_cvx.simulation.runner.settings import Label, describe_setting
from rifle_cvx.simulation.runner.store import read_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measures = str | Sequence[str] | None
# A summary lists this many messages, so that they do not crowd out its table.
_MAX_MESSAGES = 10


class Simulation:
    """A finished simulation study, as `simulate` or `Simulation.load` returns it.

    Each table has a column for the method, and one for each factor.

    Parameters
    ----------
    results : SimulationRuns
        The runs of the study.
    plan : SimulationPlan, optional
        The study's functions, which `data` and `rerun` need.

    Attributes
    ----------
    table : pandas.DataFrame
        Each performance measure, with its Monte Carlo standard error.
    estimates : pandas.DataFrame
        Each replication's estimates, beside the truth.
    failures : pandas.DataFrame
        Every exception, warning and unusable estimate.
    seconds : pandas.DataFrame
        How long each method took in each replication.
    """

    def __init__(self, results: SimulationRuns, plan: SimulationPlan | None = None) -> None:
        self._results = results
        self._plan = plan

    @classmethod
    def load(cls, store: PathLike) -> "Simulation":
        """Read what a store holds so far, without the study's code. The study may still be running.

        Parameters
        ----------
        store : path
            The file that was given to `simulate`.

        Returns
        -------
        Simulation
            The study, with everything but `data` and `rerun`.
        """
        heading, runs = read_store(store)
        if not runs:
            raise ValueError(f"{store} holds no results yet")
        methods = list(dict.fromkeys(run.method for run in runs))
        return cls(
            SimulationRuns(
                heading, sorted(runs, key=lambda run: (run.setting, run.replication, methods.index(run.method)))
            )
        )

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
        """Subtract one method's measures from the others', over the replications that both answered.

        Parameters
        ----------
        against : str, optional
            The method to compare with, by default the first.

        Returns
        -------
        pandas.DataFrame
            The paired differences and their Monte Carlo standard errors, laid out like `table`.
        """
        methods = self._results.methods
        if len(methods) < 2:
            raise ValueError("a difference needs two methods")
        return self._results.differences(methods[0] if against is None else check_choice("against", against, methods))

    def summary(self, *, measures: Measures = None, against: str | None = None) -> Summary:
        """Summarise the measures, and the commonest messages of failure.

        Parameters
        ----------
        measures : str or sequence of str, optional
            The measures to show, by default all.
        against : str, optional
            A method, to show the differences from its measures.

        Returns
        -------
        Summary
            Text to print.
        """
        counts = self.seconds.groupby(["method", *self._results.heading.settings[0]], dropna=False).size()
        count = " to ".join(map(str, sorted({counts.min(), counts.max()})))
        title = f"{count} replications, with Monte Carlo standard errors in brackets"
        messages = self.failures.value_counts(["method", "message"])
        lines = [printable(f"{times} × {method}: {message}") for (method, message), times in messages.items()]
        if len(lines) > _MAX_MESSAGES:
            lines[_MAX_MESSAGES:] = [f"and {len(lines) - _MAX_MESSAGES} other messages, in `failures`"]
        parts = title, self._cells(measures, against).to_string(index=False), "\n".join(lines)
        return Summary("\n\n".join(filter(None, parts)))

    def __repr__(self) -> str:
        return str(self.summary())

    def to_markdown(self, *, measures: Measures = None, against: str | None = None) -> str:
        """Write the summary's table as Markdown.

        Parameters
        ----------
        measures : str or sequence of str, optional
            The measures to show, by default all.
        against : str, optional
            A method, to show the differences from its measures.

        Returns
        -------
        str
            The table.
        """
        return printing.markdown(self._cells(measures, against))

    def to_latex(self, *, measures: Measures = None, against: str | None = None) -> str:
        """Write the summary's table for LaTeX with the booktabs package.

        Parameters
        ----------
        measures : str or sequence of str, optional
            The measures to show, by default all.
        against : str, optional
            A method, to show the differences from its measures.

        Returns
        -------
        str
            A tabular environment.
        """
        return printing.latex(self._cells(measures, against))

    def plot(self, figure: "Figure | None" = None, *, measures: Measures = None, term: str | None = None) -> "Figure":
        """Plot each measure with its 95% Monte Carlo interval.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            The figure to draw on, by default a new one.
        measures : str or sequence of str, optional
            The measures to show, by default all.
        term : str, optional
            The term to show, by default all.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        table = self.table
        if term is not None:
            table = table[table["term"] == check_choice("term", str(term), list(table["term"].unique()))]
        names = printing.chosen_measures(table, measures)
        if measures is None and not table.loc[table["measure"] == "failures", "estimate"].any():
            names.remove("failures")
        return plots.draw_measures(figure, table, names, self._varied_factors(), self._results.heading.level)

    def zip_plot(self, figure: "Figure | None" = None, *, term: str | None = None) -> "Figure":
        """Plot every confidence interval for a term, with those that miss the truth at the top.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            The figure to draw on, by default a new one.
        term : str, optional
            The term to show, by default the last.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        intervals = self.estimates.dropna(subset=["low", "high", "truth"])
        terms = list(intervals["term"].unique())
        if not terms:
            raise ValueError("a zip plot needs a term with a truth, and a method that gives its standard error")
        term = terms[-1] if term is None else check_choice("term", str(term), terms)
        rows = intervals[intervals["term"] == term]
        return plots.draw_zips(figure, rows, self._varied_factors(), self._results.heading.level)

    def _cells(self, measures: Measures, against: str | None) -> pd.DataFrame:
        return printing.wide_table(self.table if against is None else self.differences(against), measures)

    def _varied_factors(self) -> list[str]:
        """List the factors that have several values, or else just `n`."""
        first, *others = self._results.heading.settings
        return [name for name in first if any(other[name] != first[name] for other in others)] or ["n"]

    def data(self, replication: int, /, **setting: Label) -> TableLike:
        """Draw again the table that the methods were given in one replication.

        Parameters
        ----------
        replication : int
            The replication's number, from 0.
        **setting : label
            The level of each factor that has several.

        Returns
        -------
        table
            The incomplete table.
        """
        plan, position = self._find_setting(replication, setting)
        with preserved_global_generators():
            sample, _ = plan.draw(position, replication)
        return sample.incomplete

    def rerun(self, method: str, replication: int, /, **setting: Label) -> object:
        """Run one method on one replication in this process, without catching what it raises.

        Parameters
        ----------
        method : str
            The method's name.
        replication : int
            The replication's number, from 0.
        **setting : label
            The level of each factor that has several.

        Returns
        -------
        object
            Whatever the method returns.
        """
        plan, position = self._find_setting(replication, setting)
        call = plan.methods[check_choice("method", method, plan.methods)]
        with preserved_global_generators():
            sample, rng = plan.draw(position, replication)
            return call_method(call, plan.offered(position, replication), sample, rng)

    def _find_setting(self, replication: int, wanted: dict[str, Label]) -> tuple[SimulationPlan, int]:
        """Return the plan, and the position of the one setting that has the wanted labels."""
        if self._plan is None:
            raise ValueError("a store holds no code; call simulate with the study's design, methods and store")
        check_count("replication", replication, least=0)
        settings = self._results.heading.settings
        positions = [position for position, labels in enumerate(settings) if wanted.items() <= labels.items()]
        if len(positions) != 1:
            raise ValueError(
                f"{len(positions)} settings match; name one in full, such as {describe_setting(settings[0])}"
            )
        return self._plan, positions[0]
