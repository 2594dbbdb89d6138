"""The univariate imputation methods, which draw a variable's missing values once its model's parameters are drawn.

`regression` is for continuous variables (like mice's "norm"), `matching` is predictive mean matching ("pmm"), and
`logistic` is for binary variables ("logreg"). `base` has what they share. Where a likelihood weights the draws, as
in SMC-FCS, the first two take a Markov step from `mcmc`.
"""
