"""Generalised linear models, which minimise the mean loss over the rows in the worst of several imputed data sets."""
