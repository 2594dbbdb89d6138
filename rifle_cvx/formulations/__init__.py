"""The distributionally robust problems, one package each, and `solve`."""
