"""Tables of results as Markdown, and as plots."""

from itertools import chain

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure


def geometric_mean(values: pd.Series) -> float:
    """Return the geometric mean, which is the average that suits ratios."""
    # pandas 2 first tries an aggregator on single values, and passes the whole column only if that fails.
    return float(np.exp(values.pipe(np.log).mean()))


def markdown(table: pd.DataFrame, style: str = ".3f") -> str:
    """Write a table in Markdown. The index becomes the first columns, and `style` formats the other floats."""
    header = [name or "" for name in table.index.names] + [str(name) for name in table.columns]
    rows = [header, ["---"] * len(header)]
    for index, *values in table.itertuples():
        labels = index if isinstance(index, tuple) else [index]
        rows.append([str(label) for label in labels] + [_format_value(value, style) for value in values])
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def _format_value(value: object, style: str) -> str:
    if isinstance(value, float):
        return "–" if np.isnan(value) else format(value, style)
    return str(value)


def new_figure() -> Figure:
    """Return an empty figure of the size that all the studies use."""
    return Figure(figsize=(11, 4), layout="constrained")


def line_panels(tables: dict[str, pd.DataFrame], ylabel: str, **scales: str) -> Figure:
    """Plot one panel for each table, with a line for each column against the index."""
    figure = new_figure()
    panels = figure.subplots(1, len(tables), squeeze=False).flat
    names = dict.fromkeys(chain.from_iterable(tables.values()))
    # The palette alternates dark and light shades. The ten dark ones are used first.
    palette = colormaps["tab20"].colors
    colours = {name: palette[(2 * k + k // 10) % 20] for k, name in enumerate(names)}
    lines = {}
    for (title, table), axes in zip(tables.items(), panels, strict=True):
        for name, column in table.items():
            style = {"color": colours[name], "linewidth": 3 if name == "default" else 1}
            (lines[name],) = axes.plot(column.dropna(), marker="o", markersize=3, **style)
        axes.set(title=title, xlabel=table.index.name, ylabel=ylabel, **scales)
        axes.set_xticks(table.index, map(str, table.index))
        axes.set_xticks([], minor=True)
    figure.legend(lines.values(), lines, loc="outside right center")
    return figure
