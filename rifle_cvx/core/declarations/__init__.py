"""What a user declares in CVXPY beside a loss: penalties and constraints, and how to prove things of them."""
