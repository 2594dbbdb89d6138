"""Tables of results as Markdown."""

import numpy as np
import pandas as pd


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
