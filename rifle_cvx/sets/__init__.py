"""Uncertainty sets: the moments that a distributionally robust model guards against."""
