import cvxpy as cp
import numpy as np
import pytest

import gopt_cvx as gx

MIXED = [0.0, 0.4, np.inf]
KERNEL = np.eye(30)


@pytest.mark.slow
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
        gx.CustomPenalty(lambda s, p: cp.norm(s - p)),
    ],
    ids=repr,
)
def test_every_built_in_passes(penalty):
    report = gx.check_penalty(penalty)
    assert report.ok, str(report)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "weight"),
    [
        (lambda t: cp.square(t - 1), 1),
        (lambda t: cp.abs(t - 1), 0.3),
        (lambda t: t - 1 - cp.log(t), 1),
    ],
    ids=["pearson", "tv", "reverse-kl"],
)
def test_f_divergences_pass(f, weight):
    report = gx.check_penalty(gx.FDivergence(f, weight))
    assert report.ok, str(report)


def planted(base, **methods):
    return type("Planted", (base,), methods)(0.7)


def _unbounded(self, p):
    return np.full(len(p), -np.inf), np.full(len(p), 0.7)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "methods",
    [
        {"dual_value": lambda self, phi, p: np.nan if -0.7 in phi else p @ np.minimum(phi, 0.7)},
        {"dual_value": lambda self, phi, p: np.nan if 0.7 in phi else p @ np.minimum(phi, 0.7)},
        {"value": lambda self, s, p: 0.7 * np.sum((s - p) ** 2 / np.abs(s - p))},
        {"potential_bounds": lambda self, p: (np.full(len(p), -0.7), 0.7 * p / p)},
        {"marginal_bounds": lambda self, p: (0 * p, np.inf * p)},
    ],
)
def test_a_nan_fails(methods):
    wrong = [
        check.name for check in gx.check_penalty(planted(gx.TV, **methods)).checks if not check.ok
    ]
    assert set(methods) <= set(wrong)


@pytest.mark.parametrize(
    "function",
    [
        lambda s, p: np.linspace(1, 2, 30) @ cp.abs(s - p),
        lambda s, p: cp.sum_squares(np.ones((4, 30)) @ (s - p)),
        lambda s, p: cp.quad_form(s - p, KERNEL),
        lambda s, p: (cp.norm1(s - p), [s[29] <= 1]),
    ],
)
def test_a_penalty_made_for_one_size_passes(function):
    assert gx.check_penalty(gx.CustomPenalty(function)).ok


def test_a_size_that_cannot_be_guessed_is_asked_for():
    def function(s, p):
        if len(p) != 30:
            raise ValueError("wrong size")
        return cp.norm1(s - p)

    with pytest.raises(gx.InputError, match="p=masses"):
        gx.check_penalty(gx.CustomPenalty(function))
