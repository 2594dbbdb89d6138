"""A CVXPY problem in the standard form of a conic solver, equilibrated and run on Clarabel or SCS.

CVXPY's own `solve` would hide the scaling and the raw multipliers, both of which the certificates need.
"""

import signal
from collections.abc import Sequence
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import scs  # type: ignore[import-untyped]

from rifle_cvx._compat.cvxpy import first_column, is_clarabel_panic, scs_cones
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.interrupts import interruptibly
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.core.conic.equilibration import equilibrate

# SCS is a first-order method, and may need this many iterations. The limit trades accuracy for the time of a failure.
SCS_MAX_ITER = 50_000
# This is SCS's status after Ctrl-C.
_SCS_INTERRUPTED = -5
# Clarabel can stall short of the answer, even where no constraint binds. Other settings then take another path.
_STALLED_STATUSES = ("InsufficientProgress", "AlmostSolved", "NumericalError")
_RETRY_SETTINGS = ({"max_step_fraction": 0.8}, {"max_step_fraction": 0.9, "equilibrate_enable": False})
# A stall within this relative duality gap, which is the default tolerance of `solve`, is not worth another run.
_ACCEPTABLE_STALL_GAP = 1e-8


class EquilibratedProgram(NamedTuple):
    """A conic program's data after its rows and its columns were multiplied by these scales."""

    data: dict[str, Any]
    row_scales: Array
    column_scales: Array


