import numpy as np
import pytest
import scipy.sparse

import gopt_cvx as gx
from tests import forms, oracles

PROBLEM = forms.problem("at_most", "at_most", 0.7)
BEST = gx.solve(PROBLEM)


def failed(verdict):
    return {check.name: check.detail for check in verdict.checks if not check.ok}


def test_any_optimal_plan_passes_dense_or_sparse():
    problem = gx.mopt(np.ones((2, 2)), None, None, 0.5)
    for plan in ([[0.5, 0], [0, 0]], np.full((2, 2), 0.125), scipy.sparse.eye_array(2) / 4):
        assert gx.verify(problem, plan, ([0, 0], [0, 0]), value=0.5).ok


@pytest.mark.parametrize(
    "form", [("tv", "ptv", None), ("kl", "equal", None), ("at_most", "at_most", 0.7)]
)
def test_an_independent_entropic_answer_passes(form):
    problem = forms.problem(*form, epsilon=0.1)
    value, plan = oracles.ascent_value_and_plan(problem)
    assert gx.verify(problem, plan, value=value, tol=1e-10).ok


@pytest.mark.parametrize(
    ("plan", "reason"),
    [
        (np.full((6, 7), np.nan), "is nan"),
        (np.ones(3), "shape"),
        (None, "not a real"),
        ("x", "text"),
    ],
)
def test_a_malformed_plan_is_a_verdict(plan, reason):
    verdict = gx.verify(PROBLEM, plan)
    assert not verdict
    assert reason in verdict.reason


def test_the_worst_point_is_named():
    plan = BEST.plan.copy()
    plan[2] += 0.05
    plan[4, 1] = -0.2
    detail = failed(gx.verify(PROBLEM, plan))["feasibility"]
    assert "source 2 moves" in detail
    assert "plan[4, 1] = -0.2 is negative" in detail


def test_a_small_gap_does_not_hide_a_wrong_plan():
    problem = forms.problem("equal", "equal", epsilon=1.0)
    plan = oracles.ascent_value_and_plan(problem)[1]
    plan[:2, :2] += 1e-5 * np.array([[1, -1], [-1, 1]])
    assert set(failed(gx.verify(problem, plan))) == {"plan distance"}


def test_each_check_of_the_dual_can_fail():
    (phi, psi), tau = BEST.potentials, BEST.mass_potential
    assert gx.verify(PROBLEM, BEST.plan, (phi, psi), mass_potential=tau).ok
    assert (
        "exceed cost"
        in failed(gx.verify(PROBLEM, BEST.plan, (phi, psi), mass_potential=tau + 0.1))[
            "dual feasibility"
        ]
    )
    assert set(failed(gx.verify(PROBLEM, BEST.plan, (phi, psi - 0.1), mass_potential=tau))) == {
        "slackness"
    }
    assert "dual optimality" in failed(gx.verify(PROBLEM, BEST.plan, (0 * phi, 0 * psi)))
    assert set(failed(gx.verify(PROBLEM, BEST.plan, (phi * np.nan, psi)))) == {"potentials"}
    assert set(failed(gx.verify(PROBLEM, BEST.plan, value=BEST.value * 1.001))) == {"claimed value"}


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_no_cause_is_named_for_nonsense(epsilon):
    problem = forms.problem("tv", "ptv", shape=(6, 6), epsilon=epsilon)
    verdict = gx.verify(problem, np.random.default_rng(0).random((6, 6)) / 60)
    assert (verdict.ok, verdict.diagnosis) == (False, ())


def test_stopping_early_is_seen_with_the_steps_in_either_order():
    problem = forms.problem("equal", "equal", epsilon=0.02)
    kernel, u = np.exp(-problem.cost_matrix / 0.02), np.ones(6)
    for _ in range(3):
        v = problem.q / (u @ kernel)
        u = problem.p / (kernel @ v)
    assert "iterate 3" in gx.verify(problem, u[:, None] * kernel * v).reason


def test_no_plan_passes_an_infeasible_problem():
    assert "infeasible" in gx.verify(gx.mopt([[1.0]], [1], [1], 2), [[1.0]]).reason
