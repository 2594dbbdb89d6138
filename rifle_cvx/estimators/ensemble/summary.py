"""A fitted ensemble as text."""

import pandas as pd

from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.classification.summary import worst_certificate
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.estimators.summary import Summary, describe_certificate, format_summary, weight_facts


def ensemble_summary(linear: RobustRegressor | RobustClassifier, members: pd.DataFrame, n_held_out: int) -> Summary:
    """Return the text of an ensemble's `summary`, from its linear member and its table of members."""
    if isinstance(linear, RobustClassifier):
        solutions = linear.solutions_
        error = "the root of the Brier score"
    else:
        solutions = (linear.solution_,)
        error = "the RMSE, in standard deviations of the target"
    worst = worst_certificate(solutions)
    certificate = describe_certificate(worst)
    if len(solutions) > 1:
        certificate += f", the worst of {len(solutions)}"
    facts = {
        "Rows": f"{linear.n_rows_}, of which {n_held_out} were held out in turn",
        **weight_facts(linear.effective_rows_),
        "Linear member": certificate,
    }
    certified = (
        "Certified: the linear member is the optimum of its own worst-case problem."
        if worst.status == "optimal"
        else "Nothing here is certified: the linear member's solver did not reach its tolerance."
    )
    return format_summary(
        f"Ensemble for {linear.target_name_}",
        facts,
        members.set_index("member").rename_axis(None).rename(columns={"error": "held-out error"}).round(4),
        f"The error is {error}, on rows with their missing values. The weights and the number of boosted trees "
        "were chosen on those rows, so the ensemble's is a little optimistic.",
        f"{certified} Not certified: the mixtures, the trees, and so the ensemble's predictions. They have no "
        "worst-case guarantee, and the held-out error is all the evidence for them.",
    )
