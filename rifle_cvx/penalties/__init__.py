"""Penalties and constraints that a user declares on the weights."""
