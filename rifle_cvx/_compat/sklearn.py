"""scikit-learn's internals."""

from types import FrameType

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
