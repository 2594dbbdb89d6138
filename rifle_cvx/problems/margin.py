"""The robust problem for any convex loss of a linear score."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.expectation import ConvexLoss, Logistic, normal_nodes, worst_expectation
from rifle_cvx.problems.psd import is_psd
from rifle_cvx.problems.simplex import weights_by_sorting
from rifle_cvx.support.checks import Array, check_choice, check_count, check_number, finite_array

DISTRIBUTIONS = ("normal", "any")


@dataclass(frozen=True, eq=False, init=False)
class Covariances:
    """A finite set of PSD matrices, from one matrix or a stack of them."""

    matrices: Array

    def __init__(self, matrices: ArrayLike) -> None:
        stack = finite_array("matrices", matrices)
        stack = stack[None] if stack.ndim == 2 else stack
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not stack.size:
            raise ValueError(f"matrices must be a square matrix or a stack of them; got shape {stack.shape}")
        for number, matrix in enumerate(stack):
            matrix[:] = Box(matrix, 0.0).center
            if not is_psd(matrix):
                raise ValueError(f"covariance {number} is not positive semidefinite")
        stack.flags.writeable = False
        object.__setattr__(self, "matrices", stack)


@dataclass(frozen=True, eq=False)
class Group:
    """One class: a box on its mean, a set or a box of covariances, its share of the loss, and its label."""

    mean: Box
    covariance: Covariances | Box
    _: KW_ONLY
    weight: float = 1.0
    sign: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.mean, Box) or self.mean.center.ndim != 1:
            raise TypeError("mean must be a Box(center, half_width) around a vector")
        if not isinstance(self.covariance, Covariances | Box):
            object.__setattr__(self, "covariance", Covariances(self.covariance))
        first = self.covariance.center if isinstance(self.covariance, Box) else self.covariance.matrices[0]
        if first.shape != self.mean.center.shape * 2:
            raise ValueError(f"the mean has length {len(self.mean.center)}, but the covariance has shape {first.shape}")
        object.__setattr__(self, "weight", check_number("weight", self.weight, positive=True))
        if self.sign not in (1, -1):
            raise ValueError(f"sign must be 1 or -1; got {self.sign!r}")


@dataclass(frozen=True, eq=False)
class MarginProblem:
    """min over θ = (w, w₀) of Σ weight · max E loss(sign·(w'x + w₀)) + ridge·‖w‖² + l1·‖w‖₁.

    The sum is over the groups, and each maximum is over the group's means and covariances. Groups that
    share one covariance object give robust LDA.

    Parameters
    ----------
    ridge : above 0, because the lower bound rests on it.
    smoothing : the paper's δ. A group's maximum becomes that of p'f − δ‖p‖² over weights p on its covariances.
    lower, upper : bounds on w, each a number or a vector.
    residual : the moments' last column is a target, and the loss is of y − w'x − w₀.
    distribution : "normal", or "any" for the worst one with those moments; that needs a piecewise-linear loss.
    nodes : the order of the Gauss–Hermite rule that defines a normal expectation.
    """

    groups: Sequence[Group]
    _: KW_ONLY
    ridge: float
    loss: ConvexLoss = field(default_factory=Logistic)
    smoothing: float = 0.0
    l1: float = 0.0
    lower: Any = -np.inf
    upper: Any = np.inf
    residual: bool = False
    distribution: str = "normal"
    nodes: int = 40

    def __post_init__(self) -> None:
        groups = tuple(self.groups)
        if not groups or not all(isinstance(group, Group) for group in groups):
            raise TypeError("groups must be a list of at least one Group")
        if len({len(group.mean.center) for group in groups}) > 1:
            raise ValueError("every group must have the same number of columns")
        if not hasattr(self.loss, "tangents"):
            raise TypeError(f"loss must be a Loss, such as Loss.named('hinge'); got {self.loss!r}")
        object.__setattr__(self, "groups", groups)
        if self.dim < 2:
            raise ValueError("a residual problem needs at least one column beside the target")
        for name in ("ridge", "smoothing", "l1"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), positive=name == "ridge"))
        for name in ("lower", "upper"):
            bound = np.array(getattr(self, name), dtype=np.float64)
            if bound.shape not in ((), (self.dim - 1,)) or np.isnan(bound).any():
                raise ValueError(f"{name} must be one number or {self.dim - 1} of them; got {getattr(self, name)!r}")
            object.__setattr__(self, name, np.full(self.dim - 1, bound))
        crossed = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if crossed.any():
            raise ValueError(f"no value lies between lower and upper for coefficient {np.argmax(crossed)}")
        check_count("nodes", self.nodes, least=2)
        if check_choice("distribution", self.distribution, DISTRIBUTIONS) == "any":
            self.loss.pieces()
        if self.smoothing and self.has_box:
            raise ValueError("smoothing applies to a finite set of covariances, not to a box")

    @property
    def dim(self) -> int:
        """The length of θ: the coefficients, and last the intercept."""
        return len(self.groups[0].mean.center) + (not self.residual)

    @property
    def has_box(self) -> bool:
        return any(isinstance(group.covariance, Box) for group in self.groups)

    @cached_property
    def signs(self) -> Array:
        """Each group's loss is of sign·(v'z + w₀), where v is the `direction`."""
        return np.array([-group.sign if self.residual else group.sign for group in self.groups], dtype=np.float64)

    def direction(self, theta: Array) -> Array:
        return np.append(theta[:-1], -1.0) if self.residual else theta[:-1]

    def objective(self, theta: ArrayLike, factors: Sequence[Array | None] | None = None) -> float:
        """The worst-case loss of θ, with the penalties; infinite outside the bounds.

        For a covariance box it is an upper bound, which a factor V of the multiplier of Σ ⪰ 0 tightens.
        """
        point = np.asarray(theta, dtype=np.float64)
        w = point[:-1]
        if (w < self.lower).any() or (w > self.upper).any():
            return np.inf
        total = self.ridge * w @ w + self.l1 * np.abs(w).sum()
        for risks in self.risks(point, factors):
            p = weights_by_sorting(risks, self.smoothing) if self.smoothing else None
            total += risks.max() if p is None else p @ risks - self.smoothing * p @ p
        return float(total)

    def risks(self, theta: Array, factors: Sequence[Array | None] | None = None) -> list[Array]:
        """For each group, its weighted loss at the worst mean under each of its covariances."""
        v, found = self.direction(theta), []
        for g, group in enumerate(self.groups):
            if isinstance(group.covariance, Box):
                factor = None if factors is None else factors[g]
                extra = 0.0 if factor is None else factor @ factor.T
                variances = np.array([group.covariance.support(np.outer(v, v) + extra)])
            else:
                variances = group.covariance.matrices @ v @ v
            middle, reach = self.signs[g] * (group.mean.center @ v + theta[-1]), group.mean.half_width @ np.abs(v)
            deviations = np.sqrt(np.maximum(variances, 0.0))
            ends = [middle - reach] if self.loss.decreasing else [middle - reach, middle + reach]
            found.append(group.weight * np.max([self._expected(end, deviations) for end in ends], axis=0))
        return found

    def quadrature_error(self, theta: ArrayLike) -> float:
        """How far the objective at θ moves under a rule with sixteen times the nodes."""
        return abs(replace(self, nodes=16 * self.nodes).objective(theta) - self.objective(theta))

    def _expected(self, mean: float, deviations: Array) -> Array:
        if self.distribution == "any":
            return np.array([worst_expectation(self.loss.pieces(), mean, each) for each in deviations])
        nodes, masses = normal_nodes(self.nodes)
        return self.loss(mean + deviations[:, None] * nodes) @ masses
