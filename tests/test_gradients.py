import cvxpy as cp
import numpy as np
import pytest

import gopt_cvx as gx
from tests import forms


def slope(value_at, width=1e-5):
    return (value_at(width) - value_at(-width)) / (2 * width)


def value(problem):
    return gx.solve(problem, "newton" if problem.epsilon else "auto").value


@pytest.mark.parametrize(("epsilon", "reference"), [(0, None), (0.1, None), (0.1, "product")])
@pytest.mark.parametrize(("source", "target"), [("tv", "ptv"), ("kl", "tv"), ("ptv", "kl")])
@pytest.mark.parametrize("mass", [None, 0.7])
def test_against_finite_differences(source, target, mass, epsilon, reference):
    problem = forms.problem(source, target, mass, epsilon=epsilon, reference=reference)
    gradients, rng = gx.solve(problem).gradients, np.random.default_rng(1)
    names = ["cost", "p", "q"] + ["mass"] * bool(mass) + ["epsilon"] * bool(epsilon)
    for name in names:
        at = getattr(problem, name)
        way = rng.normal(size=np.shape(at))
        expected = slope(
            lambda h, name=name, at=at, way=way: value(problem.replace(**{name: at + h * way}))
        )
        assert np.sum(getattr(gradients, name) * way) == pytest.approx(expected, abs=1e-4), name
    for side in ("source", "target"):
        penalty = getattr(problem, side)
        way = rng.normal(size=len(penalty.weight))
        expected = slope(
            lambda h, s=side, x=penalty, way=way: value(
                problem.replace(**{s: type(x)(x.weight + h * way)})
            )
        )
        assert getattr(gradients, f"{side}_weight") @ way == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "penalty",
    [
        gx.Quadratic(3.0),
        gx.Range(0.5, 1.2),
        gx.AsymmetricTV(0.1, 0.3),
        gx.FDivergence(lambda t: cp.square(t - 1), 0.3),
        gx.CustomPenalty(lambda s, p: 2 * cp.sum_squares(s - p)),
    ],
    ids=repr,
)
def test_masses_under_other_penalties(penalty):
    problem = forms.problem("free", "equal", epsilon=0.1).replace(source=penalty)
    problem = problem.replace(q=0.9 * problem.q)  # equal totals are a kink
    way = np.linspace(-1, 2, 6)
    expected = slope(lambda h: gx.solve(problem.replace(p=problem.p + h * way)).value, 1e-3)
    assert gx.solve(problem).gradients.p @ way == pytest.approx(expected, rel=2e-3)


def test_one_weight_has_one_derivative_and_a_free_mass_none():
    gradients = gx.solve(gx.opt([[1.0]], [1.0], [3.0], 2.0)).gradients
    assert (gradients.source_weight, gradients.target_weight, gradients.mass) == (0, 2, None)
