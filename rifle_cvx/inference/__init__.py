"""Statistical inference with missing values: Rubin's rules, sensitivity analysis, the bootstrap and tests."""
