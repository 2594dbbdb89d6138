"""Columns of cells as text, and the quick reading of their numbers."""
