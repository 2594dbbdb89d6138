"""The imputation models, and the draw of their parameters.

`conditional` is one variable's model given the others. It is built from `features` (its predictors), `transform`
(its response's scale), `bayesian_regression` (the parameter draws) and `residuals` (the distribution of its errors).
`forward_selection` finds the nonlinear terms and the heteroscedasticity that it needs.
"""
