"""The regressions behind the draws: their predictors, their random parameters, and the outcome's likelihood."""
