"""What the studies of the theory share: their samples on the runner, Monte Carlo intervals, and a result."""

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
from rifle_cvx.simulation.runner.answers import Reader
from rifle_cvx.simulation.runner.plan import Case, Plan
from rifle_cvx.simulation.runner.results import Results
from rifle_cvx.simulation.runner.samples import Source
from rifle_cvx.simulation.runner.schedule import complete
from rifle_cvx.simulation.runner.settings import EXTRAS, Call, Label, Setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

Mechanism = Callable[[Array, float, np.random.Generator], TableLike]
_MOST_NOTES = 5


@dataclass(frozen=True, eq=False)
class Study:
    """`table` is tidy: an `estimate` with its 95% Monte Carlo interval, `low` to `high`, in each row.

    `rates` has the fitted slopes on log scales, and `replications` every single outcome.
    """

    title: str
    table: pd.DataFrame = field(repr=False)
    replications: pd.DataFrame = field(repr=False)
    explanation: str = field(repr=False)
    draw: Callable[["Figure", "Study"], None] = field(repr=False)
    rates: pd.DataFrame | None = field(default=None, repr=False)

    def summary(self) -> Summary:
        tables = [
            each.to_string(index=False, float_format="{:.4g}".format, na_rep="")
            for each in (self.table, self.rates)
            if each is not None
        ]
        return Summary("\n\n".join([self.title, *tables, self.explanation]))

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw on a matplotlib figure, by default a new one, and return it."""
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=(11, 4), layout="constrained")
        self.draw(figure, self)
        figure.suptitle(self.title)
        return figure


def planned(
    design: Design,
    missing: Mechanism,
    settings: Sequence[Mapping[str, Label]],
    methods: Mapping[str, Callable[..., object]],
    random_state: int,
) -> Plan:
    """Each setting has an `n` and a `rate`, and is seeded by its place."""
    source = Source(Call(partial(_gappy_sample, design, missing), ("rate",)), None)
    plain = [{name: np.asarray(value).item() for name, value in each.items()} for each in settings]
    cases = [Case(Setting(each, dict(each), place), source, Reader()) for place, each in enumerate(plain)]
    calls = {name: Call.of(name, each, ("table",), [*EXTRAS, "rate"]) for name, each in methods.items()}
    return Plan(cases, calls, check_count("random_state", random_state, least=0), is_strict=True)


def replicated(
    plan: Plan, replications: int, store: PathLike | None, workers: Workers, progress: bool
) -> tuple[Results, list[str]]:
    """The results, and notes of their commonest failures and warnings, which are also given as warnings."""
    results = complete(plan, check_count("replications", replications, least=2), store, workers, progress)
    counts = Counter((each.kind, each.message) for run in results.runs for each in run.problems)
    total = len(results.runs)
    notes = [
        f"{count} of {total} fits {'warned' if kind == 'warning' else 'failed, and were left out'}: {message}"
        for (kind, message), count in sorted(counts.most_common(), key=lambda item: item[0][0] == "warning")
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There were {len(notes) - _MOST_NOTES} other messages."]
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return results, notes


def terms(*keys: Label, **values: float) -> dict[str, float]:
    """One row of `outcomes_of`, as terms for the runner."""
    return {json.dumps([*keys, name]): value for name, value in values.items()}


def outcomes_of(results: Results, *keys: str) -> pd.DataFrame:
    rows = []
    for run in results.runs:
        found: dict[tuple[Label, ...], dict[str, float]] = {}
        for term, value in run.estimates.items():
            *labels, name = json.loads(term)
            found.setdefault(tuple(labels), {})[name] = value.estimate
        setting, number = results.heading.settings[run.setting], {"replication": run.replication}
        rows += [setting | dict(zip(keys, labels, strict=True)) | each | number for labels, each in found.items()]
    return pd.DataFrame(rows)


def _gappy_sample(design: Design, missing: Mechanism, n: int, rng: np.random.Generator, rate: float) -> Array:
    if not callable(missing):
        raise TypeError(f"missing must be a function such as diagnostics.mar; got {missing!r}")
    rows = design(check_count("n", n), rng)
    if rows.shape != (n, len(design.mean)):
        raise ValueError(f"the design must give {n} rows of {len(design.mean)} columns; it gave shape {rows.shape}")
    gappy = as_pandas(missing(rows, rate, rng))
    if np.shape(gappy)[1:] != rows.shape[1:] or np.asarray(gappy).dtype == bool:
        raise ValueError(f"missing must return the table, with its {rows.shape[1]} columns and NaN in the gaps")
    table = numeric_table("the table with gaps", gappy)[0]
    if np.isnan(table).all(axis=0).any():
        raise ValueError(f"a sample of n={n} rows at rate={rate} left a column empty; use more rows or a lower rate")
    return table


def with_intervals(outcomes: pd.DataFrame, keys: list[str], binary: Sequence[str] = ()) -> pd.DataFrame:
    """The mean `value` for each key: Wilson's interval for the `binary` measures, and Student's for the rest."""
    rows = []
    for key, group in outcomes.groupby(keys, sort=False, dropna=False):
        row, values = dict(zip(keys, key, strict=True)), group["value"].to_numpy(dtype=float)
        if row.get("measure") in binary:
            low, high = proportion_confint(values.sum(), len(values), method="wilson")
        else:
            low, high = DescrStatsW(values).tconfint_mean() if np.ptp(values) else (values[0], values[0])
        rows.append(row | {"estimate": values.mean(), "low": low, "high": high})
    return pd.DataFrame(rows)


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after each repeat, so that two methods are never averaged as one."""
    given = list(names)
    return [f"{name} ({count + 1})" if (count := given[:k].count(name)) else name for k, name in enumerate(given)]


def fitted_rates(outcomes: pd.DataFrame, keys: list[str], against: str, clusters: str | None = None) -> pd.DataFrame:
    """The slope of log `value` on log `against`, with a robust 95% interval."""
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


def band(axes: "Axes", x: pd.Series, rows: pd.DataFrame, label: str) -> "ColorType":
    """A line with its Monte Carlo interval. Returns its colour."""
    (line,) = axes.plot(x, rows["estimate"], marker="o", markersize=3, label=label.replace("$", r"\$"))
    axes.fill_between(x, rows["low"], rows["high"], color=line.get_color(), alpha=0.2, linewidth=0)
    return line.get_color()
