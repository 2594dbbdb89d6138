"""Substantive-model-compatible fully conditional specification (SMC-FCS).

If the analysis has an interaction or a nonlinear term in an incomplete covariate, then a linear imputation model
for that covariate is incompatible with it, and biases the estimate. SMC-FCS (Bartlett, Seaman, White and
Carpenter, 2015) draws the covariate x_j from the density proportional to

    f(y | x, ψ) p(x_j | x_-j, φ_j),

where f is the substantive model of the outcome y, and p is a covariate model that leaves y out.

`formula` reads the user's analysis formula, `substantive_model` builds f, and `likelihood` evaluates it.
"""
