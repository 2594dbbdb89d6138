"""Reading formulas and hypotheses, for the analysis, the imputation model and the commands alike."""
