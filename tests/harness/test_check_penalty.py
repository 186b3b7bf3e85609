import cvxpy as cp
import numpy as np
import pytest

import gopt_cvx as gx

MIXED = [0.0, 0.4, np.inf]


@pytest.mark.parametrize(
    "penalty",
    [
        *(kind() for kind in (gx.Equal, gx.AtMost, gx.Free)),
        *(kind(weight) for kind in (gx.TV, gx.PTV, gx.KL, gx.Quadratic) for weight in (0.7, MIXED)),
        gx.KL(1e4),
        gx.TV(1e-5),
        gx.Range(0.5, 1.5),
        gx.Range([0, 1, 0.5], [2, 1, np.inf]),
        gx.AsymmetricTV(0.2, 3),
        gx.FDivergence(lambda t: cp.square(t - 1)),
        gx.FDivergence(lambda t: cp.abs(t - 1), 0.3),
        gx.FDivergence(lambda t: t - 1 - cp.log(t)),
        gx.CustomPenalty(lambda s, p: cp.norm(s - p)),
    ],
    ids=repr,
)
def test_every_built_in_passes(penalty):
    report = gx.check_penalty(penalty)
    assert report.ok, str(report)


def planted(base, **methods):
    return type("Planted", (base,), methods)(0.7)


def _unbounded(self, p):
    return np.full(len(p), -np.inf), np.full(len(p), 0.7)


@pytest.mark.parametrize(
    ("penalty", "formula"),
    [
        (
            planted(gx.KL, dual_value=lambda self, phi, p: 0.7 * p @ (1 - np.exp(phi / 0.7))),
            "dual_value",
        ),
        (planted(gx.Quadratic, value=lambda self, s, p: 0.7 * np.sum((s - p) ** 2)), "value"),
        (planted(gx.KL, step=lambda self, *given: gx.Equal().step(*given)), "step"),
        (planted(gx.TV, step=lambda self, *given: gx.PTV(0.7).step(*given)), "step"),
        (planted(gx.TV, potential_bounds=_unbounded), "potential_bounds"),
        (
            planted(gx.PTV, potential_bounds=lambda self, p: gx.TV(0.7).potential_bounds(p)),
            "potential_bounds",
        ),
        (
            planted(gx.TV, dual_expression=lambda self, phi, p: p @ cp.minimum(phi, 0.7)),
            "dual_expression",
        ),
        (planted(gx.PTV, marginal_bounds=lambda self, p: (0 * p, p + np.inf)), "marginal_bounds"),
        (planted(gx.KL, value=lambda self, s, p: 0.7 * np.sum(s * np.log(s / p) - s + p)), "value"),
    ],
)
def test_a_planted_bug_is_named_with_its_place(penalty, formula):
    wrong = [check for check in gx.check_penalty(penalty).checks if not check.ok]
    assert [check.name for check in wrong] == [formula]
    assert "[" in wrong[0].detail


def test_a_concave_expression_fails():
    assert "not convex" in str(gx.check_penalty(gx.CustomPenalty(lambda s, p: -cp.norm(s))))
