"""The studies behind every published figure. Run one with ``python -m validation STUDY --data DIR``."""
