"""Simulation studies: data-generating designs, missingness mechanisms, and performance measures."""