class ConicForm:
    """The program: minimise c'x + x'Px/2 subject to b − Ax in a cone, as CVXPY hands it to the solver `name`.

    `standard` lists the variables that are in standard units, which is to say of size about 1. If there are any, the
    rows and the other variables, which may be in a user's units, are scaled to match them. After `run`, `x` and the
    multipliers `y` are the solver's answer, with that scaling undone, and `status` is its status in lower case.
    """

    x: Array
    y: Array
    status: str
    # The last answer, unscaled, in the shape that CVXPY expects of this solver.
    _raw_result: object

    def __init__(self, problem: cp.Problem, name: str, standard: Sequence[cp.Variable] = ()) -> None:
        self.problem = problem
        self.name = name
        self.data, self._chain, self._inverse_data = problem.get_problem_data(name.upper(), solver_opts={})
        self._standard_variables = standard
        self._warm_start: dict[str, Array] = {}
        self._replace_infinite_limits()

    def columns(self, variable: cp.Variable) -> slice:
        """Return the entries of x that hold a variable."""
        first = first_column(self.data, variable)
        return slice(first, first + variable.size)

    @cached_property
    def equilibrated(self) -> EquilibratedProgram:
        """The equilibrated data. Nothing is scaled unless some variable is in standard units."""
        data = self.data
        if not self._standard_variables:
            return EquilibratedProgram(data, np.ones(len(data["b"])), np.ones(len(data["c"])))
        is_standard = np.zeros(len(data["c"]), dtype=bool)
        for variable in self._standard_variables:
            is_standard[self.columns(variable)] = True
        row_scales, column_scales = equilibrate(data, is_standard, self.name)
        left = scipy.sparse.diags(row_scales)
        right = scipy.sparse.diags(column_scales)
        scaled = {"A": (left @ data["A"] @ right).tocsc(), "b": row_scales * data["b"], "c": column_scales * data["c"]}
        if "P" in data:
            scaled["P"] = (right @ data["P"] @ right).tocsc()
        return EquilibratedProgram(data | scaled, row_scales, column_scales)

    def run(self, eps: float, max_iter: int) -> None:
        """Solve to the tolerance `eps`, and set `x`, `y` and `status`. SCS starts from its last answer."""
        if self.name == "scs":
            self._run_scs(eps, max_iter)
        else:
            self._run_clarabel(eps, max_iter)

    def unpack(self) -> bool:
        """Give the problem's variables their values, and return whether there are any.

        The solver's own status is not trusted, so its warnings about accuracy are dropped.
        """
        try:
            with ignored_warnings(message="Solution may be inaccurate"), ignored_warnings(RuntimeWarning):
                self.problem.unpack_results(self._raw_result, self._chain, self._inverse_data)
        except cp.SolverError:
            return False
        return all(variable.value is not None for variable in self.problem.variables())

    def _replace_infinite_limits(self) -> None:
        """Turn a row with an infinite limit into 0 <= 1, or into 0 <= -1 if nothing meets it."""
        is_finite = np.isfinite(self.data["b"])
        if not is_finite.all():
            self.data["A"] = (scipy.sparse.diags(is_finite.astype(float)) @ self.data["A"]).tocsc()
            self.data["b"] = np.where(is_finite, self.data["b"], np.sign(self.data["b"]))

    def _run_scs(self, eps: float, max_iter: int) -> None:
        program = self.equilibrated
        matrices = {name: program.data[name] for name in ("P", "A", "b", "c") if name in program.data}
        cones = scs_cones(self.data)
        # SCS takes Ctrl-C for itself. It forgets it while it sets up, and turns it into a status while it iterates.
        set_up = partial(scs.SCS, matrices, cones, verbose=False, max_iters=max_iter, eps_abs=eps, eps_rel=eps)
        result = interruptibly(set_up).solve(**self._warm_start)
        self._warm_start = {name: result[name] for name in ("x", "y", "s")}
        if result["info"]["status_val"] == _SCS_INTERRUPTED:
            signal.raise_signal(signal.SIGINT)
        self.x = program.column_scales * result["x"]
        self.y = program.row_scales * result["y"]
        self.status = result["info"]["status"].split()[0]
        self._raw_result = result | {"x": self.x, "y": self.y}

    def _run_clarabel(self, eps: float, max_iter: int) -> None:
        """Run Clarabel, and after a stall keep the best of its runs under other settings."""
        program = self.equilibrated
        options = {"max_iter": max_iter, "tol_gap_abs": eps, "tol_gap_rel": eps, "tol_feas": eps}
        best = self._call_clarabel(program.data, **options)
        for settings in _RETRY_SETTINGS:
            if str(best.status) not in _STALLED_STATUSES or _relative_gap(best) <= max(_ACCEPTABLE_STALL_GAP, eps):
                break
            retry = self._call_clarabel(program.data, **options, **settings)
            has_answer = str(retry.status) == "Solved" or str(retry.status) in _STALLED_STATUSES
            if has_answer and _relative_gap(retry) < _relative_gap(best):
                best = retry
        self.x = program.column_scales * best.x
        self.y = program.row_scales * best.z
        self.status = _status_word(str(best.status))
        statistics = {name: getattr(best, name) for name in ("status", "obj_val", "iterations", "solve_time")}
        self._raw_result = SimpleNamespace(x=self.x, z=self.y, **statistics)

    def _call_clarabel(self, data: dict[str, Any], **options: float) -> Any:
        """Return the result of one run. If Clarabel panics, return a stalled result with no answer."""
        try:
            return interruptibly(partial(self._chain.solve_via_data, self.problem, data, solver_opts=options))
        except BaseException as error:
            # Clarabel panics if an iterate overflows.
            if not is_clarabel_panic(error):
                raise
        return SimpleNamespace(
            x=np.full(len(data["c"]), np.nan),
            z=np.full(len(data["b"]), np.nan),
            status="InsufficientProgress",
            obj_val=np.inf,
            obj_val_dual=-np.inf,
            iterations=0,
            solve_time=0.0,
        )


def _status_word(clarabel_status: str) -> str:
    """Return Clarabel's status in lower case, with SCS's words for a program that has no optimum."""
    if "PrimalInf" in clarabel_status:
        return "infeasible"
    if "DualInf" in clarabel_status:
        return "unbounded"
    return clarabel_status.lower()


def _relative_gap(result: Any) -> float:
    """Return the relative duality gap that a run of Clarabel left."""
    gap = abs(result.obj_val - result.obj_val_dual)
    return gap / max(1.0, abs(result.obj_val)) if np.isfinite(gap) else np.inf
