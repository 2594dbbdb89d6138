"""What the coverage, consistency and convergence studies share: their plan, their intervals, and their result."""

import json
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.stats.proportion import proportion_confint
from statsmodels.stats.weightstats import DescrStatsW

from rifle_cvx._utils.checks import Array, check_count
from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.replication import Workers
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.preprocessing.frames import TableLike, as_pandas, numeric_table
from rifle_cvx.simulation.designs import Design
from rifle_cvx.simulation.runner.answers import AnswerReader
from rifle_cvx.simulation.runner.plan import PlannedSetting, SimulationPlan
from rifle_cvx.simulation.runner.results import SimulationRuns
from rifle_cvx.simulation.runner.samples import DataSource
from rifle_cvx.simulation.runner.schedule import run_plan
from rifle_cvx.simulation.runner.settings import METHOD_ARGUMENTS, GridSetting, Label, UserFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

Mechanism = Callable[[Array, float, np.random.Generator], TableLike]
# A study reports this many distinct messages, so that they do not crowd out its table.
_MAX_NOTES = 5


@dataclass(frozen=True, eq=False)
class Study:
    """The result of a coverage, consistency or convergence study.

    Attributes
    ----------
    title : str
        The heading of the summary and the plot.
    table : pandas.DataFrame
        In each row, an `estimate` with its 95% Monte Carlo interval, `low` to `high`.
    replications : pandas.DataFrame
        Every single outcome.
    explanation : str
        What the columns mean, and notes on any failures.
    draw : callable
        The function of (figure, study) that `plot` calls.
    rates : pandas.DataFrame or None
        The fitted slopes on log scales.
    """

    title: str
    table: pd.DataFrame = field(repr=False)
    replications: pd.DataFrame = field(repr=False)
    explanation: str = field(repr=False)
    draw: Callable[["Figure", "Study"], None] = field(repr=False)
    rates: pd.DataFrame | None = field(default=None, repr=False)

    def summary(self) -> Summary:
        """Summarise the study.

        Returns
        -------
        Summary
            The tables and their explanation, as text to print.
        """
        tables = [
            table.to_string(index=False, float_format="{:.4g}".format, na_rep="")
            for table in (self.table, self.rates)
            if table is not None
        ]
        return Summary("\n\n".join([self.title, *tables, self.explanation]))

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Plot the estimates with their Monte Carlo intervals.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            The figure to draw on, by default a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=(11, 4), layout="constrained")
        self.draw(figure, self)
        figure.suptitle(self.title)
        return figure


def build_plan(
    design: Design,
    missing: Mechanism,
    settings: Sequence[Mapping[str, Label]],
    methods: Mapping[str, Callable[..., object]],
    random_state: int,
) -> SimulationPlan:
    """Build the runner's plan. Each setting has an `n` and a `rate`, and is seeded by its position in the list."""
    source = DataSource(UserFunction(partial(_incomplete_sample, design, missing), ("rate",)), None)
    cases = []
    for position, setting in enumerate(settings):
        labels = {name: np.asarray(value).item() for name, value in setting.items()}
        cases.append(PlannedSetting(GridSetting(labels, dict(labels), position), source, AnswerReader()))
    offered = [*METHOD_ARGUMENTS, "rate"]
    calls = {name: UserFunction.of(name, method, ("table",), offered) for name, method in methods.items()}
    return SimulationPlan(cases, calls, check_count("random_state", random_state, least=0), is_strict=True)


def run_replications(
    plan: SimulationPlan, replications: int, store: PathLike | None, workers: Workers, progress: bool
) -> tuple[SimulationRuns, list[str]]:
    """Return the runs, and notes on their commonest failures and warnings. The notes are also issued as warnings."""
    results = run_plan(plan, check_count("replications", replications, least=2), store, workers, progress)
    counts = Counter((issue.kind, issue.message) for run in results.runs for issue in run.issues)
    total = len(results.runs)
    failure_notes = []
    warning_notes = []
    for (kind, message), count in counts.most_common():
        if kind == "warning":
            warning_notes.append(f"{count} of {total} fits warned: {message}")
        else:
            failure_notes.append(f"{count} of {total} fits failed, and were left out: {message}")
    notes = failure_notes + warning_notes
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"There were {len(notes) - _MAX_NOTES} other messages."]
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return results, notes


