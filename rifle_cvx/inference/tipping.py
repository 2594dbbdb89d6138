"""How far the missing values would have to differ from the observed ones to overturn a finding."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family
from tqdm.auto import tqdm

from rifle_cvx._utils.checks import Array, check_count, check_probability, finite_array, name_list
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx.estimators.summary import Summary, format_summary
from rifle_cvx.formulas.hypotheses import find_term
from rifle_cvx.formulas.scope import ScopedFormula, callers_names
from rifle_cvx.imputation.multiple.impute import multiple_impute
from rifle_cvx.inference.analysis import Analysis
from rifle_cvx.inference.plots import RED, new_figure, plot_text
from rifle_cvx.inference.pooling import pool
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.preprocessing.inputs import as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS = np.linspace(-1, 1, 9)
_DEVIATIONS, _LOG_ODDS = 2, 4
_FINDINGS = {1: "above 0", 0: "includes 0", -1: "below 0"}


@dataclass(frozen=True, eq=False)
class TippingPoint:
    """`table` has a row for each shift. A finding is where the interval lies: above 0, below it, or across it.

    `below` and `above` are the shifts nearest to 0 at which it changes, or None if none of those tried changes it.
    """

    term: str
    column: Hashable
    unit: str
    alpha: float
    table: pd.DataFrame = field(repr=False)
    facts: Mapping[str, str] = field(repr=False)
    below: float | None
    above: float | None

    def summary(self) -> Summary:
        shifts, points = self.table.index, " or ".join(f"{each:.3g}" for each in self._points())
        verdict = (
            f"A shift of about {points}" if points else f"No shift tried, from {shifts[0]:.3g} to {shifts[-1]:.3g},"
        )
        footnote = (
            f"With no shift, the {self._interval()} for {self.term} {self._finding()}. {verdict} changes "
            f"that. Shifts are added to the missing values of {self.column}, in {self.unit}. The data cannot tell "
            "which shift is right."
        )
        shown = self.table.rename(index="{:.6g}".format)
        return format_summary(f"Tipping point for {self.term}", self.facts, shown, footnote)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw on a matplotlib figure, by default a new one, and return it."""
        figure, table = figure or new_figure(7, 4), self.table
        axes = figure.add_subplot()
        axes.fill_between(table.index, table["low"], table["high"], alpha=0.2, label=self._interval())
        axes.plot(table["coef"], marker="o", label="pooled estimate")
        axes.axhline(0, color="black", linewidth=0.8)
        for point in self._points():
            axes.axvline(point, color=RED, linestyle="--", label=f"tips at {point:.3g}")
        axes.set(xlabel=f"shift of the missing {plot_text(self.column)}, in {self.unit}", ylabel=plot_text(self.term))
        axes.legend()
        return figure

    def _interval(self) -> str:
        return f"{100 * (1 - self.alpha):.4g}% interval"

    def _points(self) -> list[float]:
        return [each for each in (self.below, self.above) if each is not None]

    def _finding(self) -> str:
        finding = self.table.loc[0.0, "interval"]
        return finding if finding == _FINDINGS[0] else f"is {finding}"


def tipping_point(
    X: TableLike,
    model: str,
    term: str,
    *,
    column: str,
    shifts: ArrayLike | None = None,
    m: int = 20,
    family: Family | None = None,
    alpha: float = 0.05,
    random_state: Seed = 0,
    progress: bool = False,
    **options: Any,
) -> TippingPoint:
    """Impute X with each of the `shifts` added to `column`'s missing values, and pool the formula's `term`.

    Shifts are in the column's units, or in log odds if it has two values. By default they span ±2 standard
    deviations, or ±4 log odds, and 0 is always among them. Each gets the same seed. Other `options` go to
    `multiple_impute`; `weights` and `groups` reach the analysis too.
    """
    check_probability("alpha", alpha), check_count("m", m, least=2)
    if not isinstance(model, str):
        raise TypeError(f"model must be a formula; got a {type(model).__name__}")
    if "shift" in options:
        raise TypeError("tipping_point sets the shift itself; give column= and shifts=")
    amounts, unit = _amounts(pd.DataFrame(as_table(X)), column, shifts)
    weights, groups = options.get("weights"), options.get("groups")
    analysis = Analysis(formula=model, family=family, weights=weights, groups=groups, names=callers_names())
    if not isinstance(random_state, int | np.integer):  # A generator would move on between shifts.
        random_state = int(private_stream(random_state, "tipping point").integers(2**32))
    formula = ScopedFormula.of(model, analysis.names)

    @cache
    def row_at(amount: float) -> pd.Series:
        tables = multiple_impute(X, m, model=formula, shift={column: amount}, random_state=random_state, **options)
        pooled = pool(analysis, tables)
        name = find_term(str(term), pooled.params.index)
        if name is None:
            raise ValueError(f"term must be one of {name_list(list(pooled.params.index), most=30)}; got {term!r}")
        return pooled.table(alpha).loc[name].drop("t")

    table = _tabled(row_at, tqdm(amounts, desc="shifts", disable=not progress))
    ends = (_refined(row_at, side) for side in (amounts[amounts <= 0][::-1], amounts[amounts >= 0]))
    return TippingPoint(term, column, unit, alpha, table, analysis.facts() | {"Imputations": str(m)}, *ends)


def _tabled(row_at: Callable[[float], pd.Series], amounts: Iterable[float]) -> pd.DataFrame:
    table = pd.DataFrame({amount: row_at(amount) for amount in amounts}).T.rename_axis("shift")
    table.columns = ["coef", "std err", "p", "low", "high"]
    return table.assign(interval=((table["low"] > 0).astype(int) - (table["high"] < 0)).map(_FINDINGS))


def _refined(row_at: Callable[[float], pd.Series], amounts: Array) -> float | None:
    """The interval's ends are curved in the shift, so the first guess at the crossing is tried too."""
    guess = _crossing(_tabled(row_at, amounts))
    return None if guess is None else _crossing(_tabled(row_at, sorted([*amounts, guess], key=abs)))


def _amounts(frame: pd.DataFrame, column: str, shifts: ArrayLike | None) -> tuple[Array, str]:
    gappy = list(frame.columns[frame.isna().any()])
    if column not in gappy:
        raise ValueError(
            f"column must be one that has gaps, of {name_list(gappy) or 'which X has none'}; got {column!r}"
        )
    observed = frame[column].dropna()
    is_binary = observed.nunique() == 2
    if shifts is None:
        numbers = pd.to_numeric(observed.astype(object), errors="coerce")
        if not is_binary and not numbers.std() > 0:
            raise ValueError(f"only a column of numbers that vary, or of two values, can be shifted; {column!r} is not")
        shifts = _STEPS * (_LOG_ODDS if is_binary else float(f"{_DEVIATIONS * numbers.std():.2g}"))
    amounts = np.union1d(finite_array("shifts", shifts), 0.0) + 0.0
    if len(amounts) < 2:
        raise ValueError("shifts needs a value other than 0")
    return amounts, "log odds" if is_binary else "its own units"


def _crossing(rows: pd.DataFrame) -> float | None:
    """Going out from the first row, where an end of the interval first passes 0, by linear interpolation."""
    changed = np.flatnonzero(rows["interval"] != rows["interval"].iloc[0])
    if not len(changed):
        return None
    before, after = rows.iloc[changed[0] - 1], rows.iloc[changed[0]]
    ends = [end for end in ("low", "high") if np.sign(before[end]) != np.sign(after[end])]
    share = min(before[end] / (before[end] - after[end]) for end in ends)
    return float(before.name + share * (after.name - before.name))
