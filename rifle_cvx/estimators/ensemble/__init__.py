"""Stacks of the robust linear model, the mixtures and trees, for tables that are far from linear."""
