"""Distributionally robust linear regression.

`RobustRegressor` encodes the table, tunes its settings, estimates the moments, and hands them to one of three
subclasses of `RegressionFormulation`: in `ridge`, `residual_loss` and `moment_set`. The other modules give its
prediction intervals, its risk bounds, its summary, and its fits to summaries of data.
"""
