"""A tidy table of measures, set out for reading: as text, Markdown or LaTeX."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from rifle_cvx._utils.checks import check_choice
from rifle_cvx._utils.text import printable
from rifle_cvx.simulation.runner.settings import listed

TITLES = {
    "mean": "Mean",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "rmse": "RMSE",
    "coverage": "Coverage",
    "width": "Width",
    "rejection": "Rejection",
    "prediction_error": "Prediction error",
    "imputation_error": "Imputation error",
    "failures": "Failures",
    "warnings": "Warnings",
}
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def chosen(table: pd.DataFrame, measures: str | Sequence[str] | None) -> list[str]:
    present = [name for name in TITLES if name in set(table["measure"])]
    wanted: list[str] = present if measures is None else listed("measures", measures)
    return [check_choice("measures", each, present) for each in wanted]


def wide(table: pd.DataFrame, measures: str | Sequence[str] | None) -> pd.DataFrame:
    """A column for each measure, as "estimate (Monte Carlo error)". Failures are shown whenever there are any."""
    names = chosen(table, measures)
    if table.loc[table["measure"] == "failures", "estimate"].any():
        names = list(dict.fromkeys([*names, "failures"]))
    keys = [*table.columns.drop(["method", "measure", "estimate", "mcse"]), "method"]
    errors = table["mcse"].where(table["mcse"] > 1e-12 * table["estimate"].abs())
    typical = errors.groupby([table["term"], table["measure"]]).transform("median")
    rows: dict[tuple[str, ...], dict[str, dict[str, str]]] = {}
    for row, error in zip(table.to_dict("records"), typical, strict=True):
        if row["measure"] in names:
            *setting, method = (printable(row[key]) for key in keys)
            cells = rows.setdefault(tuple(setting), {}).setdefault(method, {})
            cells[row["measure"]] = cell(row["estimate"], row["mcse"], error)
    body = [
        [*setting, method, *(cells.get(name, "") for name in names)]
        for setting, methods in rows.items()
        for method, cells in methods.items()
    ]
    return pd.DataFrame(body, columns=[*keys, *(TITLES[name] for name in names)])


def cell(estimate: float, mcse: float, typical: float) -> str:
    """To the second digit of the column's typical error."""
    if not typical > 0:
        return f"{estimate + 0.0:.4g}"
    places = 1 - math.floor(math.log10(typical))
    if -4 <= places <= 6:
        value, error = (f"{round(each, places) + 0.0:.{max(places, 0)}f}" for each in (estimate, mcse))
    else:
        value, error = f"{estimate:.3e}", f"{mcse:.1e}"
    return value if math.isnan(mcse) else f"{value} ({error})"


def markdown(cells: pd.DataFrame) -> str:
    labels = cells.columns.get_loc("method") + 1
    header, *body = (
        [re.sub(r"[\\|*_`<\[$~]", r"\\\g<0>", text) for text in row] for row in [cells.columns, *cells.to_numpy()]
    )
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *body])


def latex(cells: pd.DataFrame) -> str:
    labels = cells.columns.get_loc("method") + 1

    def line(row: Sequence[str]) -> str:
        words = ["".join(_LATEX.get(char, char) for char in text) for text in row]
        return " & ".join(words[:labels] + [re.sub("^-", "$-$", text) for text in words[labels:]]) + r" \\"

    start = rf"\begin{{tabular}}{{{'l' * labels}{'r' * (cells.shape[1] - labels)}}}"
    body = map(line, cells.to_numpy())
    return "\n".join([start, r"\toprule", line(cells.columns), r"\midrule", *body, r"\bottomrule", r"\end{tabular}"])
