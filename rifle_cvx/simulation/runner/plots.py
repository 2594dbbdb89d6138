"""Plots of a study: each measure with its Monte Carlo interval, and the zip plot of coverage."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rifle_cvx._utils.text import printable
from rifle_cvx.simulation.runner.measures import measured
from rifle_cvx.simulation.runner.printing import TITLES
from rifle_cvx.simulation.runner.settings import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A 95% Monte Carlo interval extends this many standard errors on either side.
_NORMAL_QUANTILE = 1.96
_MARKERS = "osD^vPX"


def draw_measures(
    figure: "Figure | None", table: pd.DataFrame, names: Sequence[str], factors: Sequence[str], level: float
) -> "Figure":
    """Draw a panel for each term and measure, with the settings along the bottom and a colour for each method."""
    table = table.assign(setting=_setting_labels(table, factors))
    methods = list(table["method"].unique())
    settings = list(table["setting"].unique())
    panels = [
        (term, name, rows[rows["measure"] == name])
        for term, rows in table.groupby("term", sort=False)
        for name in names
        if (rows["measure"] == name).any()
    ]
    width = max(3.2, 0.16 * len(settings) * (len(methods) + 2))
    columns = min(len(panels), 4 if width < 4 else 2)
    figure, grid = _grid(figure, math.ceil(len(panels) / columns), columns, width, 2.6 + 0.15 * len(factors))
    ideal = {"bias": 0.0, "coverage": level}
    legend_handles = {}
    for (term, name, rows), axes in zip(panels, grid.flat, strict=False):
        for method, line in rows.groupby("method", sort=False):
            k = methods.index(method)
            # The methods stand side by side within each setting.
            offset = 0.7 * ((k + 0.5) / len(methods) - 0.5)
            x = line["setting"].map(settings.index) + offset
            style = {"color": f"C{k}", "marker": _MARKERS[k % len(_MARKERS)], "linestyle": "", "markersize": 4}
            legend_handles[k] = axes.errorbar(x, line["estimate"], _NORMAL_QUANTILE * line["mcse"], **style)
        if name in ideal:
            axes.axhline(ideal[name], color="grey", linestyle=":", linewidth=1)
        axes.set_xticks(range(len(settings)), settings, fontsize=8)
        # A measure of a whole method has no term, and an error's term is a remark, such as "(prediction)".
        separator = " " if not term or term.startswith("(") else ": "
        axes.set_title(_literal(f"{TITLES[name]}{separator}{term}"), fontsize=10)
        axes.set_xlim(-0.5, len(settings) - 0.5)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    labels = [_literal(methods[k]) for k in sorted(legend_handles)]
    figure.legend(
        [legend_handles[k] for k in sorted(legend_handles)],
        labels,
        loc="outside upper center",
        ncols=min(len(labels), columns + 1),
    )
    figure.supxlabel("Bars: 95% Monte Carlo intervals", fontsize=9)
    return figure


def draw_zips(figure: "Figure | None", estimates: pd.DataFrame, factors: Sequence[str], level: float) -> "Figure":
    """Draw one term's intervals, ranked by their distance from the truth, for each method and setting."""
    rows = estimates.groupby(_setting_labels(estimates, factors), sort=False)
    methods = list(estimates["method"].unique())
    figure, grid = _grid(figure, len(rows), len(methods), 3.2, 2.8, is_shared=True)
    for (setting, row), panels in zip(rows, grid, strict=True):
        for method, axes in zip(methods, panels, strict=True):
            intervals = row[row["method"] == method]
            if len(intervals):
                _draw_zip_panel(axes, intervals, _literal(method), level)
        panels[0].set_ylabel(setting)
    figure.supylabel("Centile of distance from the truth", fontsize=10)
    term = _literal(estimates["term"].iloc[0])
    figure.supxlabel(f"{100 * level:g}% intervals for {term}; red ones miss", fontsize=10)
    return figure


def _draw_zip_panel(axes: "Axes", intervals: pd.DataFrame, method: str, level: float) -> None:
    """Stack the intervals with the misses on top, as a zip plot does.

    A solid line marks the nominal coverage, and dashed lines the 95% Monte Carlo interval of the observed coverage.
    """
    low, high, truth = (intervals[name].to_numpy() for name in ("low", "high", "truth"))
    covers = (low <= truth) & (truth <= high)
    # The midpoint's distance from the truth, in half-widths. It is over 1 for an interval that misses.
    distance = np.abs(low + high - 2 * truth) / np.where(high > low, high - low, np.nan)
    order = np.lexsort([distance, ~covers])
    centiles = 100 * (np.arange(len(order)) + 0.5) / len(order)
    colours = np.where(covers[order], "tab:blue", "tab:red")
    axes.hlines(centiles, low[order], high[order], list(colours), linewidth=min(2.0, max(0.4, 120 / len(order))))
    share, error = measured("coverage", covers.astype(float))
    for end in (share - _NORMAL_QUANTILE * error, share + _NORMAL_QUANTILE * error):
        axes.axhline(100 * end, color="grey", linestyle="--", linewidth=0.8)
    axes.axhline(100 * level, color="black", linewidth=0.8)
    axes.axvline(truth[0], color="black", linewidth=0.8)
    axes.set_title(f"{method}: {share:.1%}", fontsize=10)
    axes.set_ylim(0, 100)


def _grid(
    figure: "Figure | None", rows: int, columns: int, width: float, height: float, is_shared: bool = False
) -> tuple["Figure", np.ndarray]:
    """Divide a figure into panels. A new figure gives each panel this width and height, in inches."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(max(5.0, width * columns), height * rows + 0.7), layout="constrained")
    return figure, figure.subplots(
        rows, columns, squeeze=False, sharex="row" if is_shared else "none", sharey=is_shared
    )


def _setting_labels(table: pd.DataFrame, factors: Sequence[str]) -> np.ndarray:
    def label(row: Mapping[str, Label]) -> str:
        return "\n".join(_literal(f"{name} {row[name]}") for name in factors)

    return np.array([label(row) for row in table[list(factors)].to_dict("records")], dtype=object)


def _literal(text: object) -> str:
    """Escape dollar signs, between which matplotlib would read a formula."""
    return printable(text).replace("$", r"\$")
