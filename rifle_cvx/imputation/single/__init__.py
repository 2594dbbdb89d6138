"""Filling gaps: the predictors, their blend, and writing the fills back into a table."""
