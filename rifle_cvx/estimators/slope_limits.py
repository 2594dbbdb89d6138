"""Declared constraints as plain data, so that rows with gaps keep them, in a loaded model too.

A row's slopes keep the constraints if some values for its missing terms complete them to a vector that does.
For bounds on single slopes, that is the rule of `limited_scores`.
"""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import clarabel  # type: ignore[import-untyped]
import numpy as np
import scipy.sparse

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.estimators.limited_scores import LimitedScore
from rifle_cvx.moments.em import Normal

if TYPE_CHECKING:
    from rifle_cvx.penalties.penalty import Penalty

_CONES = {
    "zero": clarabel.ZeroConeT,
    "non-negative": clarabel.NonnegativeConeT,
    "second-order": clarabel.SecondOrderConeT,
    "semidefinite": clarabel.PSDTriangleConeT,
    "exponential": lambda _: clarabel.ExponentialConeT(),
    "power": clarabel.PowerConeT,
    "general power": lambda powers: clarabel.GenPowerConeT(powers, 1),
}
_ACCURACY = 1e-10


class ConicRows(NamedTuple):
    """`offsets` − Ax lies in the `cones`, where x is the slopes and then helper variables. A is sparse."""

    rows: Indices
    columns: Indices
    entries: Array
    offsets: Array
    cones: list[tuple[str, float | list[float]]]


@dataclass(frozen=True, eq=False)
class SlopeLimits:
    """`l1` is above 0 if a penalty may set slopes to 0. `joint` has the constraints, if bounds do not say them all."""

    l1: float
    lower: Array
    upper: Array
    joint: ConicRows | None

    @classmethod
    def of(
        cls, penalty: "Penalty | None", l1: float = 0.0, lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> "SlopeLimits | None":
        """Raises if nothing within the bounds meets the constraints, so call it before solving."""
        if penalty is None:
            return None
        low, high, joint = np.full(penalty.dim, lower), np.full(penalty.dim, upper), None
        if penalty.constraints is not None:
            _check_together(penalty, low, high)
            joint, equalities, linear = _conic_rows(penalty)
            is_bound = (np.bincount(joint.rows)[joint.rows] == 1) & (joint.rows < linear) & (joint.columns < len(low))
            for row, j, entry in zip(*(part[is_bound] for part in joint[:3]), strict=True):
                end = joint.offsets[row] / entry
                low[j] = max(low[j], end) if entry < 0 or row < equalities else low[j]
                high[j] = min(high[j], end) if entry > 0 or row < equalities else high[j]
            joint = None if is_bound.all() else joint
        return cls(l1 or float(penalty.expression is not None), np.minimum(low, high), high, joint)

    def score(self, slopes: Array, normal: Normal, signal: Array, *, rescale: bool = False) -> LimitedScore:
        """As `LimitedScore.of`."""
        bounded = LimitedScore.of(self, slopes, normal, signal, rescale=rescale)
        return bounded if self.joint is None else _JointlyLimited(**vars(bounded), joint=self.joint)


@dataclass(frozen=True, eq=False)
class _JointlyLimited(LimitedScore):
    joint: ConicRows

    def pattern_slopes(self, seen: Mask, shrink: Array | float = 1.0) -> Array:
        """One conic program for each pattern. The missing terms' slopes are variables that cost nothing."""
        covariance, d = self.normal.covariance, len(self.slopes)
        A, offsets, cones = self._constraints()
        settings, width = clarabel.DefaultSettings(), A.shape[1]
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, *[_ACCURACY] * 3
        signals = np.outer(np.full(len(seen), shrink), covariance @ self.slopes + self.strain)
        found, unsettled = np.tile(self.slopes, (len(seen), 1)), 0
        for slopes, present, signal in zip(found, seen, signals, strict=True):
            P = scipy.sparse.csc_array(np.triu(covariance * np.outer(present, present)))
            P.resize(width, width)
            q = np.append(-signal * present, np.zeros(width - d))
            answer = clarabel.DefaultSolver(P, q, A, offsets, cones, settings).solve()
            if str(answer.status) in ("Solved", "AlmostSolved"):
                slopes[:] = answer.x[:d]
            else:
                unsettled += 1
        if unsettled:
            message = f"{unsettled} patterns of gaps did not converge; they take the slopes of a complete row"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return np.where(seen, np.clip(found, self.lower, self.upper), 0.0)

    def _constraints(self) -> tuple[scipy.sparse.csc_array, Array, list[object]]:
        """The joint rows, and then the bounds, which include the penalty's zeros."""
        rows, columns, entries, offsets, cones = self.joint
        width = max(len(self.slopes), columns.max() + 1)
        picks, is_fixed = scipy.sparse.eye_array(len(self.slopes), width, format="csr"), self.lower == self.upper
        below, above = (np.isfinite(side) & ~is_fixed for side in (self.lower, self.upper))
        joint = scipy.sparse.csr_array((entries, (rows, columns)), shape=(len(offsets), width))
        A = scipy.sparse.vstack([joint, picks[is_fixed], -picks[below], picks[above]], format="csc")
        cones = [*cones, ("zero", int(is_fixed.sum())), ("non-negative", int(below.sum() + above.sum()))]
        offsets = np.concatenate([offsets, self.lower[is_fixed], -self.lower[below], self.upper[above]])
        return A, offsets, [_CONES[name](size) for name, size in cones]


def _check_together(penalty: "Penalty", lower: Array, upper: Array) -> None:
    below, above = np.isfinite(lower), np.isfinite(upper)
    if not (below | above).any():
        return
    picks = np.vstack([np.eye(penalty.dim)[below], -np.eye(penalty.dim)[above]])
    ends = np.append(lower[below], -upper[above])
    try:
        # A Penalty checks that its constraints can be met.
        type(penalty)(penalty.dim, None, lambda w: [*penalty.state(w)[1], picks @ w >= ends])
    except ValueError as error:
        raise ValueError("no weights meet both the constraints and the bounds") from error


def _conic_rows(penalty: "Penalty") -> tuple[ConicRows, int, int]:
    """The constraints, with how many of their first rows are equalities, and how many are linear."""
    import cvxpy as cp  # It is slow to load, and predicting does not need it.

    from rifle_cvx.core.conic.equilibration import balance
    from rifle_cvx.core.conic.form import ConicForm

    w = cp.Variable(penalty.dim)
    # The last row limits nothing, and gives an empty list of constraints a matrix.
    form = ConicForm(cp.Problem(cp.Minimize(cp.sum(w)), [*penalty.state(w)[1], 0 * w[0] <= 1]), "clarabel")
    data, dims, is_slope = form.data, form.data["dims"], np.zeros(len(form.data["c"]), dtype=bool)
    is_slope[form.columns(w)] = True
    left, right = balance(data, is_slope)
    A = scipy.sparse.diags_array(left) @ data["A"] @ scipy.sparse.diags_array(right)
    A = scipy.sparse.coo_array(scipy.sparse.csc_array(A)[:, np.argsort(~is_slope, kind="stable")])
    A.eliminate_zeros()
    sizes = [[dims.zero], [dims.nonneg], dims.soc, dims.psd, [3] * dims.exp, dims.p3d, getattr(dims, "pnd", [])]
    cones = [(name, np.asarray(size).tolist()) for name, each in zip(_CONES, sizes, strict=True) for size in each]
    return ConicRows(A.row, A.col, A.data, left * data["b"], cones), dims.zero, dims.zero + dims.nonneg
