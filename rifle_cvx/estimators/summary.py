"""The layout of a fitted model's text summary, and the lines that several models share."""

import textwrap
from collections.abc import Mapping

import pandas as pd

from rifle_cvx._utils.text import printable
from rifle_cvx.core.solution import Solution
from rifle_cvx.preprocessing.encoding import Encoding

# Footnotes wrap at this many characters, which fit a notebook or a wide terminal.
_FOOTNOTE_WIDTH = 100


class Summary(str):
    """Text that shows as itself at a prompt, without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def format_summary(title: str, facts: Mapping[str, str], table: pd.DataFrame, *footnotes: str) -> Summary:
    """Lay out a title, a list of labelled facts, a table, and any footnotes that are not empty."""
    label_width = max(map(len, facts))
    fact_lines = [f"{label:<{label_width}}  {printable(fact)}" for label, fact in facts.items()]
    printable_table = table.rename(index=printable, columns=printable)
    sections = [
        printable(title),
        "\n".join(fact_lines),
        printable_table.to_string(float_format=_format_number, na_rep=""),
    ]
    sections += [textwrap.fill(printable(footnote), _FOOTNOTE_WIDTH) for footnote in footnotes if footnote]
    lines = "\n\n".join(sections).split("\n")
    return Summary("\n".join(line.rstrip() for line in lines))


def reference_levels(encoding: Encoding) -> str:
    """Return a footnote that names each categorical column's reference level, or "" if there are none."""
    levels = [f"{column.name}[{column.levels[0]}]" for column in encoding.columns if len(column.levels) > 1]
    return f"Reference levels: {', '.join(levels)}." if levels else ""


def weight_facts(effective_rows: float | None) -> dict[str, str]:
    """Return the fact that gives a weighted fit's effective sample size. An unweighted fit has none."""
    if effective_rows is None:
        return {}
    return {"Weights": f"unequal, and worth about {effective_rows:.0f} equal rows"}


def describe_certificate(solution: Solution) -> str:
    """Describe a solution's status, its duality gap and its solver."""
    return f"{solution.status}, gap {solution.gap:.1e} (solver {solution.solver}, by {solution.route})"


def _format_number(value: float) -> str:
    # Adding 0 turns −0 into 0.
    return f"{value + 0.0:.4g}"
