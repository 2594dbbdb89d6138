"""A fitted model as text for a statistician."""

import textwrap
from collections.abc import Mapping

import pandas as pd

from rifle_cvx._utils.text import printable
from rifle_cvx.core.solution import Solution
from rifle_cvx.preprocessing.encoding import Encoding

_WIDTH = 100


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def layout(title: str, facts: Mapping[str, str], table: pd.DataFrame, *footnotes: str) -> Summary:
    width = max(map(len, facts))
    lines = [printable(title), ""]
    lines += [f"{name:<{width}}  {printable(fact)}" for name, fact in facts.items()]
    shown = table.rename(index=printable, columns=printable)
    lines += ["", shown.to_string(float_format=lambda value: f"{value + 0.0:.4g}", na_rep="")]
    lines += ["\n" + textwrap.fill(printable(footnote), _WIDTH) for footnote in footnotes if footnote]
    return Summary("\n".join(line.rstrip() for line in "\n".join(lines).split("\n")))


def reference_levels(encoding: Encoding) -> str:
    levels = [f"{column.name}[{column.levels[0]}]" for column in encoding.columns if len(column.levels) > 1]
    return f"Reference levels: {', '.join(levels)}." if levels else ""


def weight_facts(effective_rows: float | None) -> dict[str, str]:
    return {} if effective_rows is None else {"Weights": f"unequal, and worth about {effective_rows:.0f} equal rows"}


def certificate_words(solution: Solution) -> str:
    return f"{solution.status}, gap {solution.gap:.1e} (solver {solution.solver}, by {solution.route})"
