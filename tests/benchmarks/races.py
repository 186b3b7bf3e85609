"""Our certified solve against a peer's, on the same data."""

from functools import partial

import numpy as np

import gopt_cvx as gx
from tests.benchmarks import peers
from tests.benchmarks.data import dense, weights
from tests.benchmarks.timing import Race, timed

MASS, QUANTILES, SHARES = 0.8, (0.05, 0.5), (0.1, 0.01)


def _solve(constructor, *arguments, **settings):
    return lambda: gx.solve(constructor(*arguments, **settings))


def _instances(sets, size):
    for data in sets:
        yield data.__name__, dense(data, size)


def exact(sets):
    race = Race("exact MOPT, 4,000, against partial_wasserstein")
    for name, given in _instances(sets, 4000):
        race.run(
            name, _solve(gx.mopt, *given, MASS), partial(peers.partial_wasserstein, *given, MASS)
        )
    race.close()
    _gopt(sets, "emd on the paper's reduction", peers.paper_reduction)


def recast(sets):
    _gopt(sets, "the better of clipped and sparse emd", peers.clipped_emd, peers.sparse_emd)


def _gopt(sets, title, *rivals):
    race = Race(f"exact GOPT, 4,000, against {title}")
    for name, given in _instances(sets, 4000):
        for quantile in QUANTILES:
            whole = (*given, *weights(given[0], quantile))
            others = (partial(rival, *whole) for rival in rivals)
            race.run(f"{name} {quantile}", _solve(gx.gopt, *whole), *others)
    race.close()


def balanced(sets):
    race = Race("balanced OT, 4,000, against emd")
    for name, given in _instances(sets, 4000):
        race.run(name, _solve(gx.Problem, *given), partial(peers.emd, *given))
    race.close()


def small(sets):
    def repeated(work):
        return lambda: [work() for _ in range(500)][-1]

    race = Race("500 calls of 50 × 50 MOPT, against partial_wasserstein")
    for name, given in _instances(sets, 50):
        peer = partial(peers.partial_wasserstein, *given, MASS)
        race.run(name, repeated(_solve(gx.mopt, *given, MASS)), repeated(peer))
    race.close()


def entropic_gopt(sets):
    race = Race("entropic GOPT, 2,000, against the paper's loop")
    for name, given in _instances(sets, 2000):
        for share, quantile in ((s, q) for s in SHARES for q in QUANTILES):
            whole, epsilon = (*given, *weights(given[0], quantile)), share * np.median(given[0])
            ours, peer = (
                _solve(gx.gopt, *whole, epsilon=epsilon),
                partial(peers.paper_loop, *whole, epsilon),
            )
            race.run(f"{name} {share} {quantile}", ours, peer)
    race.close()


def entropic_balanced(sets):
    for title, rival in (
        ("ot.sinkhorn", lambda _: peers.pot_sinkhorn),
        ("OTT-JAX", peers.ott_sinkhorn),
    ):
        race = Race(f"entropic balanced OT, 2,000, against {title}")
        for name, given in _instances(sets, 2000):
            peer = rival(given[0].shape)
            for share in SHARES:
                epsilon = share * np.median(given[0])
                ours = _solve(gx.Problem, *given, epsilon=epsilon)
                race.run(f"{name} {share}", ours, partial(peer, *given, epsilon))
        race.close()


def entropic_mopt(sets):
    for method in ("sinkhorn", "sinkhorn_log"):
        race = Race(f"entropic MOPT, 1,000, against POT's {method}, stopped past 120×")
        for name, given in _instances(sets, 1000):
            for share in SHARES:
                epsilon = share * np.median(given[0])
                ours = timed(_solve(gx.mopt, *given, MASS, epsilon=epsilon))
                peer = peers.entropic_partial(*given, MASS, epsilon, method, 120 * ours[0])
                race.run(f"{name} {share}", ours, peer)
        race.close()


def working_set(_):
    import cvxpy as cp

    from tests.benchmarks.data import colours

    def problem(size, name):
        cost, p, q = dense(colours, size)
        level = np.median(cost)
        huber = gx.CustomPenalty(lambda s, p: level / size * cp.sum(cp.huber(size * (s - p), 0.5)))
        penalty = huber if name == "Huber" else gx.KL(level)
        return gx.Problem(cost, p, q, source=penalty, target=penalty)

    print("\ncvxpy on a working set, against the full model")
    for name in ("Huber", "KL"):
        method = gx.Cvxpy("CLARABEL", working_set=False)
        full, answer = timed(partial(gx.solve, problem(500, name), method, strict=False))
        few, many = (
            timed(partial(gx.solve, problem(size, name), "cvxpy"))[0] for size in (500, 2000)
        )
        print(
            f"= {name}: full model {full:.1f} s ({answer.status}); working set {few:.2f} s "
            f"({full / few:.1f}×); at 2,000, {many:.1f} s ({full / many:.1f}×)",
            flush=True,
        )
