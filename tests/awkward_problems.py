"""Seeded random problems of every awkward kind."""

import numpy as np
import scipy.sparse

import gopt_cvx as gx


def _sometimes(rng, chance):
    return rng.random() < chance


def _costs(rng, n, m):
    costs = rng.random((n, m))
    style = rng.choice(["plain", "ties", "zero", "negative", "spread", "offset", "line"])
    if style == "ties":
        costs = np.floor(3 * costs)
    elif style == "zero":
        costs = costs * (rng.random((n, m)) < rng.choice([0, 0.5]))
    elif style == "negative":
        costs = costs - rng.choice([0.2, 2])
    elif style == "spread":
        costs = 10 ** (costs * 16 - 8)
    elif style == "line":
        costs = np.abs(rng.random((n, 1)) - rng.random(m))
    typical = np.median(np.abs(costs)) if costs.any() else 1.0
    if style == "offset":
        costs = costs + 10.0 ** rng.integers(3, 10)
    if _sometimes(rng, 0.15):
        costs[rng.random((n, m)) < 0.15] = 10.0 ** rng.integers(9, 33)
    if _sometimes(rng, 0.25):
        costs[rng.random((n, m)) < rng.choice([0.2, 0.6])] = np.inf
    return costs, typical or 1.0


def _masses(rng, size):
    style = rng.choice(["plain", "uniform", "whole", "spread"])
    masses = {
        "plain": rng.random(size),
        "uniform": np.ones(size),
        "whole": rng.integers(1, 4, size) * 1.0,
        "spread": 10 ** rng.uniform(-10, 0, size),
    }[style]
    return masses * (rng.random(size) > 0.3) if _sometimes(rng, 0.25) else masses


def _penalty(rng, size, typical, kinds):
    def weight():
        weights = typical * rng.random(size) * 10.0 ** rng.choice([0, 0, 0, -6, 3, 12])
        if _sometimes(rng, 0.2):
            weights[rng.random(size) < 0.3] = rng.choice([0, np.inf])
        return weights if _sometimes(rng, 0.5) or not size else weights[0]

    kind = rng.choice(kinds)
    if kind == "AsymmetricTV":
        return gx.AsymmetricTV(weight(), weight())
    return getattr(gx, kind)(weight()) if kind in ("TV", "PTV", "KL") else getattr(gx, kind)()


def awkward_problem(seed):
    rng = np.random.default_rng(seed)
    most = rng.choice([3, 7, 16, 90], p=[0.3, 0.45, 0.2, 0.05])
    n, m = rng.integers(0 if _sometimes(rng, 0.03) else 1, most + 1, 2)
    (costs, typical), p, q = _costs(rng, n, m), _masses(rng, n), _masses(rng, m)
    cost_unit, mass_unit = (
        10.0 ** rng.integers(-15, 19) if _sometimes(rng, 0.3) else 1 for _ in "cm"
    )
    if _sometimes(rng, 0.7) and p.any() and q.any():
        p, q = p / p.sum(), q / q.sum()
    costs, typical, p, q = costs * cost_unit, typical * cost_unit, p * mass_unit, q * mass_unit
    if _sometimes(rng, 0.1):
        p, q = p.astype(np.float32), q.astype(np.float32)
    epsilon = typical * 10.0 ** rng.integers(-6, 4) if _sometimes(rng, 0.5) else 0.0
    kinds = ["TV", "PTV", "PTV", "Equal", "AtMost", "AtMost", "Free", "AsymmetricTV"]
    kinds += ["KL"] if epsilon or _sometimes(rng, 0.3) else []
    share = rng.choice([0, 1e-9, rng.random(), rng.random(), 1, 1])
    if _sometimes(rng, 0.15):
        rows, columns = np.nonzero(costs < np.inf)
        costs = scipy.sparse.coo_array((costs[rows, columns], (rows, columns)), (n, m))
    return gx.Problem(
        costs,
        p,
        q,
        source=_penalty(rng, n, typical, kinds),
        target=_penalty(rng, m, typical, kinds),
        mass=share * float(min(p.sum(), q.sum())) if _sometimes(rng, 0.35) else None,
        epsilon=epsilon,
        reference="product" if _sometimes(rng, 0.3) else None,
    )
