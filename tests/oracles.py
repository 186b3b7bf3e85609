"""Answers found without the package: plain NumPy and SciPy, written straight from the formulas."""

import numpy as np
import scipy.optimize
import scipy.special

import gopt_cvx as gx


def prices(penalty, size):
    """(destroy, create), from the penalty's name and weight alone."""
    lam = getattr(penalty, "weight", None)
    pair = {
        "AsymmetricTV": (getattr(penalty, "destroy", None), getattr(penalty, "create", None)),
        "TV": (lam, lam),
        "PTV": (lam, np.inf),
        "Equal": (np.inf, np.inf),
        "AtMost": (0.0, np.inf),
        "Free": (0.0, 0.0),
    }[type(penalty).__name__]
    return tuple(np.broadcast_to(price, size).astype(float) for price in pair)


def linprog_value(problem):
    """The optimum at ε = 0 for the two-price family, or "infeasible" or "unbounded"."""
    n, m = problem.shape
    (a1, b1), (a2, b2) = prices(problem.source, n), prices(problem.target, m)
    costs = np.concatenate([problem.cost_matrix.ravel(), a1, a2, b1, b2])
    sums = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])
    matrix = np.hstack([sums, np.eye(n + m), -np.eye(n + m)])
    totals = np.concatenate([problem.p, problem.q])
    if problem.mass is not None:
        matrix = np.vstack([matrix, np.arange(len(costs)) < n * m])
        totals = np.append(totals, problem.mass)
    allowed = np.isfinite(costs)
    result = scipy.optimize.linprog(
        np.where(allowed, costs, 0.0),
        A_eq=matrix,
        b_eq=totals,
        bounds=[(0, None if ok else 0) for ok in allowed],
        method="highs-ds",
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    return {0: result.fun, 2: "infeasible", 3: "unbounded"}[result.status]


def _step_and_dual(penalty, masses, epsilon):
    if isinstance(penalty, gx.KL):
        rho = penalty.weight
        return (
            lambda hat: hat * rho / (rho + epsilon),
            lambda phi: np.sum(rho * masses * (1 - np.exp(-phi / rho))),
        )
    destroy, create = prices(penalty, len(masses))
    return lambda hat: np.clip(hat, -create, destroy), lambda phi: masses @ phi


def ascent_value_and_plan(problem):
    """The optimum at ε > 0 by log-domain block ascent, for positive masses and a mild ε."""
    epsilon, p, q = problem.epsilon, problem.p, problem.q
    reference = {None: (np.ones(len(p)), np.ones(len(q))), "product": (p, q)}
    given = problem.reference
    log_kernel = np.log(np.outer(*(given if isinstance(given, tuple) else reference[given])))
    log_kernel = log_kernel - problem.cost_matrix / epsilon
    source_step, source_dual = _step_and_dual(problem.source, p, epsilon)
    target_step, target_dual = _step_and_dual(problem.target, q, epsilon)
    psi, tau, plan = np.zeros(len(q)), 0.0, np.zeros(problem.shape)
    for _ in range(100_000):
        rows = np.logaddexp.reduce(log_kernel + (psi + tau) / epsilon, axis=1)
        phi = source_step(epsilon * (np.log(p) - rows))
        columns = np.logaddexp.reduce(log_kernel + (phi[:, None] + tau) / epsilon, axis=0)
        psi, before = target_step(epsilon * (np.log(q) - columns)), (psi, tau)
        log_plan = log_kernel + (phi[:, None] + psi) / epsilon
        if problem.mass is not None:
            tau = epsilon * (np.log(problem.mass) - scipy.special.logsumexp(log_plan))
        plan = np.exp(log_plan + tau / epsilon)
        if np.abs(psi - before[0]).max() + abs(tau - before[1]) < 1e-13 * epsilon:
            dual = source_dual(phi) + target_dual(psi) + tau * (problem.mass or 0.0)
            return dual - epsilon * plan.sum(), plan
    raise AssertionError("the oracle did not converge")
