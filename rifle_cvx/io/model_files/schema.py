"""The tag and the field names of everything that a model file holds.

Users' files rely on these, so a tag or a field name is never changed or removed. The code's own names may change: when
a class moves, edit its path here, and when an attribute is renamed, list it in `renamed`. A new field needs a default,
so that older files still open. A file can name only the classes in these tables, so loading it runs no foreign code.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module


@dataclass(frozen=True)
class Stored:
    """How one class is stored.

    Attributes
    ----------
    path : str
        The class, within the package. It is imported only when a file needs it.
    fields : str
        The names in the file, with spaces between them.
    renamed : mapping
        The attribute behind each field whose name in the code differs from its name in the file.
    """

    path: str
    fields: str = ""
    renamed: Mapping[str, str] = field(default_factory=dict)

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute behind each field."""
        return {name: self.renamed.get(name, name) for name in self.fields.split()}

    def load_class(self) -> type:
        """Import the class."""
        module, _, name = self.path.rpartition(".")
        return getattr(import_module(f"rifle_cvx.{module}"), name)


# Dataclasses and named tuples, by tag. The fields are the arguments of their constructors.
RECORDS = {
    "averaged trees": Stored("estimators.ensemble.extra_trees.ExtraTreesMember", "forest"),
    "ball": Stored("sets.balls.Ball", "center radius"),
    "boosted trees": Stored("estimators.ensemble.boosting.BoostedTrees", "forests outputs offsets adds_linear"),
    "box": Stored("sets.box.Box", "center half_width"),
    "calibration": Stored(
        "estimators.intervals.ConformalCalibration",
        "costs scores shares",
        renamed={"costs": "variance_components", "shares": "row_weights"},
    ),
    "cells": Stored(
        "imputation.single.domains.ColumnDomains", "fillable limits whole", renamed={"fillable": "imputable"}
    ),
    "centre": Stored(
        "moments.standardised_estimate.MomentEstimate",
        "mean covariance errors unseen drift",
        renamed={"drift": "sensitivity"},
    ),
    "column": Stored("preprocessing.column_types.InputColumn", "name kind levels"),
    "conic rows": Stored("estimators.slope_constraints.ConicRows", "rows columns entries offsets cones"),
    "covariances": Stored("sets.covariances.Covariances", "matrices"),
    "drift": Stored(
        "moments.sensitivity.SensitivityBounds",
        "reach stretch",
        renamed={"reach": "distances", "stretch": "error_ratios"},
    ),
    "encoding": Stored(
        "preprocessing.encoding.Encoding",
        "columns units squash factors",
        renamed={"units": "scaler", "squash": "asinh_transform", "factors": "product_pairs"},
    ),
    "expert": Stored("imputation.single.base_imputer.BaseImputer", "moments radius ridge mixtures errors unseen"),
    "family": Stored("estimators.glm.families.Family", "kind name setting labels location scale deviations shifts"),
    "forest": Stored(
        "_utils.forest.Forest",
        "width roots features thresholds gaps_left children leaves",
        renamed={"gaps_left": "missing_go_left"},
    ),
    "group": Stored("formulations.margin.problem.Group", "mean covariance weight sign"),
    "groups": Stored(
        "imputation.single.cluster_effects.ClusterEffects",
        "column labels levels model encoding",
        renamed={"levels": "cluster_means"},
    ),
    "indicator set": Stored("imputation.constraints.indicators.IndicatorSet", "terms flipped is_exact"),
    "intersection": Stored("sets.base.Intersection", "first second"),
    "linear member": Stored(
        "estimators.ensemble.linear_members.LinearMember",
    ),
    "local lines": Stored("estimators.ensemble.linear_members.LocalLinearMixture", "slopes offsets"),
    "margin problem": Stored(
        "formulations.margin.problem.MarginProblem",
        "groups ridge loss smoothing l1 lower upper residual distribution nodes penalty",
    ),
    "margin solution": Stored(
        "formulations.margin.problem.MarginSolution", "theta lower upper status n_iter solver route history weights"
    ),
    "mixture": Stored("moments.mixture.Mixture", "weights means covariances"),
    "moment problem": Stored("formulations.moment.problem.MomentProblem", "moments ridge penalty constraints"),
    "moment set": Stored("sets.base.MomentSet", "center constraints"),
    "moment solution": Stored(
        "formulations.moment.problem.MomentSolution", "theta lower upper status n_iter solver route history M"
    ),
    "moment summary": Stored("estimators.regression.moment_summary.MomentSummary", "columns sums n_rows"),
    "normal": Stored("moments.em.Normal", "mean covariance converged"),
    "power sums": Stored("moments.power_sums.PowerSums", "shift unit sums"),
    "progress": Stored("core.solution.Progress", "iteration seconds lower upper gap"),
    "ridge problem": Stored("formulations.ridge.problem.RidgeProblem", "C b ridge"),
    "ridge solution": Stored(
        "formulations.ridge.problem.RidgeSolution", "theta lower upper status n_iter solver route history C b H"
    ),
    "saved function": Stored("io.model_files.saved_code.SavedFunction", "name"),
    "saved penalty": Stored("io.model_files.saved_code.SavedPenalty", "name"),
    "slope limits": Stored("estimators.slope_constraints.SlopeConstraints", "l1 lower upper joint"),
    "squash": Stored("preprocessing.expansion.AsinhTransform", "middle width", renamed={"middle": "center"}),
    "structure": Stored(
        "imputation.constraints.table_constraints.TableConstraints",
        "encoding texts only_if bounds sets silence",
        renamed={"silence": "nonresponse_rates"},
    ),
    "tables solution": Stored(
        "formulations.scenario.problem.ScenarioSolution", "theta lower upper status n_iter solver route history weights"
    ),
    "transformed": Stored("sets.base.TransformedSet", "original matrix"),
    "tree inputs": Stored(
        "imputation.single.trees.ForestFeatures", "guide knots gappy", renamed={"gappy": "often_missing"}
    ),
    "trees": Stored(
        "imputation.single.trees.ForestImputer",
        "inputs owners leans columns forests",
        renamed={"leans": "guide_shares"},
    ),
    "two level": Stored(
        "imputation.single.random_intercepts.RandomInterceptModel",
        "mean between within shared",
        renamed={"shared": "is_cluster_level"},
    ),
    "units": Stored("preprocessing.scaler.ColumnScaler", "location scale"),
    "viewer": Stored(
        "estimators.ensemble.features.MemberFeatureTransformer",
        "mixtures units rarely_missing",
        renamed={"units": "scaler"},
    ),
    "wasserstein": Stored("sets.balls.Wasserstein", "center radius"),
}

