"""The base class of every solver, hand-written or not."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

from rifle_cvx.core.certificate import Bounds

ProblemT = TypeVar("ProblemT")
CertificateT = TypeVar("CertificateT", bound=Bounds)


class Settings(NamedTuple):
    """The options of `solve`. A `max_iter` of 0 sets no limit, so that each solver uses its own."""

    max_iter: int = 0
    conic_solver: str | None = None
    rho: float | None = None
    psd: bool = True

    def is_out_of_iterations(self, n_iter: int) -> bool:
        """Return whether there is a limit on iterations, and `n_iter` has reached it."""
        return 0 < self.max_iter <= n_iter


class Solver(ABC, Generic[ProblemT, CertificateT]):
    """An algorithm that offers points to a certificate, which alone decides the status.

    Attributes
    ----------
    options : tuple of str
        The fields of `Settings` that it heeds, beside `max_iter`.
    max_iter : int
        Its limit on iterations, unless the user gives one. With 0, any limit is left to the conic solver.
    is_reference : bool
        Whether it solves a CVXPY statement of the problem.
    """

    options: ClassVar[tuple[str, ...]] = ()
    max_iter: ClassVar[int] = 0
    is_reference: ClassVar[bool] = False

    def unsupported_feature(self, problem: ProblemT) -> str | None:
        """Name what the problem has that this solver does not handle, if anything."""
        return None

    def allows_fallback(self, problem: ProblemT) -> bool:
        """Return whether the next solver of the same name should go on, if this one leaves a duality gap."""
        return False

    @abstractmethod
    def run(self, certificate: CertificateT, settings: Settings) -> str:
        """Offer points until the duality gap closes or `n_iter` reaches `settings.max_iter`, and return the route."""
