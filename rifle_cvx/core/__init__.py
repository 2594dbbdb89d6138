"""What every formulation shares: problems, solutions, certificates, solvers and the conic driver."""
