"""scikit-learn estimators, with their column encoding, tuning and model files."""
