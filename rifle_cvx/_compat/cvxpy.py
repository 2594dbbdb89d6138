"""CVXPY's expression classes, and the layout of the data that it hands to a conic solver."""

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

from rifle_cvx._utils.checks import Array

__all__ = [
    "AddExpression",
    "AffAtom",
    "ConeSizes",
    "DivExpression",
    "NegExpression",
    "Pnorm",
    "Power",
    "QuadForm",
    "assign_unchecked",
    "atom_name",
    "cone_sizes",
    "first_column",
    "is_clarabel_panic",
    "largest_denominator",
    "scs_cones",
    "sparsity_pattern",
    "symmetric_wrap",
]

# The class of the atom x**p. Its name differs between versions of CVXPY, so it is taken from an instance.
Power = type(cp.square(cp.Variable()))


class ConeSizes(NamedTuple):
    """The cones of a problem's data, in the order of their rows.

    `zero` and `nonneg` count rows. `soc` lists the rows of each second-order cone, and `psd` the order of each
    semidefinite matrix. `exp` counts exponential cones. `p3d` and `pnd` list the exponents of each power cone, in
    three dimensions and in more.
    """

    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    exp: int
    p3d: list[float]
    pnd: list[list[float]]


def cone_sizes(data: dict[str, Any]) -> ConeSizes:
    """Return the cones of the data that `get_problem_data` gave."""
    dims = data["dims"]
    return ConeSizes(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d, getattr(dims, "pnd", []))


def scs_cones(data: dict[str, Any]) -> dict[str, Any]:
    """Return the cones of the data that `get_problem_data` gave, as the dictionary that SCS takes."""
    return dims_to_solver_dict(data["dims"])


def first_column(data: dict[str, Any], variable: cp.Variable) -> int:
    """Return the first column of the data's matrix A that belongs to a variable."""
    return data["param_prob"].var_id_to_col[variable.id]


def assign_unchecked(variable: cp.Variable, value: Array) -> None:
    """Give a variable a value, without the checks of its `value` property, which are slow and refuse NaN."""
    variable.save_value(value)


def atom_name(node: cp.Expression) -> str:
    """Return the name of a node's atom, such as "add" or "power", whatever this version of CVXPY calls its class."""
    return type(node).__name__.lower().removesuffix("approx").removesuffix("expression")


def largest_denominator(power: Any) -> int:
    """Return CVXPY's limit on the denominator of the fraction that approximates this `power` atom's exponent.

    CVXPY states x**p with cones only after it has replaced p by a fraction.
    """
    return power.max_denom


def sparsity_pattern(variable: cp.Variable) -> tuple[Any, ...] | None:
    """Return the indices of a sparse variable's entries, one array for each axis, or None if it is dense."""
    indices = variable.sparse_idx
    return None if indices is None or not len(indices) else tuple(indices)


def is_clarabel_panic(error: BaseException) -> bool:
    """Return whether an error is a panic in Clarabel's Rust code. Its class cannot be imported."""
    return type(error).__name__ == "PanicException"
