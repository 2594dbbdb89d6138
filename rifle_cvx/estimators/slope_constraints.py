"""A user's constraints as plain data, so that predictions for incomplete rows keep them, in a loaded model too.

A missingness pattern has slopes for its observed terms only. They count as feasible if some slopes for the missing
terms complete them to a feasible vector. Under bounds on single slopes, the best such slopes solve the bounded
least-squares problem of `ConstrainedScore`. Constraints that join several slopes make it a conic program with the same
objective, which Clarabel solves.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import clarabel  # type: ignore[import-untyped]
import numpy as np
import scipy.sparse

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.estimators.constrained_scores import ConstrainedScore
from rifle_cvx.moments.em import Normal

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

    from rifle_cvx.penalties.penalty import Penalty

# Clarabel's cones, by their names in a model file.
_CONES = {
    "zero": clarabel.ZeroConeT,
    "non-negative": clarabel.NonnegativeConeT,
    "second-order": clarabel.SecondOrderConeT,
    "semidefinite": clarabel.PSDTriangleConeT,
    "exponential": lambda _: clarabel.ExponentialConeT(),
    "power": clarabel.PowerConeT,
    "general power": lambda powers: clarabel.GenPowerConeT(powers, 1),
}
# Clarabel's tolerances. They are tighter than its defaults, since the constraints should hold to rounding.
_SOLVER_TOLERANCE = 1e-10


class ConicRows(NamedTuple):
    """The constraint that `offsets` − Ax lies in the `cones`, where x is the slopes and then auxiliary variables.

    A is sparse, with its `entries` at these `rows` and `columns`. A cone is a pair: its name in `_CONES`, and its
    size or, for a power cone, its exponents.
    """

    rows: Indices
    columns: Indices
    entries: Array
    offsets: Array
    cones: list[tuple[str, float | list[float]]]


class _CanonicalConstraints(NamedTuple):
    """Constraints in conic form. The first `n_linear` rows are linear, and the first `n_equalities` are equalities."""

    conic: ConicRows
    n_equalities: int
    n_linear: int


@dataclass(frozen=True, eq=False)
class SlopeConstraints:
    """The bounds and constraints on a model's standardised slopes.

    `l1` is above 0 if a penalty may set slopes to 0. `joint` has the constraints, unless the bounds express them all.
    """

    l1: float
    lower: Array
    upper: Array
    joint: ConicRows | None

    @classmethod
    def of(
        cls, penalty: "Penalty | None", l1: float = 0.0, lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> "SlopeConstraints | None":
        """Combine the user's penalty and constraints with a lasso and bounds. Return None if `penalty` is None.

        This raises if no point within the bounds meets the constraints, so call it before solving.
        """
        if penalty is None:
            return None
        lower_bounds = np.full(penalty.dim, lower)
        upper_bounds = np.full(penalty.dim, upper)
        joint = None
        if penalty.constraints is not None:
            _check_feasible(penalty, lower_bounds, upper_bounds)
            constraints = _canonicalise(penalty)
            is_bound = _is_simple_bound(constraints, penalty.dim)
            _tighten_bounds(lower_bounds, upper_bounds, constraints, is_bound)
            if not is_bound.all():
                joint = constraints.conic
        # Any penalty of the user's may set slopes to 0, as a lasso does.
        sparsity = l1 or float(penalty.expression is not None)
        # Bounds that coincide may have crossed by rounding, hence the minimum.
        return cls(sparsity, np.minimum(lower_bounds, upper_bounds), upper_bounds, joint)

    def score(self, slopes: Array, normal: Normal, signal: Array, *, rescale: bool = False) -> ConstrainedScore:
        """Return the score that keeps these constraints. The arguments are those of `ConstrainedScore.of`."""
        bounded = ConstrainedScore.of(self, slopes, normal, signal, rescale=rescale)
        if self.joint is None:
            return bounded
        return _JointlyConstrainedScore(**vars(bounded), joint=self.joint)


@dataclass(frozen=True, eq=False)
class _JointlyConstrainedScore(ConstrainedScore):
    """A score whose slopes also keep constraints that join several of them."""

    joint: ConicRows

    def pattern_slopes(self, seen: Mask, shrink: Array | float = 1.0) -> Array:
        """Solve one conic program for each pattern. The missing terms' slopes appear only in its constraints."""
        covariance = self.normal.covariance
        n_slopes = len(self.slopes)
        A, offsets, cones = self._clarabel_constraints()
        n_variables = A.shape[1]
        settings = _clarabel_settings()
        linear_terms = np.outer(np.full(len(seen), shrink), covariance @ self.slopes + self.multipliers)

        # A pattern whose solve fails keeps θ, which is feasible.
        slopes = np.tile(self.slopes, (len(seen), 1))
        n_unconverged = 0
        for pattern, observed in enumerate(seen):
            P = scipy.sparse.csc_array(np.triu(covariance * np.outer(observed, observed)))
            P.resize(n_variables, n_variables)
            q = np.append(-linear_terms[pattern] * observed, np.zeros(n_variables - n_slopes))
            result = clarabel.DefaultSolver(P, q, A, offsets, cones, settings).solve()
            if str(result.status) in ("Solved", "AlmostSolved"):
                slopes[pattern] = result.x[:n_slopes]
            else:
                n_unconverged += 1
        if n_unconverged:
            message = f"{n_unconverged} missingness patterns did not converge; they take the slopes of a complete row"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return np.where(seen, np.clip(slopes, self.lower, self.upper), 0.0)

    def _clarabel_constraints(self) -> tuple[scipy.sparse.csc_array, Array, list[object]]:
        """Return Clarabel's A, b and cones: the joint rows, and then the bounds, which include the penalty's zeros."""
        joint = self.joint
        n_variables = max(len(self.slopes), joint.columns.max() + 1)
        joint_matrix = scipy.sparse.csr_array(
            (joint.entries, (joint.rows, joint.columns)), shape=(len(joint.offsets), n_variables)
        )
        identity = scipy.sparse.eye_array(len(self.slopes), n_variables, format="csr")
        is_fixed = self.lower == self.upper
        has_lower = np.isfinite(self.lower) & ~is_fixed
        has_upper = np.isfinite(self.upper) & ~is_fixed

        blocks = [joint_matrix, identity[is_fixed], -identity[has_lower], identity[has_upper]]
        offsets = [joint.offsets, self.lower[is_fixed], -self.lower[has_lower], self.upper[has_upper]]
        cones = [_CONES[name](size) for name, size in joint.cones]
        cones.append(clarabel.ZeroConeT(int(is_fixed.sum())))
        cones.append(clarabel.NonnegativeConeT(int(has_lower.sum() + has_upper.sum())))
        return scipy.sparse.vstack(blocks, format="csc"), np.concatenate(offsets), cones


