"""A fitted regressor as text."""

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Indices
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.kind import Kind
from rifle_cvx.estimators.summary import Summary, certificate_words, layout, reference_levels, weight_facts


def regression_summary(
    kind: Kind,
    solution: Solution,
    n_rows: int,
    effective_rows: float | None,
    counts: Indices,
    results: pd.DataFrame | None,
) -> Summary:
    """`counts` has the rows that hold each active term and the target, and `results` those of the tuning."""
    encoding, line = kind.columns.encoding, kind.line(solution.theta)
    active, (coefficients, intercept) = encoding.active, kind.columns.in_own_units(*line)
    missing = 1 - counts[:-1].mean() / n_rows if active.any() else 0.0
    gamma = "" if kind.centre.drift is None else f", gamma {kind.options.gamma:g}"
    facts = {
        "Rows": f"{n_rows}, of which {counts[-1]} have the target",
        **weight_facts(effective_rows),
        "Terms": f"{len(active)}, of which {np.count_nonzero(coefficients)} have a coefficient other than 0; "
        f"{missing:.1%} of their cells are missing",
        "Settings": "{} moments, radius {:.3g}, ridge {:g}".format(*kind.choice) + gamma,
        "Certificate": certificate_words(solution),
    } | kind.worst_case(solution)
    if results is not None and "loss" in results:
        loss = results.loc[results["chosen"], "loss"].item()
        facts["Held-out loss"] = f"{loss:.4g}, for rows with their gaps as they are"
    if results is not None:
        error = results.loc[results["chosen"], "nrmse"].item()
        facts["Held-out R²"] = f"{1 - error**2:.3f}, for rows with their gaps as they are"
    rows, standard = np.full(len(active), "left out", dtype=object), np.zeros(len(active))
    rows[active], standard[active] = counts[:-1], line[0]
    table = {"coef": [intercept, *coefficients], "standardised": [np.nan, *standard], "rows seen": ["", *rows]}
    return layout(
        f"{kind.title} of {kind.columns.target}",
        facts,
        pd.DataFrame(table, index=["(intercept)", *encoding.terms]),
        reference_levels(encoding),
        "Coefficients are in the data's units; standardised ones are in standard deviations of the target "
        "per standard deviation of the term. The radius and the ridge shrink them towards 0, so they are for "
        "prediction, and are not unbiased estimates of effects.",
    )
