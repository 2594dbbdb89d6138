"""The generalised linear model's arguments and their validation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rifle_cvx._utils.checks import check_number
from rifle_cvx._utils.seeds import Seed
from rifle_cvx.estimators.declarations import ConstraintsLike, PenaltyLike

if TYPE_CHECKING:
    from rifle_cvx.losses.score import ScoreLoss


@dataclass(kw_only=True, eq=False, repr=False)
class GLMParameters:
    """The arguments of `RobustGLM`, which documents them."""

    loss: "str | ScoreLoss" = "huber"
    ridge: float = 0.0
    penalty: PenaltyLike = None
    constraints: ConstraintsLike = None
    random_state: Seed = 0

    def _check_parameters(self) -> None:
        """Raise if an argument is invalid. The loss is checked when its family is made, which needs CVXPY."""
        check_number("ridge", self.ridge)
