"""right_solver.py PROBLEM.json PLAN.csv: MOPT by SciPy, without this package."""

import json
import sys

import numpy as np
import scipy.optimize

if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        problem = json.load(file)
    (n, m), cost = problem["shape"], np.array(problem["cost"], float).ravel()
    sums = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])
    bounds = [(0, None if x < np.inf else 0) for x in cost]
    caps, total = problem["p"] + problem["q"], ([np.ones(n * m)], [problem["mass"]])
    plan = scipy.optimize.linprog(np.nan_to_num(cost, posinf=0), sums, caps, *total, bounds).x
    np.savetxt(sys.argv[2], plan.reshape(n, m), delimiter=",")
