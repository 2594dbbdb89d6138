"""Single and multiple imputation, and the constraints that imputed values must meet."""