def _clarabel_settings() -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = _SOLVER_TOLERANCE
    settings.tol_gap_rel = _SOLVER_TOLERANCE
    settings.tol_feas = _SOLVER_TOLERANCE
    return settings


def _is_simple_bound(constraints: _CanonicalConstraints, n_slopes: int) -> Mask:
    """Mark the entries of A that bound a single slope: those that are alone in a linear row."""
    conic = constraints.conic
    is_alone_in_row = np.bincount(conic.rows)[conic.rows] == 1
    return is_alone_in_row & (conic.rows < constraints.n_linear) & (conic.columns < n_slopes)


def _tighten_bounds(lower: Array, upper: Array, constraints: _CanonicalConstraints, is_bound: Mask) -> None:
    """Narrow the bounds, in place, by the marked entries. Each says that entry · slope ≤ offset, or equals it."""
    conic = constraints.conic
    for row, slope, entry in zip(conic.rows[is_bound], conic.columns[is_bound], conic.entries[is_bound], strict=True):
        bound = conic.offsets[row] / entry
        is_equality = row < constraints.n_equalities
        if entry < 0 or is_equality:
            lower[slope] = max(lower[slope], bound)
        if entry > 0 or is_equality:
            upper[slope] = min(upper[slope], bound)


def _check_feasible(penalty: "Penalty", lower: Array, upper: Array) -> None:
    """Raise unless some point meets both the constraints and the bounds."""
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    if not (has_lower | has_upper).any():
        return
    identity = np.eye(penalty.dim)
    bound_rows = np.vstack([identity[has_lower], -identity[has_upper]])
    bound_values = np.append(lower[has_lower], -upper[has_upper])

    def all_constraints(w: "Expression") -> "list[Constraint]":
        _, constraints = penalty.state(w)
        return [*constraints, bound_rows @ w >= bound_values]

    try:
        # Making a Penalty checks that its constraints can be met.
        type(penalty)(penalty.dim, None, all_constraints)
    except ValueError as error:
        raise ValueError("no weights meet both the constraints and the bounds") from error


def _canonicalise(penalty: "Penalty") -> _CanonicalConstraints:
    """Have CVXPY put the constraints in conic form, and equilibrate them, with the slopes as the first variables."""
    import cvxpy as cp  # It is slow to load, and predicting does not need it.

    from rifle_cvx._compat.cvxpy import cone_sizes
    from rifle_cvx.core.conic.equilibration import equilibrate
    from rifle_cvx.core.conic.form import ConicForm

    w = cp.Variable(penalty.dim)
    _, constraints = penalty.state(w)
    # This row limits nothing, and gives an empty list of constraints a matrix.
    always_true = 0 * w[0] <= 1
    # Only the constraints are read. The objective is there so that every slope is a variable of the problem.
    form = ConicForm(cp.Problem(cp.Minimize(cp.sum(w)), [*constraints, always_true]), "clarabel")
    data = form.data
    is_slope = np.zeros(len(data["c"]), dtype=bool)
    is_slope[form.columns(w)] = True

    row_scales, column_scales = equilibrate(data, is_slope)
    A = scipy.sparse.diags_array(row_scales) @ data["A"] @ scipy.sparse.diags_array(column_scales)
    slopes_first = np.argsort(~is_slope, kind="stable")
    A = scipy.sparse.coo_array(scipy.sparse.csc_array(A)[:, slopes_first])
    A.eliminate_zeros()

    dims = cone_sizes(data)
    sizes_by_cone: dict[str, Sequence[object]] = {
        "zero": [dims.zero],
        "non-negative": [dims.nonneg],
        "second-order": dims.soc,
        "semidefinite": dims.psd,
        "exponential": [3] * dims.exp,
        "power": dims.p3d,
        "general power": dims.pnd,
    }
    cones = [(name, np.asarray(size).tolist()) for name, sizes in sizes_by_cone.items() for size in sizes]
    conic = ConicRows(A.row, A.col, A.data, row_scales * data["b"], cones)
    return _CanonicalConstraints(conic, n_equalities=dims.zero, n_linear=dims.zero + dims.nonneg)
