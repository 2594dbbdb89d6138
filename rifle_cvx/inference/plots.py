"""Plots of the distribution of imputed values beside that of the observed values."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.text import printable
from rifle_cvx.preprocessing.column_types import level_label
from rifle_cvx.preprocessing.frames import TableLike, is_frame
from rifle_cvx.preprocessing.inputs import as_table

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These limits keep a figure legible: its panels, the bars of a panel, and the data sets that are drawn singly.
_MAX_PANELS = 16
_MAX_LEVELS = 12
_MAX_DATA_SETS = 10
# A numeric column with no more distinct values than this reads better as bars than as a histogram.
_MAX_DISCRETE_VALUES = 8
# Level labels with more characters than this in all are turned upright, so that they do not overlap.
_MAX_LABEL_CHARACTERS = 28

BLUE = "#9db8d2"
RED = "#b2182b"
_OBSERVED_LABEL = "observed"
_ALL_IMPUTED_LABEL = "imputed, all data sets"
_ONE_IMPUTED_LABEL = "imputed, one data set"


def plot_imputations(
    X: TableLike,
    tables: Sequence[TableLike],
    *,
    columns: Sequence[Hashable] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Plot each column's imputed values against its observed values.

    Parameters
    ----------
    X : table
        The incomplete table.
    tables : sequence of tables
        Its imputed data sets, as `multiple_impute` returns.
    columns : sequence of labels, optional
        The columns to show. The default is the 16 with the most imputed values.
    figure : matplotlib Figure, optional
        The figure to draw on. The default is a new one.

    Returns
    -------
    matplotlib Figure
        A panel for each column.

    Notes
    -----
    The distributions need not agree where missingness depends on other columns (MAR). Look for impossible values, and
    for differences that those columns do not explain.
    """
    if is_frame(tables) or isinstance(tables, np.ndarray) or not len(tables):
        raise ValueError("tables must be a list of imputed copies of X, as multiple_impute returns")
    incomplete = pd.DataFrame(as_table(X))
    imputed = _imputed_values(incomplete, tables)
    counts = {name: max(map(len, by_data_set)) for name, by_data_set in imputed.items()}
    counts = {name: count for name, count in counts.items() if count}
    names = _columns_to_plot(counts, columns)

    n_across = min(len(names), 4 if len(names) > 9 else 3)
    n_down = math.ceil(len(names) / n_across)
    figure = figure or new_figure(max(3.4 * n_across, 5.5), 2.7 * n_down + 0.5)
    legend: dict[str, Artist] = {}
    for position, name in enumerate(names, start=1):
        axes = figure.add_subplot(n_down, n_across, position)
        _draw_panel(axes, incomplete[name].dropna(), imputed[name])
        axes.set_title(f"{plot_text(name)} ({counts[name]} imputed)", fontsize=10)
        axes.set_ylabel("share")
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    if columns is None and len(names) < len(counts):
        figure.suptitle(f"The {len(names)} columns with the most imputed values, of {len(counts)}")
    return figure


def _imputed_values(incomplete: pd.DataFrame, tables: Sequence[TableLike]) -> dict[Hashable, list[pd.Series]]:
    """Return, for each column, the values that each data set imputes in it."""
    frames = [pd.DataFrame(as_table(table)) for table in tables]
    if any(frame.shape != incomplete.shape or not frame.columns.equals(incomplete.columns) for frame in frames):
        raise ValueError("each of the tables must have the rows and columns of X")
    imputed = {}
    for name, column in incomplete.items():
        is_missing = column.isna().to_numpy()
        imputed[name] = [frame[name][is_missing].dropna() for frame in frames]
    return imputed


def _draw_panel(axes: "Axes", observed: pd.Series, imputed: list[pd.Series]) -> None:
    """Draw histograms for a column of many numbers, and bars for any other."""
    values = pd.concat([observed, *imputed]).infer_objects()
    is_numeric = pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float", "decimal")
    imputed = [data_set for data_set in imputed if len(data_set)]
    if is_numeric and values.nunique() > _MAX_DISCRETE_VALUES:
        _draw_histograms(axes, observed, imputed)
    else:
        _draw_bars(axes, observed, imputed)


