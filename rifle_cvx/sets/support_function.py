"""The support function of a set that constraints describe, by conic duality."""

import cvxpy as cp
import numpy as np
import scipy.sparse

from rifle_cvx.core.conic.form import ConicForm


def support(
    x: cp.Variable, constraints: list[cp.Constraint], direction: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """An expression whose least value, under the constraints returned, is the greatest direction'x over the set.

    If the set is b − Az in a cone, that is the least b'y over the dual cone with A'y = (direction, 0).
    `cvxpy.suppfunc` does the same, but makes a dense matrix for each entry of a semidefinite cone, so its memory
    grows as the fourth power of the side.
    """
    form = ConicForm(cp.Problem(cp.Minimize(cp.sum(x)), constraints), "scs", [x])
    data, _, _ = form.balanced
    A, b = data["A"], data["b"]
    y, placed = cp.Variable(len(b), name="y"), scipy.sparse.eye(A.shape[1], format="csc")[:, form.columns(x)]
    return b @ y, [A.T @ y == placed @ direction, *_in_dual_cone(y, form)]


def _in_dual_cone(y: cp.Variable, form: ConicForm) -> list[cp.Constraint]:
    """In SCS's order. The multipliers of equalities are free."""
    cones, used = form.data["dims"], form.data["dims"].zero

    def take(count: int) -> cp.Expression:
        nonlocal used
        used += count
        return y[used - count : used]

    found = [take(cones.nonneg) >= 0] if cones.nonneg else []
    found += [cp.SOC(take(1), take(size - 1)) if size > 1 else take(1) >= 0 for size in cones.soc]
    found += [_unpacked(take(side * (side + 1) // 2), side) >> 0 for side in cones.psd]
    if cones.exp:
        triples = take(3 * cones.exp)
        found.append(cp.ExpCone(-triples[1::3], -triples[::3], np.e * triples[2::3]))
    found += [cp.PowCone3D(take(1)[0] / a, take(1)[0] / (1 - a), take(1)[0], a) for a in cones.p3d]
    if used != y.size:
        raise ValueError("the constraints need a kind of cone whose dual is not known here")
    return found


def _unpacked(triangle: cp.Expression, side: int) -> cp.Expression:
    """SCS lists a triangle, with the entries off the diagonal times √2."""
    places = np.zeros((side, side), dtype=int)
    places[np.triu_indices(side)] = np.arange(triangle.size)
    entries = cp.reshape(triangle[np.maximum(places, places.T).ravel()], (side, side), order="C")
    return cp.multiply(np.where(np.eye(side), 1, 0.5**0.5), entries)
