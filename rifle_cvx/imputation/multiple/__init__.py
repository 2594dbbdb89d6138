"""Multiple imputation by chained equations, also called fully conditional specification (FCS).

Algorithm
---------
Each of the m imputed data sets is the last state of its own Markov chain.

1. Draw initial values for the missing values from one multivariate normal distribution.
2. From one such completed table, the *pilot*, choose each incomplete variable's imputation model and method.
3. In each iteration, visit the incomplete variables in turn. For the variable x_j,

       draw the parameters   φ_j ~ p(φ_j | observed x_j, current x_-j),
       draw the values       missing x_j ~ p(x_j | current x_-j, φ_j).

   With a substantive (analysis) model f(y | x, ψ), a covariate is drawn from f(y | x, ψ) p(x_j | x_-j, φ_j)
   instead. This is substantive-model-compatible FCS (SMC-FCS).
4. For a sensitivity analysis under MNAR, add the user's delta adjustments.

Reading order
-------------
`impute`
    The public function, which runs the four stages above.
`data`, `variables`, `ranges`, `chains`
    The user's table, its variables and their limits, and the state of the chains.
`chained_equations`, `steps`
    The iterations, and the update of one variable.
`models`
    The draw of φ_j: Bayesian linear and logistic regression, and two-level models for clustered rows.
`methods`
    The draw of the values: regression draws, predictive mean matching, and logistic draws.
`smcfcs`, `likelihoods`
    The substantive model, and the likelihood with which it weights the covariates' draws.
`initial_values`, `selection`, `specification`, `guessed_limits`
    The initial values, and the automatic choice of predictors, methods, visit sequence and limits.
`constraints`, `delta_adjustment`
    Edit rules and skip patterns, and departures from MAR.

Words used throughout
---------------------
term
    A numeric column of the encoded table, known by its index. A numeric column has one term, and a categorical
    column has a dummy for each level but the first.
variable
    The terms that are imputed together: those of one column, or the 0/1 columns that store one category.
known
    Observed, or deduced from what was observed, and so the same in every chain.
skipped
    Empty because a skip pattern (`only_if`) says that the question does not apply. It is not imputed.
feature
    A predictor in an imputation model, which is a function of some terms.
position
    A row of one chain, numbered through all the chains: chain × number of rows + row.
"""
