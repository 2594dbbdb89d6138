"""Linear models under a loss of the rows themselves, in the worst of several imputed data sets."""
