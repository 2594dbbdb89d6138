"""The one loop that runs a CVXPY statement on Clarabel or SCS until a certificate is satisfied.

A conic solver's own status promises nothing. So each of its answers goes to the certificate, and while a duality gap
remains, the statement is solved again at a tighter tolerance, and then on the next solver.
"""

from collections.abc import Iterator, Sequence

import cvxpy as cp

from rifle_cvx.core.certificate import Bounds
from rifle_cvx.core.conic.form import SCS_MAX_ITER, ConicForm
from rifle_cvx.core.solver import Settings

# Clarabel's memory grows as d⁴, and SCS's time as d³ per iteration.
CLARABEL_PREFERRED_UP_TO = 30
COLUMN_LIMITS = {"clarabel": 100, "scs": 1000}
# An interior-point method that has not converged by then has stalled.
_CLARABEL_MAX_ITER = 200
# Double precision cannot meet a tighter tolerance.
_LEAST_TOLERANCE = 1e-13
# SCS is a first-order method, and seldom improves on a relative duality gap this small.
_SCS_BEST_GAP = 1e-7


def conic_solvers(dim: int, choice: str | None) -> list[str]:
    """Return the solvers to try in turn, or refuse a problem that is too large for them before memory is spent."""
    if choice:
        names = [choice]
    elif dim <= CLARABEL_PREFERRED_UP_TO:
        names = ["clarabel", "scs"]
    else:
        names = ["scs"]
    first = names[0]
    if dim > COLUMN_LIMITS[first]:
        raise ValueError(
            f"the CVXPY reference on {first} is limited to {COLUMN_LIMITS[first]} columns, and this "
            f"problem has {dim}; the solver 'auto' gives a certificate at any size"
        )
    return names


class ConicDriver:
    """Runs statements on behalf of one certificate, within the user's limit on iterations.

    A reference solver is two loops, in which it only reads the variables and offers them::

        for name in driver.solvers(names):
            for _ in driver.answers(statement, name, tol):
                certificate.offer_answer(...)
                certificate.offer_worst_case(...)
    """

    def __init__(self, certificate: Bounds, settings: Settings) -> None:
        self._certificate = certificate
        self._settings = settings
        self._solvers_used: list[str] = []

    @property
    def finished(self) -> bool:
        """Whether the certificate has closed, or the iterations are spent."""
        return self._certificate.closed or self._settings.is_out_of_iterations(self._certificate.n_iter)

    @property
    def route(self) -> str:
        """The conic solvers that ran, in order."""
        return ", then ".join(self._solvers_used)

    def solvers(self, names: Sequence[str], *, exhaustive: bool = False) -> Iterator[str]:
        """Yield each conic solver in turn until the work is finished.

        Unless `exhaustive`, it also stops once the duality gap is too small for SCS to improve.
        """
        certificate = self._certificate
        for name in names:
            self._solvers_used.append(name)
            yield name
            scale = certificate.problem.scale(certificate.lower, certificate.upper)
            is_beyond_scs = certificate.gap <= _SCS_BEST_GAP * scale
            if self.finished or (is_beyond_scs and not exhaustive):
                return

    def answers(
        self, statement: cp.Problem, name: str, tol: float, standard: Sequence[cp.Variable] = ()
    ) -> Iterator[None]:
        """Solve at ever tighter tolerances, and yield each time that the variables hold a new answer.

        It counts the iterations, records the bounds after each answer, and stops when the certificate closes.
        `standard` lists the variables that are in standard units, as in `ConicForm`.
        """
        certificate = self._certificate
        iterations_left = None
        if self._settings.max_iter:
            iterations_left = max(self._settings.max_iter - certificate.n_iter, 1)
        for iterations in _tightening_runs(statement, name, tol, iterations_left, standard):
            certificate.n_iter += iterations
            yield
            certificate.record()
            if certificate.closed:
                return


def solve_once(statement: cp.Problem, name: str, tol: float, standard: Sequence[cp.Variable] = ()) -> bool:
    """Solve a subproblem that has no certificate, and return whether its variables were given values."""
    runs = _tightening_runs(statement, name, tol, None, standard)
    return next(runs, None) is not None


def _tightening_runs(
    statement: cp.Problem, name: str, tol: float, max_iter: int | None, standard: Sequence[cp.Variable]
) -> Iterator[int]:
    """Solve at ever tighter tolerances, and yield each run's number of iterations, until one leaves no answer."""
    form = ConicForm(statement, name, standard)
    if name == "clarabel":
        # Three more digits cost it only a few iterations, and it cannot start from an earlier answer.
        tolerances = [tol * 1e-3]
        iterations_left = max_iter or _CLARABEL_MAX_ITER
    else:
        # SCS resumes from its last answer, so it is asked for about 30 times more accuracy at each run.
        tolerances = [tol, tol / 30, tol / 1e3, tol / 3e4]
        iterations_left = max_iter or SCS_MAX_ITER
    for tolerance in tolerances:
        form.run(max(tolerance, _LEAST_TOLERANCE), iterations_left)
        if not form.unpack():
            return
        iterations = statement.solver_stats.num_iters
        yield iterations
        iterations_left -= iterations
        if iterations_left <= 0:
            return
