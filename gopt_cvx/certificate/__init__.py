"""Bounds on the optimum from a plan and potentials, whoever made them."""
