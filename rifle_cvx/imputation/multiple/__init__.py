"""Multiple imputation by chained regressions. `impute.py` reads top to bottom."""
