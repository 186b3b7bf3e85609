"""Solvers with bugs that people really write, each with the kind of failure that it should get."""

import numpy as np

import gopt_cvx as gx


def _plan(problem, **changes):
    return gx.solve(problem.replace(**changes)).plan


def _reweighted(problem, kind=None, factor=1.0):
    source, target = (
        (kind or type(x))(factor * x.weight) for x in (problem.source, problem.target)
    )
    return _plan(problem, source=source, target=target)


def _sinkhorn(problem, steps):
    kernel, v = np.exp(-problem.cost_matrix / problem.epsilon), np.ones(len(problem.q))
    for _ in range(steps):
        u = np.minimum(problem.p / (kernel @ v), np.exp(problem.source.weight / problem.epsilon))
        v = np.minimum(problem.q / (u @ kernel), np.exp(problem.target.weight / problem.epsilon))
    return u[:, None] * kernel * v


def _divides_by_empty_rows(problem):
    with np.errstate(all="ignore"):
        plan = _plan(problem)
        return plan * (problem.q / plan.sum(axis=0))


def _greedy(problem):
    plan, p, q = np.zeros(problem.shape), problem.p.copy(), problem.q.copy()
    for i, j in zip(
        *np.unravel_index(problem.cost_matrix.argsort(None), problem.shape), strict=True
    ):
        plan[i, j] = min(p[i], q[j])
        p[i], q[j] = p[i] - plan[i, j], q[j] - plan[i, j]
    return plan


def _projections_without_corrections(problem):
    plan = np.exp(-problem.cost_matrix / problem.epsilon)
    for _ in range(500):
        plan *= np.minimum(problem.p / plan.sum(1), 1)[:, None]
        plan *= np.minimum(problem.q / plan.sum(0), 1)
        plan *= problem.mass / plan.sum()
    return plan


def _potentials(change):
    def solver(problem):
        best = gx.solve(problem)
        return best.plan, [change(x, problem.epsilon) for x in best.potentials]

    return solver


def _transport_as_value(problem):
    best = gx.solve(problem)
    return {"plan": best.plan, "value": best.terms.transport}


def _square_only(problem):
    return _plan(problem) + 0 * np.eye(len(problem.p))


#: name: (the solver, the tags of the cases to try, the kind of failure)
WRONG = {
    "lambda doubled": (lambda x: _reweighted(x, factor=2), "opt plain", "lambda doubled"),
    "lambda halved": (lambda x: _reweighted(x, factor=0.5), "gopt plain entropic", "lambda halved"),
    "TV for PTV": (lambda x: _reweighted(x, gx.TV), "gopt plain", "TV for PTV"),
    "PTV for TV": (lambda x: _reweighted(x, gx.PTV), "gopt plain", "PTV for TV"),
    "weights swapped": (
        lambda x: _plan(x, source=x.target, target=x.source),
        "gopt plain square",
        "sides swapped",
    ),
    "masses swapped": (lambda x: _plan(x, p=x.q, q=x.p), "mopt plain square", "sides swapped"),
    "transposed": (lambda x: _plan(x).T, "mopt plain", "plan transposed"),
    "column-major": (
        lambda x: _plan(x).ravel("F").reshape(x.shape),
        "mopt plain wide",
        "column-major",
    ),
    "product reference": (
        lambda x: _plan(x, reference="product"),
        "opt plain entropic",
        "product as reference",
    ),
    "ones reference": (
        lambda x: _plan(x, reference=None),
        "opt product-reference entropic",
        "ones as reference",
    ),
    "normalises": (
        lambda x: _plan(x, p=x.p / x.p.sum(), q=x.q / x.q.sum()),
        "opt plain",
        "masses normalised",
    ),
    "mass as a share": (
        lambda x: _plan(x, mass=x.mass * min(x.p.sum(), x.q.sum())),
        "mopt little-mass",
        "mass as a fraction",
    ),
    "epsilon doubled": (
        lambda x: _plan(x, epsilon=2 * x.epsilon),
        "sopt plain entropic",
        "epsilon doubled",
    ),
    "scalings": (
        _potentials(lambda x, e: np.exp(x / e)),
        "gopt plain entropic",
        "potentials as scalings",
    ),
    "logs of scalings": (
        _potentials(lambda x, e: x / e),
        "mopt plain entropic",
        "potentials divided by epsilon",
    ),
    "duals negated": (_potentials(lambda x, e: -x), "sopt plain", "potentials negated"),
    "transport as value": (_transport_as_value, "opt plain", "value leaves out terms"),
    "five steps": (lambda x: _sinkhorn(x, 5), "opt ptv plain entropic", "stopped early"),
    "half precision": (
        lambda x: _plan(x).astype(np.float16),
        "mopt plain entropic",
        "stopped early",
    ),
    "0/0": (_divides_by_empty_rows, "sopt zero-mass", "plan"),
    "greedy": (_greedy, "sopt plain", "optimality"),
    "no corrections": (_projections_without_corrections, "mopt real entropic", "optimality"),
    "clips negative costs": (
        lambda x: _plan(x, cost=np.maximum(x.cost, 0)),
        "mopt negative-cost",
        "optimality",
    ),
    "forbidden is free": (
        lambda x: _plan(x, cost=np.nan_to_num(x.cost, posinf=0)),
        "mopt forbidden",
        "feasibility",
    ),
    "absolute threshold": (
        lambda x: np.where(_plan(x) > 1e-9, _plan(x), 0),
        "sopt tiny-mass",
        "feasibility",
    ),
    "square only": (_square_only, "mopt plain", "ValueError"),
}
