"""The scikit-learn estimators, a folder for each family, and what the families share."""
