"""scikit-learn's internals."""

from types import FrameType

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator


def argument_names(estimator_class: type[BaseEstimator]) -> list[str]:
    """Return the names of an estimator's arguments, sorted, without making one."""
    return estimator_class._get_param_names()


def transform_output(transformer: BaseEstimator) -> str:
    """Return the library that `set_output`, or else the global setting, asks `transform` for."""
    own_settings = getattr(transformer, "_sklearn_output_config", {})
    return own_settings.get("transform", get_config()["transform_output"])


def is_feature_selector(frame: FrameType) -> bool:
    """Return whether this is the one function through which scikit-learn's selectors read `coef_`."""
    return frame.f_code.co_name == "_get_feature_importances"


def boosted_tree_nodes(model: BaseEstimator) -> list[list[dict[str, np.ndarray]]]:
    """Return the trees of a histogram boosting model, by score and then by iteration, each as arrays over its nodes."""
    trees_by_score = zip(*model._predictors, strict=True)
    return [[_node_arrays(tree.nodes) for tree in trees] for trees in trees_by_score]


def _node_arrays(nodes: np.ndarray) -> dict[str, np.ndarray]:
    """Split one tree's record array into its fields. A leaf's feature is −1."""
    return {
        "feature": np.where(nodes["is_leaf"], -1, nodes["feature_idx"]),
        "threshold": nodes["num_threshold"],
        "missing_go_left": nodes["missing_go_to_left"],
        "left": nodes["left"].astype(np.intp),
        "right": nodes["right"].astype(np.intp),
        "values": nodes["value"][:, None],
    }
