"""Studies of accuracy: the error of predictions, imputed values and coefficients, against other methods."""
