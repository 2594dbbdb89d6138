"""Linear models under a loss of the rows themselves, worst over imputed copies of the table."""
