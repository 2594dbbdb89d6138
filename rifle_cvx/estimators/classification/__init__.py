"""The classifier, with its tuning and its summary."""
