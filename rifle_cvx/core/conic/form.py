"""Running a CVXPY problem on Clarabel or SCS, and reading a proof from the multipliers that come back."""

import signal
from collections.abc import Sequence
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import scs  # type: ignore[import-untyped]
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.interrupts import interruptibly
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.core.conic.equilibration import balance

SCS_MAX_ITER = 50_000
_SCS_INTERRUPTED = -5
# Clarabel can stall short of the answer, even where no constraint binds. Other settings then take another path.
_STALLED = ("InsufficientProgress", "AlmostSolved", "NumericalError")
_STALLED_GAP = 1e-8
_OTHER_SETTINGS = ({"max_step_fraction": 0.8}, {"max_step_fraction": 0.9, "equilibrate_enable": False})


class ConicForm:
    """minimise c'x + x'Px/2 subject to b − Ax in a cone, as CVXPY hands a problem to the solver `name`.

    If the problem holds a user's declarations, list the variables that are in `standard` units, and the rest
    is scaled to match. After `run`, `x` and the multipliers `y` are the solver's answer, and `status` its word.
    """

    x: Array
    y: Array
    status: str

    def __init__(self, problem: cp.Problem, name: str, standard: Sequence[cp.Variable] = ()) -> None:
        self.problem, self.name, self._standard = problem, name, standard
        self.data, self._chain, self._inverse = problem.get_problem_data(name.upper(), solver_opts={})
        self._start: dict[str, Array] = {}
        self._replace_infinite_limits()

    def columns(self, variable: cp.Variable) -> slice:
        first = self.data["param_prob"].var_id_to_col[variable.id]
        return slice(first, first + variable.size)

    @property
    def column_scales(self) -> Array:
        return self.balanced[2]

    def run(self, eps: float, max_iter: int) -> None:
        data, rows, columns = self.balanced
        if self.name == "scs":
            found = self._run_scs(data, max_iters=max_iter, eps_abs=eps, eps_rel=eps)
            self.x, self.y, self.status = columns * found["x"], rows * found["y"], found["info"]["status"].split()[0]
            self._found: object = found | {"x": self.x, "y": self.y}
            return
        options = {"max_iter": max_iter, "tol_gap_abs": eps, "tol_gap_rel": eps, "tol_feas": eps}
        answer = self._run_clarabel(data, **options)
        for settings in _OTHER_SETTINGS:
            if str(answer.status) not in _STALLED or _gap(answer) <= max(_STALLED_GAP, eps):
                break
            other = self._run_clarabel(data, **options, **settings)
            if str(other.status) in ("Solved", *_STALLED) and _gap(other) < _gap(answer):
                answer = other
        self.x, self.y, word = columns * answer.x, rows * answer.z, str(answer.status)
        self.status = "infeasible" if "PrimalInf" in word else "unbounded" if "DualInf" in word else word.lower()
        kept = {name: getattr(answer, name) for name in ("status", "obj_val", "iterations", "solve_time")}
        self._found = SimpleNamespace(x=self.x, z=self.y, **kept)

    def _replace_infinite_limits(self) -> None:
        """A row with an infinite limit becomes 0 <= 1, or 0 <= -1 if nothing meets it."""
        is_finite = np.isfinite(self.data["b"])
        if not is_finite.all():
            self.data["A"] = (scipy.sparse.diags(is_finite.astype(float)) @ self.data["A"]).tocsc()
            self.data["b"] = np.where(is_finite, self.data["b"], np.sign(self.data["b"]))

    @cached_property
    def balanced(self) -> tuple[dict[str, Any], Array, Array]:
        """The scaled data, and the scales of its rows and columns."""
        data, is_standard = self.data, np.zeros(len(self.data["c"]), dtype=bool)
        if not self._standard:
            return data, np.ones(len(data["b"])), np.ones(len(data["c"]))
        for variable in self._standard:
            is_standard[self.columns(variable)] = True
        rows, columns = balance(data, is_standard, self.name)
        left, right = scipy.sparse.diags(rows), scipy.sparse.diags(columns)
        scaled = {"A": (left @ data["A"] @ right).tocsc(), "b": rows * data["b"], "c": columns * data["c"]}
        return data | scaled | ({"P": (right @ data["P"] @ right).tocsc()} if "P" in data else {}), rows, columns

    def unpack(self) -> bool:
        """Give the problem's variables their values, if there are any.

        The solver's own status is not trusted, so its warnings about accuracy are dropped.
        """
        try:
            with ignored_warnings(message="Solution may be inaccurate"), ignored_warnings(RuntimeWarning):
                self.problem.unpack_results(self._found, self._chain, self._inverse)
        except cp.SolverError:
            return False
        return all(variable.value is not None for variable in self.problem.variables())

    def _run_clarabel(self, data: dict[str, Any], **options: float) -> Any:
        """It panics if an iterate overflows, with an exception that cannot be imported. That counts as a stall."""
        try:
            return interruptibly(partial(self._chain.solve_via_data, self.problem, data, solver_opts=options))
        except BaseException as error:
            if type(error).__name__ != "PanicException":
                raise
        x, z = np.full(len(data["c"]), np.nan), np.full(len(data["b"]), np.nan)
        values = {"obj_val": np.inf, "obj_val_dual": -np.inf, "iterations": 0, "solve_time": 0.0}
        return SimpleNamespace(x=x, z=z, status="InsufficientProgress", **values)

    def _run_scs(self, data: dict[str, Any], **options: float) -> dict[str, Any]:
        """SCS takes Ctrl-C for itself. It forgets it while it sets up, and turns it into a status while it iterates."""
        matrices = {name: data[name] for name in ("P", "A", "b", "c") if name in data}
        cones = dims_to_solver_dict(self.data["dims"])
        solver = interruptibly(partial(scs.SCS, matrices, cones, verbose=False, **options))
        found = solver.solve(**self._start)
        self._start = {name: found[name] for name in "xys"}
        if found["info"]["status_val"] == _SCS_INTERRUPTED:
            signal.raise_signal(signal.SIGINT)
        return found


