"""A problem as CVXPY objects, and their values back as a plan and potentials."""
