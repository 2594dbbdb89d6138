"""Simulation studies: designs, ways to make gaps, and what is measured."""
