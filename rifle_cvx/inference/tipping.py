"""Tipping-point analysis: how far from MAR the missing values would have to be to overturn a finding.

This is sensitivity analysis by delta adjustment. For each shift δ, one column's imputed values are moved by δ, and the
analysis is pooled by Rubin's rules. A tipping point is a δ at which a confidence limit of one term crosses 0.
"""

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
from rifle_cvx.inference.analysis import AnalysisModel
from rifle_cvx.inference.plots import RED, new_figure, plot_text
from rifle_cvx.inference.pooling import pool
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.preprocessing.inputs import as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The default shifts, as shares of the largest. Each costs a multiple imputation, so the grid is coarse.
_DEFAULT_GRID = np.linspace(-1, 1, 9)
# The largest default shift, in standard deviations or in log odds. It is meant to exceed any plausible departure.
_MAX_SHIFT_DEVIATIONS = 2
_MAX_SHIFT_LOG_ODDS = 4
# Where a confidence interval lies, by the sign of the values in it.
_FINDINGS = {1: "above 0", 0: "includes 0", -1: "below 0"}


@dataclass(frozen=True, eq=False)
class TippingPoint:
    """The result of a tipping-point analysis. A finding is where the interval lies: above 0, below it, or across it.

    Attributes
    ----------
    term : str
        The term whose estimate is followed.
    column : label
        The column whose imputed values are shifted.
    unit : str
        The unit of the shifts.
    alpha : float
        One minus the confidence level.
    table : DataFrame
        For each shift, the estimate, standard error, p-value, confidence limits and finding.
    facts : mapping
        The lines at the head of the summary.
    below, above : float or None
        The negative and the positive shift nearest to 0 that change the finding, or None if none of those tried does.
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
        """Tabulate the estimate at each shift, and say which shifts change the finding.

        Returns
        -------
        Summary
            The text to print.
        """
        shifts = self.table.index
        points = " or ".join(f"{point:.3g}" for point in self._points())
        if points:
            verdict = f"A shift of about {points}"
        else:
            verdict = f"No shift tried, from {shifts[0]:.3g} to {shifts[-1]:.3g},"
        footnote = (
            f"With no shift, the {self._interval()} for {self.term} {self._finding()}. {verdict} changes "
            f"that. Shifts are added to the missing values of {self.column}, in {self.unit}. The data cannot tell "
            "which shift is right."
        )
        shown = self.table.rename(index="{:.6g}".format)
        return format_summary(f"Tipping point for {self.term}", self.facts, shown, footnote)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Plot the estimate and its confidence interval against the shift.

        Parameters
        ----------
        figure : matplotlib Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        matplotlib Figure
            The figure, with a dashed line at each tipping point.
        """
        figure = figure or new_figure(7, 4)
        table = self.table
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
        return [point for point in (self.below, self.above) if point is not None]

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
    """Find how far a column's missing values must be shifted from MAR to change a finding.

    Parameters
    ----------
    X : table
        The incomplete table.
    model : str
        The formula of the analysis.
    term : str
        The term of the formula whose confidence interval is followed.
    column : str
        The column whose imputed values are shifted.
    shifts : array-like, optional
        The shifts, in the column's units, or in log odds if it has two values. By default they span ±2 standard
        deviations, or ±4 log odds. 0 is always among them.
    m : int, default 20
        The number of imputed data sets for each shift.
    family : statsmodels Family, optional
        Fit the formula as a GLM of this family, in place of least squares.
    alpha : float, default 0.05
        One minus the confidence level.
    random_state : int, Generator or None, default 0
        The seed. Every shift gets the same one.
    progress : bool, default False
        Whether to show a progress bar.
    **options : dict
        Further arguments of `multiple_impute`. `weights` and `groups` reach the analysis too.

    Returns
    -------
    TippingPoint
        The pooled estimate at each shift, and the shifts at which the finding changes.
    """
    check_probability("alpha", alpha)
    check_count("m", m, least=2)
    if not isinstance(model, str):
        raise TypeError(f"model must be a formula; got a {type(model).__name__}")
    if "shift" in options:
        raise TypeError("tipping_point sets the shift itself; give column= and shifts=")
    grid, unit = _shift_grid(pd.DataFrame(as_table(X)), column, shifts)
    weights = options.get("weights")
    groups = options.get("groups")
    analysis = AnalysisModel(formula=model, family=family, weights=weights, groups=groups, names=callers_names())
    if not isinstance(random_state, int | np.integer):  # A generator would move on between shifts.
        random_state = int(private_stream(random_state, "tipping point").integers(2**32))
    formula = ScopedFormula.of(model, analysis.names)

    @cache
    def estimate_at(shift: float) -> pd.Series:
        tables = multiple_impute(X, m, model=formula, shift={column: shift}, random_state=random_state, **options)
        pooled = pool(analysis, tables)
        name = find_term(str(term), pooled.params.index)
        if name is None:
            raise ValueError(f"term must be one of {name_list(list(pooled.params.index), most=30)}; got {term!r}")
        return pooled.table(alpha).loc[name].drop("t")

    table = _tabulate(estimate_at, tqdm(grid, desc="shifts", disable=not progress))
    return TippingPoint(
        term=term,
        column=column,
        unit=unit,
        alpha=alpha,
        table=table,
        facts=analysis.facts() | {"Imputations": str(m)},
        below=_locate_tipping_point(estimate_at, grid[grid <= 0][::-1]),
        above=_locate_tipping_point(estimate_at, grid[grid >= 0]),
    )


