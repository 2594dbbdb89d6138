"""What stands for a user's code in a loaded model. Code is never stored, and predicting does not need it."""

from dataclasses import dataclass
from typing import NoReturn

from rifle_cvx.losses.expectation import ConvexLoss, Logistic


@dataclass(frozen=True)
class SavedFunction:
    """`name` is that of the argument which held the function."""

    name: str

    def __call__(self, *arguments: object, **options: object) -> NoReturn:
        raise ValueError(f"{self.name} was not saved: it is code, which a model file does not hold; pass it again")


class SavedPenalty(SavedFunction):
    repaired = allows = overshoot = upper = minorant = state = rescaled = SavedFunction.__call__
    units = property(SavedFunction.__call__)


@dataclass(frozen=True)
class SavedLoss(SavedFunction):
    """`name` is the loss's own."""

    builtin: bool

    def restored(self) -> "ConvexLoss | SavedLoss":
        if not self.builtin:
            return self
        if self.name == Logistic.name:
            return Logistic()
        from rifle_cvx.losses.loss import Loss  # CVXPY is slow to load.

        return Loss.named(self.name)

    def __call__(self, *arguments: object, **options: object) -> NoReturn:
        raise ValueError(f"the loss {self.name!r} is code, which a model file does not hold; pass the Loss again")

    normal = tangents = expression = __call__
    decreasing = nonnegative = False
    least = 0.0

    def pieces(self) -> None:
        """The loss was checked before it was saved."""
