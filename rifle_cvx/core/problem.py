"""The base class of every problem."""

from typing import ClassVar, Generic, TypeVar

from rifle_cvx.core.solution import Solution

SolutionT_co = TypeVar("SolutionT_co", bound=Solution, covariant=True)


class Problem(Generic[SolutionT_co]):
    """A convex problem as plain data: the minimum over θ of a worst-case loss.

    The type argument is the class of its solutions.
    """

    # Whether the last entry of θ is an intercept.
    has_intercept: ClassVar[bool] = False

    @property
    def dim(self) -> int:
        """The length of θ."""
        raise NotImplementedError

    def scale(self, lower: float, upper: float) -> float:
        """Return the size that a duality gap is measured against.

        Parameters
        ----------
        lower, upper : float
            Proved bounds on the optimum.

        Returns
        -------
        float
            A proved size of the optimum. It grows in step with the problem's units.
        """
        raise NotImplementedError