def _gap(answer: Any) -> float:
    """The relative duality gap that a run of Clarabel left."""
    gap = abs(answer.obj_val - answer.obj_val_dual)
    return gap / max(1.0, abs(answer.obj_val)) if np.isfinite(gap) else np.inf


class Minorant(NamedTuple):
    """The function is at least constant + slope'x wherever the constraints hold. `point` is where they touch.

    `status` is the solver's word in lower case, such as "infeasible" or "unbounded"; the bound is then −∞.
    """

    constant: float
    slope: Array
    point: Array
    status: str


def minorant(
    value: cp.Expression | float,
    constraints: list[cp.Constraint],
    x: cp.Variable,
    tilt: Array,
    curvature: Array | None = None,
    name: str = "clarabel",
) -> Minorant:
    """The plane below `value` at the minimum of value + tilt'x + x'·curvature·x.

    Any y of the dual cone has y'(b − Ax) ≥ 0, so c'x ≥ (c + A'y)'x − b'y, however good y is. What is left on
    the helper variables is charged as if they were up to twice as far from the solver's as those are long.
    """
    height = cp.Variable()
    problem = cp.Problem(cp.Minimize(height + 0 * cp.sum(x)), [*constraints, value <= height])
    form = ConicForm(problem, name, [x, height])
    own = form.columns(x)
    c = form.data["c"].copy()
    form.data["c"][own] += tilt
    if curvature is not None:
        blocks = [scipy.sparse.csc_matrix((size, size)) for size in (own.start, len(c) - own.stop)]
        form.data["P"] = scipy.sparse.block_diag([blocks[0], np.triu(2 * curvature), blocks[1]], format="csc")
    form.run(*((1e-12, 200) if name == "clarabel" else (1e-10, SCS_MAX_ITER)))
    A, b = form.data["A"], form.data["b"]
    point, y, status = form.x, form.y, form.status
    if status in ("infeasible", "unbounded") or not np.isfinite(point).all() or not np.isfinite(y).all():
        return Minorant(-np.inf, np.zeros(x.size), np.zeros(x.size), status)
    form.unpack()
    slopes = c + A.T @ y
    rounding = 16 * EPSILON * (np.abs(b) @ np.abs(y) + (np.abs(c) + abs(A).T @ np.abs(y)) @ np.abs(point))
    units = np.delete(form.column_scales, own)
    left, helpers = np.delete(slopes, own) * units, np.delete(point, own) / units
    charge = float(2 * np.linalg.norm(left) * np.linalg.norm(helpers))
    constant = left @ helpers - b @ y - charge - rounding
    return Minorant(float(constant), slopes[own], point[own], status)
