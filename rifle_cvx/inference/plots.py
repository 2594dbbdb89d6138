"""Filled values beside the observed ones."""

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

_MOST_PANELS, _MOST_LEVELS, _MOST_TABLES, _FEW_VALUES = 16, 12, 10, 8
BLUE, RED = "#9db8d2", "#b2182b"
_OBSERVED, _FILLED, _EACH = "observed", "filled, all tables", "filled, one table"


def plot_imputations(
    X: TableLike,
    tables: Sequence[TableLike],
    *,
    columns: Sequence[Hashable] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """For each column that was filled, the distribution of its fills in `tables` against its observed values in X.

    By default it shows the 16 columns with the most gaps. They need not agree where gaps depend on other columns:
    look for values that cannot be, and for differences that those columns do not explain.
    """
    if is_frame(tables) or isinstance(tables, np.ndarray) or not len(tables):
        raise ValueError("tables must be a list of filled copies of X, as multiple_impute returns")
    gappy, filled = pd.DataFrame(as_table(X)), [pd.DataFrame(as_table(each)) for each in tables]
    if any(each.shape != gappy.shape or not each.columns.equals(gappy.columns) for each in filled):
        raise ValueError("each of the tables must have the rows and columns of X")
    fills = {name: [each[name][column.isna().to_numpy()].dropna() for each in filled] for name, column in gappy.items()}
    counts = {name: max(map(len, each)) for name, each in fills.items()}
    names = _chosen({name: count for name, count in counts.items() if count}, columns)
    across = min(len(names), 4 if len(names) > 9 else 3)
    down = math.ceil(len(names) / across)
    figure = figure or new_figure(max(3.4 * across, 5.5), 2.7 * down + 0.5)
    legend: dict[str, Artist] = {}
    for place, name in enumerate(names, start=1):
        axes, observed = figure.add_subplot(down, across, place), gappy[name].dropna()
        values = pd.concat([observed, *fills[name]]).infer_objects()
        is_measured = pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float", "decimal")
        draw = _histograms if is_measured and values.nunique() > _FEW_VALUES else _bars
        draw(axes, observed, [each for each in fills[name] if len(each)])
        axes.set_title(f"{plot_text(name)} ({counts[name]} filled)", fontsize=10)
        axes.set_ylabel("share")
        legend |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    if columns is None and len(names) < (total := np.count_nonzero(list(counts.values()))):
        figure.suptitle(f"The {len(names)} columns with the most fills, of {total}")
    return figure


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def plot_text(name: object, most: int = 30) -> str:
    """A user's name as short text, and never as a formula."""
    text = printable(name)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def _chosen(counts: dict[Hashable, int], columns: Sequence[Hashable] | None) -> list[Hashable]:
    if not counts:
        raise ValueError("no gap of X is filled in these tables; X is the table with its gaps")
    if columns is None:
        most = sorted(counts, key=lambda name: -counts[name])[:_MOST_PANELS]
        return [name for name in counts if name in most]
    names: list[Hashable] = [columns] if isinstance(columns, str) else list(columns)
    if not names or any(name not in counts for name in names):
        raise ValueError(f"columns must be among those that were filled, {name_list(list(counts))}; got {columns!r}")
    return names


def _histograms(axes: "Axes", observed: pd.Series, fills: list[pd.Series]) -> None:
    seen, drawn = observed.to_numpy(np.float64), [each.to_numpy(np.float64) for each in fills]
    values = np.concatenate([seen, *drawn])
    count = int(np.clip(2 * len(drawn[0]) ** (1 / 3), 6, 30))
    edges = np.histogram_bin_edges(values, count)
    if not (values % 1).any():  # Bins that hold unequal numbers of whole values would look like a pattern.
        width = math.ceil((np.ptp(values) + 1) / count)
        edges = values.min() - 0.5 + width * np.arange(np.ptp(values) // width + 2)

    def shares(part: np.ndarray) -> np.ndarray:
        return np.histogram(part, edges)[0] / max(len(part), 1)

    axes.stairs(shares(seen), edges, fill=True, color=BLUE, label=_OBSERVED)
    for each in drawn[:_MOST_TABLES]:
        axes.plot((edges[1:] + edges[:-1]) / 2, shares(each), ".", color=RED, alpha=0.25, label=_EACH)
    axes.stairs(shares(np.concatenate(drawn)), edges, linewidth=2, color=RED, label=_FILLED)


def _bars(axes: "Axes", observed: pd.Series, fills: list[pd.Series]) -> None:
    drawn = pd.concat(fills)
    tally = pd.concat([observed, drawn]).value_counts()
    levels = tally.index[:_MOST_LEVELS]
    levels = levels.sort_values(key=None if levels.dtype != object else lambda each: each.astype(str))
    places = np.arange(len(levels))

    def shares(part: pd.Series) -> list[float]:
        return [(part == level).mean() for level in levels]

    axes.bar(places - 0.2, shares(observed), 0.4, color=BLUE, label=_OBSERVED)
    axes.bar(places + 0.2, shares(drawn), 0.4, fill=False, linewidth=2, edgecolor=RED, label=_FILLED)
    for each in fills[:_MOST_TABLES]:
        axes.plot(places + 0.2, shares(each), ".", color=RED, alpha=0.25, label=_EACH)
    labels = [plot_text(level_label(level), 14) for level in levels]
    axes.set_xticks(places, labels, rotation=90 * (len("".join(labels)) > 28))
    if len(tally) > len(levels):
        axes.set_xlabel(f"the commonest {len(levels)} of {len(tally)} levels")
