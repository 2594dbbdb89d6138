"""Statistics for judging a fit and the theory behind it, built on statsmodels."""