def encode_outcome(*keys: Label, **values: float) -> dict[str, float]:
    """Encode one row of `outcome_table` as terms for the runner. Each term's name is a JSON list."""
    return {json.dumps([*keys, name]): value for name, value in values.items()}


def outcome_table(results: SimulationRuns, *keys: str) -> pd.DataFrame:
    """Decode the terms that `encode_outcome` made, into a row for each run and combination of the keys."""
    rows = []
    for run in results.runs:
        outcomes: dict[tuple[Label, ...], dict[str, float]] = {}
        for term, value in run.estimates.items():
            *labels, name = json.loads(term)
            outcomes.setdefault(tuple(labels), {})[name] = value.estimate
        setting = results.heading.settings[run.setting]
        for key_values, values in outcomes.items():
            key_columns = dict(zip(keys, key_values, strict=True))
            rows.append(setting | key_columns | values | {"replication": run.replication})
    return pd.DataFrame(rows)


def _incomplete_sample(design: Design, missing: Mechanism, n: int, rng: np.random.Generator, rate: float) -> Array:
    """Draw n rows and remove values from them, checking what the user's functions return."""
    if not callable(missing):
        raise TypeError(f"missing must be a function such as diagnostics.mar; got {missing!r}")
    rows = design(check_count("n", n), rng)
    if rows.shape != (n, len(design.mean)):
        raise ValueError(f"the design must give {n} rows of {len(design.mean)} columns; it gave shape {rows.shape}")
    incomplete = as_pandas(missing(rows, rate, rng))
    if np.shape(incomplete)[1:] != rows.shape[1:] or np.asarray(incomplete).dtype == bool:
        raise ValueError(
            f"missing must return the table, with its {rows.shape[1]} columns and NaN for the missing values"
        )
    table = numeric_table("the incomplete table", incomplete)[0]
    if np.isnan(table).all(axis=0).any():
        raise ValueError(f"a sample of n={n} rows at rate={rate} left a column empty; use more rows or a lower rate")
    return table


def means_with_intervals(outcomes: pd.DataFrame, keys: list[str], binary: Sequence[str] = ()) -> pd.DataFrame:
    """Average `value` by key, with Wilson's interval for the `binary` measures and Student's for the rest."""
    rows = []
    for key, group in outcomes.groupby(keys, sort=False, dropna=False):
        row = dict(zip(keys, key, strict=True))
        values = group["value"].to_numpy(dtype=float)
        if row.get("measure") in binary:
            low, high = proportion_confint(values.sum(), len(values), method="wilson")
        elif np.ptp(values):
            low, high = DescrStatsW(values).tconfint_mean()
        else:
            low = high = values[0]
        rows.append(row | {"estimate": values.mean(), "low": low, "high": high})
    return pd.DataFrame(rows)


def distinct_names(names: Iterable[str]) -> list[str]:
    """Add a number to each repeat of a name, so that two methods are never averaged as one."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def fitted_rates(outcomes: pd.DataFrame, keys: list[str], against: str, clusters: str | None = None) -> pd.DataFrame:
    """Regress log `value` on log `against`, and give the slope a robust or cluster-robust 95% interval."""
    rows = []
    for key, group in outcomes[outcomes["value"] > 0].groupby(keys, sort=False):
        if group[against].nunique() > 1:
            model = sm.OLS(np.log(group["value"].to_numpy()), sm.add_constant(np.log(group[against].to_numpy())))
            if clusters is not None and group[clusters].nunique() > 1:
                fit = model.fit(use_t=True, cov_type="cluster", cov_kwds={"groups": group[clusters]})
            else:
                fit = model.fit(use_t=True, cov_type="HC1")
            # A slope that is the same in every cluster has a variance of 0, which may round to below it.
            with np.errstate(invalid="ignore"):
                low, high = np.nan_to_num(fit.conf_int()[1], nan=fit.params[1])
            rows.append((*key, fit.params[1], low, high))
    return pd.DataFrame(rows, columns=[*keys, "slope", "low", "high"])


def plot_band(axes: "Axes", x: pd.Series, rows: pd.DataFrame, label: str) -> "ColorType":
    """Draw a line with its Monte Carlo interval, and return its colour."""
    (line,) = axes.plot(x, rows["estimate"], marker="o", markersize=3, label=label.replace("$", r"\$"))
    axes.fill_between(x, rows["low"], rows["high"], color=line.get_color(), alpha=0.2, linewidth=0)
    return line.get_color()