# Estimators, by tag. A file holds their arguments, the `COMMON_FIELDS`, and these fitted attributes.
ESTIMATORS = {
    "classifier": Stored(
        "estimators.classification.classifier.RobustClassifier",
        "classes_ coef_ intercept_ problems_ solutions_ cv_results_ target_name_ n_rows_ moments_ covariance_ "
        "radius_ ridge_ tails_ class_count_ _encoding _thetas _whole _odds_scale _limits",
        renamed={"_whole": "_marginal_normal", "_limits": "_slope_constraints"},
    ),
    "ensemble classifier": Stored(
        "estimators.ensemble.estimators.EnsembleClassifier",
        "linear_ members_ target_name_ n_rows_ n_held_out_ _encoding _viewer _members classes_",
        renamed={"_viewer": "_feature_transformer"},
    ),
    "ensemble regressor": Stored(
        "estimators.ensemble.estimators.EnsembleRegressor",
        "linear_ members_ target_name_ n_rows_ n_held_out_ _encoding _viewer _members _calibration",
        renamed={"_viewer": "_feature_transformer"},
    ),
    "glm": Stored(
        "estimators.glm.estimator.RobustGLM",
        "coef_ intercept_ solution_ target_name_ n_rows_ n_observed_ _encoding _family _normal _limits",
        renamed={"_limits": "_slope_constraints"},
    ),
    "imputer": Stored(
        "estimators.imputer.RobustImputer",
        "cv_results_ _encoding _cells _experts _names _weights _is_shortcut _structure _groups",
        renamed={"_experts": "_base_imputers", "_names": "_base_imputer_names"},
    ),
    "regressor": Stored(
        "estimators.regression.regressor.RobustRegressor",
        "coef_ intercept_ problem_ solution_ moments_ radius_ ridge_ cv_results_ target_name_ n_rows_ n_observed_ "
        "_encoding _target_units _centre moment_summary_ _limits _calibration",
        renamed={"_centre": "_moment_estimate", "_target_units": "_target_scaler", "_limits": "_slope_constraints"},
    ),
}
COMMON_FIELDS = ("notes_", "n_features_in_", "effective_rows_")
# It is stored only if the table of the fit had column names.
COLUMN_NAMES_FIELD = "feature_names_in_"
# Older files may lack these fitted attributes, which are then None.
OPTIONAL_FIELDS = ("moment_summary_", "_limits", "effective_rows_", "_structure", "_groups", "_calibration")

_TAGS = {f"rifle_cvx.{stored.path}": tag for tag, stored in (RECORDS | ESTIMATORS).items()}


def tag_of(stored_class: type) -> str | None:
    """Return the tag of a class, or None if a model file cannot hold it."""
    return _TAGS.get(f"{stored_class.__module__}.{stored_class.__qualname__}")


def fitted_attributes(tag: str, *, has_column_names: bool) -> dict[str, str]:
    """Return the attribute behind each field of an estimator's fitted state, in the order of the file."""
    attributes = {name: name for name in COMMON_FIELDS} | ESTIMATORS[tag].attributes
    if has_column_names:
        attributes[COLUMN_NAMES_FIELD] = COLUMN_NAMES_FIELD
    return attributes