def new_figure(width: float, height: float) -> "Figure":
    """Open a figure of this size in inches. Only now is matplotlib imported."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def plot_text(name: object, most: int = 30) -> str:
    """Shorten a user's name to `most` characters, and escape it so that matplotlib never reads it as mathematics."""
    text = printable(name)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def _columns_to_plot(counts: dict[Hashable, int], columns: Sequence[Hashable] | None) -> list[Hashable]:
    """Check the requested columns, or choose those with the largest `counts` of imputed values."""
    if not counts:
        raise ValueError("no missing value of X is imputed in these tables; X is the incomplete table")
    if columns is None:
        most_imputed = sorted(counts, key=lambda name: -counts[name])[:_MAX_PANELS]
        return [name for name in counts if name in most_imputed]
    names: list[Hashable] = [columns] if isinstance(columns, str) else list(columns)
    if not names or any(name not in counts for name in names):
        raise ValueError(f"columns must be among those that were imputed, {name_list(list(counts))}; got {columns!r}")
    return names


def _draw_histograms(axes: "Axes", observed: pd.Series, imputed: list[pd.Series]) -> None:
    """Draw the observed and the imputed values on the same bins, with dots for single data sets."""
    observed_values = observed.to_numpy(np.float64)
    imputed_values = [data_set.to_numpy(np.float64) for data_set in imputed]
    values = np.concatenate([observed_values, *imputed_values])
    # This is Rice's rule, for the number of values that one data set imputes.
    n_bins = int(np.clip(2 * len(imputed_values[0]) ** (1 / 3), 6, 30))
    edges = np.histogram_bin_edges(values, n_bins)
    if not (values % 1).any():  # Bins that hold unequal numbers of whole values would look like a pattern.
        width = math.ceil((np.ptp(values) + 1) / n_bins)
        # Each bin holds `width` integers, with its edges halfway between two.
        edges = values.min() - 0.5 + width * np.arange(np.ptp(values) // width + 2)

    def shares(part: np.ndarray) -> np.ndarray:
        return np.histogram(part, edges)[0] / max(len(part), 1)

    axes.stairs(shares(observed_values), edges, fill=True, color=BLUE, label=_OBSERVED_LABEL)
    for data_set in imputed_values[:_MAX_DATA_SETS]:
        axes.plot((edges[1:] + edges[:-1]) / 2, shares(data_set), ".", color=RED, alpha=0.25, label=_ONE_IMPUTED_LABEL)
    axes.stairs(shares(np.concatenate(imputed_values)), edges, linewidth=2, color=RED, label=_ALL_IMPUTED_LABEL)


def _draw_bars(axes: "Axes", observed: pd.Series, imputed: list[pd.Series]) -> None:
    """Draw the shares of the commonest levels among observed and imputed values, with dots for single data sets."""
    all_imputed = pd.concat(imputed)
    frequencies = pd.concat([observed, all_imputed]).value_counts()
    levels = frequencies.index[:_MAX_LEVELS]
    levels = levels.sort_values(key=None if levels.dtype != object else lambda index: index.astype(str))
    positions = np.arange(len(levels))

    def shares(part: pd.Series) -> list[float]:
        return [(part == level).mean() for level in levels]

    axes.bar(positions - 0.2, shares(observed), 0.4, color=BLUE, label=_OBSERVED_LABEL)
    axes.bar(
        positions + 0.2, shares(all_imputed), 0.4, fill=False, linewidth=2, edgecolor=RED, label=_ALL_IMPUTED_LABEL
    )
    for data_set in imputed[:_MAX_DATA_SETS]:
        axes.plot(positions + 0.2, shares(data_set), ".", color=RED, alpha=0.25, label=_ONE_IMPUTED_LABEL)
    labels = [plot_text(level_label(level), 14) for level in levels]
    is_crowded = len("".join(labels)) > _MAX_LABEL_CHARACTERS
    axes.set_xticks(positions, labels, rotation=90 if is_crowded else 0)
    if len(frequencies) > len(levels):
        axes.set_xlabel(f"the commonest {len(levels)} of {len(frequencies)} levels")
