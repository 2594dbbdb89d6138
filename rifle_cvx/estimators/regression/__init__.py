"""The regressor, with its tuning, its summary and its risk bounds."""
