"""The built-in losses of a score and a target, by the names that `ScenarioProblem` takes. This module loads CVXPY."""

from rifle_cvx.losses.builtin import named_expression
from rifle_cvx.losses.score import ScoreLoss, builtin_score_loss

_LIKELIHOODS = ("poisson", "logistic", "gamma")
# Huber's threshold and the quantile's level, where the name gives none. They are those of `Loss.named`.
_DEFAULT_SETTINGS = {"huber": 1.0, "quantile": 0.5}


def score_loss_named(name: str) -> ScoreLoss:
    """Return the built-in loss with a name such as "poisson" or "quantile:0.3", or raise `ValueError`."""
    if name in _LIKELIHOODS:
        return builtin_score_loss(name, None)
    kind, colon, setting = name.partition(":")
    if kind not in _DEFAULT_SETTINGS:
        known = ", ".join([*_LIKELIHOODS, *_DEFAULT_SETTINGS, "huber:THRESHOLD", "quantile:LEVEL"])
        raise ValueError(f"loss must be a Loss.of_score, or one of {known}; got {name!r}")
    named_expression(name)  # It refuses a setting that is no number, or is out of range.
    return builtin_score_loss(kind, float(setting) if colon else _DEFAULT_SETTINGS[kind])
