"""Robust ridge regression over entrywise boxes of second moments (Baharlouei et al., TMLR 2023).

With C = E[xx'] and b = E[xy], their estimates C₀ and b₀, the half-widths R and r, and the ridge λ, the distributionally
robust problem is::

    minimise over θ,  maximise over |C − C₀| ≤ R, C ⪰ 0, |b − b₀| ≤ r:   θ'Cθ − 2b'θ + λ‖θ‖²

Minimising over θ first gives the primal, which is concave. Any feasible (C, b) proves a lower bound::

    maximise  −b'(C + λI)⁻¹b  over the set,  and then θ = (C + λI)⁻¹b

The dual replaces the inner maximum by a minimum. Any G ⪰ θθ' proves an upper bound::

    minimise  ⟨C₀, G⟩ + ⟨R, |G|⟩ − 2b₀'θ + 2r'|θ| + λ‖θ‖²  subject to  G ⪰ θθ'

H = G − θθ' is the multiplier of the constraint C ⪰ 0. With H = 0 the dual objective is called the box bound, since it
is the worst-case loss over the box without that constraint. A feasible point means a positive semidefinite (PSD)
matrix in C's box.
"""

SOLVERS = {
    "auto": ["solvers.auto.RidgeAutoSolver"],
    "pga": ["solvers.gradient_ascent.ProjectedGradientAscent"],
    "nesterov": ["solvers.gradient_ascent.NesterovAscent"],
    "admm": ["solvers.admm.RidgeAdmmSolver"],
    "cvxpy-primal": ["reference.solver.RidgePrimalSolver"],
    "cvxpy-dual": ["reference.solver.RidgeDualSolver"],
}
