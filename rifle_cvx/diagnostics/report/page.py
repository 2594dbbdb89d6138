"""Rendering the report from its template, page.html. Everything from the table is escaped."""

import jinja2
import pandas as pd

from rifle_cvx._utils.text import printable
from rifle_cvx.diagnostics.report import plots
from rifle_cvx.diagnostics.report.findings import MIN_PAIR_ROWS, MissingnessFindings
from rifle_cvx.diagnostics.report.linearity import LinearityCheck
from rifle_cvx.diagnostics.report.paths import ReportModel, gamma_path, radius_path


def report_page(
    title: str, frame: pd.DataFrame, model: ReportModel | None, linearity: LinearityCheck | None, notes: list[str]
) -> str:
    """Return the report as HTML. `model` is None, or was fitted to predict the frame's last column."""
    findings = MissingnessFindings.of(frame)
    by_radius = None
    by_gamma = None
    if model is not None:
        X = frame.iloc[:, :-1]
        y = frame.iloc[:, -1]
        by_radius = radius_path(model, X, y)
        by_gamma = gamma_path(model, X, y)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rifle_cvx.diagnostics.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["printable"] = printable
    return environment.get_template("page.html").render(
        title=title,
        findings=findings,
        missing_shares=findings.missing_shares,
        n_complete_rows=int(findings.is_observed.all(axis=1).sum()),
        min_pair_rows=MIN_PAIR_ROWS,
        model=model,
        linearity=linearity,
        by_radius=by_radius,
        by_gamma=by_gamma,
        plots=plots,
        notes=notes,
    )
