"""The text summary of a fitted regressor."""

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Indices
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.formulation import RegressionFormulation
from rifle_cvx.estimators.summary import Summary, describe_certificate, format_summary, reference_levels, weight_facts

_FOOTNOTE = (
    "Coefficients are in the data's units; standardised ones are in standard deviations of the target "
    "per standard deviation of the term. The radius and the ridge shrink them towards 0, so they are for "
    "prediction, and are not unbiased estimates of effects."
)


def regression_summary(
    formulation: RegressionFormulation,
    solution: Solution,
    n_rows: int,
    effective_rows: float | None,
    n_observed: Indices,
    cv_results: pd.DataFrame | None,
) -> Summary:
    """Describe a fit. `n_observed` counts the observed values of each active term, and then of the target."""
    columns = formulation.columns
    term_counts = n_observed[:-1]
    predictor = formulation.linear_predictor(solution.theta)
    coefficients, intercept = columns.in_data_units(predictor)
    active = columns.encoding.active
    missing_share = 1 - term_counts.mean() / n_rows if active.any() else 0.0
    facts = {
        "Rows": f"{n_rows}, of which {n_observed[-1]} have the target",
        **weight_facts(effective_rows),
        "Terms": f"{len(active)}, of which {np.count_nonzero(coefficients)} have a coefficient other than 0; "
        f"{missing_share:.1%} of their cells are missing",
        "Settings": _describe_settings(formulation),
        "Certificate": describe_certificate(solution),
        **formulation.worst_case_facts(solution),
        **_held_out_facts(cv_results),
    }

    standardised_slopes = np.zeros(len(active))
    standardised_slopes[active] = predictor.slopes
    rows_seen = np.full(len(active), "left out", dtype=object)
    rows_seen[active] = term_counts
    table = pd.DataFrame(
        {
            "coef": [intercept, *coefficients],
            "standardised": [np.nan, *standardised_slopes],
            "rows seen": ["", *rows_seen],
        },
        index=["(intercept)", *columns.encoding.terms],
    )
    title = f"{formulation.title} of {columns.target_name}"
    return format_summary(title, facts, table, reference_levels(columns.encoding), _FOOTNOTE)


def _describe_settings(formulation: RegressionFormulation) -> str:
    choice = formulation.choice
    text = f"{choice.method} moments, radius {choice.radius:.3g}, ridge {choice.ridge:g}"
    if formulation.estimate.sensitivity is not None:
        text += f", gamma {formulation.parameters.gamma:g}"
    return text


def _held_out_facts(cv_results: pd.DataFrame | None) -> dict[str, str]:
    """Describe the chosen candidate's cross-validated error, if the model was tuned."""
    if cv_results is None:
        return {}
    chosen = cv_results[cv_results["chosen"]]
    facts = {}
    if "loss" in chosen:
        facts["Held-out loss"] = f"{chosen['loss'].item():.4g}, for rows with their missing values as they are"
    r_squared = 1 - chosen["nrmse"].item() ** 2
    facts["Held-out R²"] = f"{r_squared:.3f}, for rows with their missing values as they are"
    return facts
