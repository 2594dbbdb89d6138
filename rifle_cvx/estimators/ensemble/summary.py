"""A fitted ensemble as text."""

import pandas as pd

from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.estimators.summary import Summary, describe_certificate, format_summary, weight_facts


def ensemble_summary(linear: RobustRegressor | RobustClassifier, members: pd.DataFrame, n_held_out: int) -> Summary:
    if isinstance(linear, RobustClassifier):
        solutions, error = linear.solutions_, "the root of the Brier score"
    else:
        solutions, error = (linear.solution_,), "the RMSE, in standard deviations of the target"
    worst = max(solutions, key=lambda solution: (solution.status != "optimal", solution.gap))
    facts = {
        "Rows": f"{linear.n_rows_}, of which {n_held_out} were held out in turn",
        **weight_facts(linear.effective_rows_),
        "Linear member": describe_certificate(worst) + f", the worst of {len(solutions)}" * (len(solutions) > 1),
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
        f"The error is {error}, on rows with their gaps as they are. The weights and the number of boosted trees "
        "were chosen on those rows, so the ensemble's is a little hopeful.",
        f"{certified} Not certified: the mixtures, the trees, and so the ensemble's predictions. They have no "
        "worst-case guarantee, and the held-out error is all the evidence for them.",
    )
