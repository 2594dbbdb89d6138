"""A tidy table of measures, set out for reading: as text, Markdown or LaTeX."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from rifle_cvx._utils.checks import check_choice
from rifle_cvx._utils.text import printable
from rifle_cvx.simulation.runner.settings import as_list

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
# Outside this range of decimal places, scientific notation is easier to read than a run of zeros.
_FIXED_POINT_DECIMALS = range(-4, 7)
_LATEX_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def chosen_measures(table: pd.DataFrame, measures: str | Sequence[str] | None) -> list[str]:
    """Check the measures that were asked for. None means all that the table has."""
    present = [name for name in TITLES if name in set(table["measure"])]
    wanted: list[str] = present if measures is None else as_list("measures", measures)
    return [check_choice("measures", name, present) for name in wanted]


def wide_table(table: pd.DataFrame, measures: str | Sequence[str] | None) -> pd.DataFrame:
    """Give each measure a column of "estimate (Monte Carlo error)". Failures are shown if there are any."""
    names = chosen_measures(table, measures)
    if table.loc[table["measure"] == "failures", "estimate"].any():
        names = list(dict.fromkeys([*names, "failures"]))
    keys = [*table.columns.drop(["method", "measure", "estimate", "mcse"]), "method"]
    # An error that is only rounding must not decide the number of digits.
    errors = table["mcse"].where(table["mcse"] > 1e-12 * table["estimate"].abs())
    typical = errors.groupby([table["term"], table["measure"]]).transform("median")
    rows: dict[tuple[str, ...], dict[str, dict[str, str]]] = {}
    for row, error in zip(table.to_dict("records"), typical, strict=True):
        if row["measure"] in names:
            *setting, method = (printable(row[key]) for key in keys)
            cells = rows.setdefault(tuple(setting), {}).setdefault(method, {})
            cells[row["measure"]] = format_estimate(row["estimate"], row["mcse"], error)
    body = [
        [*setting, method, *(cells.get(name, "") for name in names)]
        for setting, methods in rows.items()
        for method, cells in methods.items()
    ]
    return pd.DataFrame(body, columns=[*keys, *(TITLES[name] for name in names)])


def format_estimate(estimate: float, mcse: float, typical: float) -> str:
    """Format an estimate and its error, to the second significant digit of the column's typical error."""
    # Adding 0.0 turns a negative zero into zero.
    if not typical > 0:
        return f"{estimate + 0.0:.4g}"
    decimals = 1 - math.floor(math.log10(typical))
    if decimals in _FIXED_POINT_DECIMALS:
        value, error = (f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}" for number in (estimate, mcse))
    else:
        value = f"{estimate:.3e}"
        error = f"{mcse:.1e}"
    return value if math.isnan(mcse) else f"{value} ({error})"


def markdown(cells: pd.DataFrame) -> str:
    """Write a wide table as Markdown, with the labels aligned left and the measures right."""
    n_labels = cells.columns.get_loc("method") + 1
    header, *body = (
        [re.sub(r"[\\|*_`<\[$~]", r"\\\g<0>", text) for text in row] for row in [cells.columns, *cells.to_numpy()]
    )
    rule = ["---"] * n_labels + ["---:"] * (len(header) - n_labels)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *body])


def latex(cells: pd.DataFrame) -> str:
    """Write a wide table as a booktabs tabular, with the labels aligned left and the measures right."""
    n_labels = cells.columns.get_loc("method") + 1

    def line(row: Sequence[str]) -> str:
        words = ["".join(_LATEX_ESCAPES.get(char, char) for char in text) for text in row]
        return " & ".join(words[:n_labels] + [re.sub("^-", "$-$", text) for text in words[n_labels:]]) + r" \\"

    start = rf"\begin{{tabular}}{{{'l' * n_labels}{'r' * (cells.shape[1] - n_labels)}}}"
    body = map(line, cells.to_numpy())
    return "\n".join([start, r"\toprule", line(cells.columns), r"\midrule", *body, r"\bottomrule", r"\end{tabular}"])
