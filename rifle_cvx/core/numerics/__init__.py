"""Small hand-written optimisation routines that several solvers and estimators share."""
