"""Tables of results as Markdown, and as plots."""

from itertools import chain

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def markdown(table: pd.DataFrame, style: str = ".3f") -> str:
    """The index becomes the first columns; `style` formats the other floats."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return "–" if np.isnan(value) else format(value, style)
        return str(value)

    header = [*(name or "" for name in table.index.names), *map(str, table.columns)]
    rows = [
        [*map(str, index if isinstance(index, tuple) else [index]), *map(cell, values)]
        for index, *values in table.itertuples()
    ]
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def new_figure() -> Figure:
    return Figure(figsize=(11, 4), layout="constrained")


def line_panels(tables: dict[str, pd.DataFrame], ylabel: str, **scales: str) -> Figure:
    """One panel for each table, with a line for each column against the index."""
    figure, lines = new_figure(), {}
    colours = {
        name: colormaps["tab20"].colors[(2 * k + k // 10) % 20]
        for k, name in enumerate(dict.fromkeys(chain(*tables.values())))
    }
    for (title, table), axes in zip(tables.items(), figure.subplots(1, len(tables), squeeze=False).flat, strict=True):
        for name, column in table.items():
            style = {"color": colours[name], "linewidth": 3 if name == "default" else 1}
            (lines[name],) = axes.plot(column.dropna(), marker="o", markersize=3, **style)
        axes.set(title=title, xlabel=table.index.name, ylabel=ylabel, **scales)
        axes.set_xticks(table.index, map(str, table.index))
        axes.set_xticks([], minor=True)
    figure.legend(lines.values(), lines, loc="outside right center")
    return figure
