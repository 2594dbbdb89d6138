"""Single imputation: the base imputers, their stack, and writing imputed values back into a table."""
