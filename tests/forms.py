"""Small seeded problems of every form."""

import itertools

import numpy as np

import gopt_cvx as gx

KINDS = ("tv", "ptv", "equal", "at_most", "free")


def penalty(kind, weight):
    plain = {"equal": gx.Equal, "at_most": gx.AtMost, "free": gx.Free}
    return (
        plain[kind]() if kind in plain else {"tv": gx.TV, "ptv": gx.PTV, "kl": gx.KL}[kind](weight)
    )


def problem(source, target, mass=None, *, shape=(6, 7), seed=0, **settings):
    """Both totals are 1, so that every pair of penalties is feasible."""
    rng = np.random.default_rng(seed)
    p, q = (rng.uniform(0.5, 1.5, size) for size in shape)
    return gx.Problem(
        rng.uniform(0.05, 1, shape),
        p / p.sum(),
        q / q.sum(),
        source=penalty(source, rng.uniform(0.05, 0.4, shape[0])),
        target=penalty(target, rng.uniform(0.05, 0.4, shape[1])),
        mass=mass,
        **settings,
    )


def every_form(kinds=KINDS):
    """(source, target, mass) for each pair of penalties, with a free and a fixed mass."""
    for source, target in itertools.product(kinds, repeat=2):
        yield source, target, None
        yield source, target, 1.0 if "equal" in (source, target) else 0.7


def clouds(n, m, dimension=2, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, dimension)), rng.random((m, dimension)) + 0.1
