"""Filling in the report's template. Everything from the table is escaped."""

import jinja2
import pandas as pd

from rifle_cvx._utils.text import printable
from rifle_cvx.diagnostics.report import pictures
from rifle_cvx.diagnostics.report.findings import FEW_ROWS, Findings, Model, gamma_path, radius_path
from rifle_cvx.diagnostics.report.linearity import Linearity


def report_page(
    title: str, frame: pd.DataFrame, model: Model | None, linearity: Linearity | None, notes: list[str]
) -> str:
    """`model` is None, or was fitted to predict the frame's last column."""
    findings = Findings.of(frame)
    X, y = frame.iloc[:, :-1], frame.iloc[:, -1]
    path, by_gamma = (None, None) if model is None else (radius_path(model, X, y), gamma_path(model, X, y))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rifle_cvx.diagnostics.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["printable"] = printable
    return environment.get_template("page.html").render(
        title=title,
        findings=findings,
        missing=1 - findings.seen.mean(),
        complete=int(findings.seen.all(axis=1).sum()),
        few_rows=FEW_ROWS,
        model=model,
        linearity=linearity,
        path=path,
        by_gamma=by_gamma,
        pictures=pictures,
        notes=notes,
    )
