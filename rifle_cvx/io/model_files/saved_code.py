"""What stands for a user's code in a loaded model. Code is never stored, and predicting does not need it."""

from dataclasses import dataclass
from typing import NoReturn

from rifle_cvx.losses.expectation import ConvexLoss, Logistic


@dataclass(frozen=True)
class SavedFunction:
    """A placeholder for a user's function, which raises if called. `name` is the argument that held it."""

    name: str

    def __call__(self, *arguments: object, **options: object) -> NoReturn:
        """Raise an error that asks for the function again."""
        raise ValueError(f"{self.name} was not saved: it is code, which a model file does not hold; pass it again")


class SavedPenalty(SavedFunction):
    """A placeholder for a user's penalty or constraints. Every method of a penalty raises."""

    repaired = allows = overshoot = upper = minorant = state = rescaled = SavedFunction.__call__
    units = property(SavedFunction.__call__)


@dataclass(frozen=True)
class SavedLoss(SavedFunction):
    """A stored loss: its name, and whether it is built in. A user's own loss stays as this placeholder."""

    builtin: bool

    def restored(self) -> "ConvexLoss | SavedLoss":
        """Return the built-in loss of this name, or this placeholder for a user's own."""
        if not self.builtin:
            return self
        if self.name == Logistic.name:
            return Logistic()
        from rifle_cvx.losses.loss import Loss  # CVXPY is slow to load.

        return Loss.named(self.name)

    def __call__(self, *arguments: object, **options: object) -> NoReturn:
        """Raise an error that asks for the loss again."""
        raise ValueError(f"the loss {self.name!r} is code, which a model file does not hold; pass the Loss again")

    # The rest of the interface of a loss, whose methods raise in the same way.
    normal = tangents = expression = __call__
    decreasing = nonnegative = False
    least = 0.0

    def pieces(self) -> None:
        """Do nothing, since the loss was checked before it was saved."""