def _tabulate(estimate_at: Callable[[float], pd.Series], grid: Iterable[float]) -> pd.DataFrame:
    """Tabulate the pooled estimate and the finding at each shift."""
    table = pd.DataFrame({shift: estimate_at(shift) for shift in grid}).T.rename_axis("shift")
    table.columns = ["coef", "std err", "p", "low", "high"]
    signs = (table["low"] > 0).astype(int) - (table["high"] < 0)
    return table.assign(interval=signs.map(_FINDINGS))


def _locate_tipping_point(estimate_at: Callable[[float], pd.Series], grid: Array) -> float | None:
    """Find the first shift that changes the finding, on a grid that runs outwards from 0.

    The confidence limits are nonlinear in the shift, so the first interpolated crossing is evaluated too.
    """
    guess = _first_crossing(_tabulate(estimate_at, grid))
    if guess is None:
        return None
    return _first_crossing(_tabulate(estimate_at, sorted([*grid, guess], key=abs)))


def _shift_grid(frame: pd.DataFrame, column: str, shifts: ArrayLike | None) -> tuple[Array, str]:
    """Return the sorted shifts to try, with 0 among them, and the name of their unit."""
    incomplete = list(frame.columns[frame.isna().any()])
    if column not in incomplete:
        choices = name_list(incomplete) or "which X has none"
        raise ValueError(f"column must be one that has missing values, of {choices}; got {column!r}")
    observed = frame[column].dropna()
    is_binary = observed.nunique() == 2
    if shifts is None:
        numbers = pd.to_numeric(observed.astype(object), errors="coerce")
        if not is_binary and not numbers.std() > 0:
            raise ValueError(f"only a column of numbers that vary, or of two values, can be shifted; {column!r} is not")
        if is_binary:
            shifts = _DEFAULT_GRID * _MAX_SHIFT_LOG_ODDS
        else:
            # Two significant digits make the shifts easy to read.
            shifts = _DEFAULT_GRID * float(f"{_MAX_SHIFT_DEVIATIONS * numbers.std():.2g}")
    grid = np.union1d(finite_array("shifts", shifts), 0.0) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    if len(grid) < 2:
        raise ValueError("shifts needs a value other than 0")
    return grid, "log odds" if is_binary else "its own units"


def _first_crossing(rows: pd.DataFrame) -> float | None:
    """Interpolate the shift at which a confidence limit first passes 0, going out from the first row."""
    changed = np.flatnonzero(rows["interval"] != rows["interval"].iloc[0])
    if not len(changed):
        return None
    before = rows.iloc[changed[0] - 1]
    after = rows.iloc[changed[0]]
    ends = [end for end in ("low", "high") if np.sign(before[end]) != np.sign(after[end])]
    share = min(before[end] / (before[end] - after[end]) for end in ends)
    return float(before.name + share * (after.name - before.name))
