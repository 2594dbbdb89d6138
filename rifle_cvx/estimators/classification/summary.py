"""A fitted classifier as text for a statistician."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.classification.fitted import FittedClassifier
from rifle_cvx.estimators.summary import Summary, describe_certificate, format_summary, reference_levels, weight_facts
from rifle_cvx.formulations.margin.problem import MarginProblem


def worst_certificate(solutions: Iterable[Solution]) -> Solution:
    """Return the solution with the largest duality gap, taking first any that is not proved optimal."""
    return max(solutions, key=lambda solution: (solution.status != "optimal", solution.gap))


def classification_summary(model: FittedClassifier) -> Summary:
    """Return the text of `RobustClassifier.summary`."""
    sizes = ", ".join(f"{label} ({size})" for label, size in zip(model.classes_, model.class_count_, strict=True))
    n_problems = len(model.solutions_)
    certificate = describe_certificate(worst_certificate(model.solutions_))
    if n_problems > 1:
        certificate += f"; the worst of {n_problems}"
    facts = {
        "Rows": f"{model.n_rows_}, of which {model.class_count_.sum()} have a label",
        **weight_facts(model.effective_rows_),
        "Classes": sizes,
        "Loss": model.problem_.loss.name if isinstance(model.problem_, MarginProblem) else "squared, thresholded",
        "Settings": f"{model.moments_} moments, {model.covariance_} covariance, radius {model.radius_:.3g}, "
        f"ridge {model.ridge_:g}",
        "Certificate": certificate,
    }
    declared = [name for name in ("penalty", "constraints") if getattr(model, name) is not None]
    if declared:
        facts["Declared"] = " and ".join(declared)
    if model.cv_results_ is not None and isinstance(model.problem_, MarginProblem):
        chosen = model.cv_results_.loc[model.cv_results_["chosen"]]
        brier = chosen["brier"].item()
        facts["Held-out Brier score"] = f"{brier:.3f}, summed over classes, for rows with their missing values"
        if "loss" in chosen:
            facts["Held-out loss"] = f"{chosen['loss'].item():.4g}"
    table = pd.DataFrame(
        np.vstack([model.intercept_, model.coef_.T]),
        index=["(intercept)", *model.terms_],
        # Two classes have one problem, which scores the second.
        columns=[str(label) for label in model.classes_[-n_problems:]],
    )
    return format_summary(
        f"Robust classification of {model.target_name_}",
        facts,
        table,
        reference_levels(model._encoding),
        "Each column scores its class against the rest, in the data's units; under the logistic loss the score "
        "is the log-odds. The radius and the ridge shrink the coefficients towards 0, so they are for prediction.",
    )
