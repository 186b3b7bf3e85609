"""What arXiv:2407.06481 says of discrete problems, and the slips in it that change a number."""

import cvxpy as cp
import numpy as np
import ot
import pytest
from pytest import approx  # noqa: PT013

import gopt_cvx as gx
from tests import oracles

_RNG = np.random.default_rng(5)
C, P, Q = _RNG.random((6, 7)), _RNG.uniform(0.2, 0.3, 6), _RNG.uniform(0.1, 0.15, 7)
LAM1, LAM2 = _RNG.uniform(0.02, 0.2, 6), _RNG.uniform(0.02, 0.2, 7)
ONE = np.ones(1)


def value(problem):
    return gx.solve(problem).value


def entropy_function(penalty, t):
    return gx.Problem([[0.0]], source=penalty, target=gx.Free()).objective([[t]])


@pytest.mark.parametrize("t", [0.0, 0.4, 1.0, 2.5])
def test_entropy_functions(t):
    assert entropy_function(gx.KL(1), t) == approx(t * np.log(t or 1) - t + 1)
    assert entropy_function(gx.TV(1), t) == approx(abs(t - 1))
    assert entropy_function(gx.PTV(1), t) == approx(1 - t if t <= 1 else np.inf)
    assert entropy_function(gx.Equal(), t) == (0 if t == 1 else np.inf)
    assert entropy_function(gx.AtMost(), t) == (0 if t <= 1 else np.inf)
    assert entropy_function(gx.Free(), t) == 0
    assert entropy_function(gx.PTV(1), t) == entropy_function(gx.TV(1), t) + entropy_function(
        gx.AtMost(), t
    )


@pytest.mark.parametrize("x", [-2.0, -0.5, 0.0, 0.5, 2.0])
def test_conjugates(x):
    def conjugate(penalty):
        inside = -x >= penalty.potential_bounds(ONE)[0][0]
        return -penalty.dual_value(-x * ONE, ONE) if inside else np.inf

    assert conjugate(gx.KL(1)) == approx(np.exp(x) - 1)
    assert conjugate(gx.TV(1)) == (max(x, -1) if x <= 1 else np.inf)
    assert conjugate(gx.PTV(1)) == max(x, -1)
    assert conjugate(gx.Equal()) == x
    assert conjugate(gx.AtMost()) == max(x, 0)
    # Over s ≥ 0; the paper takes the zero function on the whole line.
    assert conjugate(gx.Free()) == (0 if x <= 0 else np.inf)


def test_equal_marginals_are_balanced_transport_or_infeasible():
    q = Q * P.sum() / Q.sum()
    assert value(gx.Problem(C, P, q)) == approx(ot.emd2(P, q, C), rel=1e-12)
    with pytest.raises(gx.InfeasibleError):
        gx.solve(gx.Problem(C, P, Q))


def test_gopt_with_one_weight_is_opt_under_tv_and_ptv_alike():
    expected = oracles.linprog_value(gx.opt(C, P, Q, 0.1))
    for penalty in ("tv", "ptv"):
        problem = gx.gopt(C, P, Q, np.full(6, 0.1), np.full(7, 0.1), penalty=penalty)
        assert value(problem) == approx(expected, rel=1e-12)


def test_tv_may_leave_the_partial_plans_and_a_point_without_mass_matters():
    cost, p, q = [[0, 1], [1, 0]], [1, 0], [1, 1]
    solution = gx.solve(gx.gopt(cost, p, q, 0, 100, penalty="tv"))
    assert (solution.value, solution.plan.tolist()) == (0, [[1, 0], [0, 1]])
    assert value(gx.gopt(cost, p, q, 0, 100)) == 100
    assert value(gx.gopt(cost[:1], p[:1], q, 0, 100, penalty="tv")) == 1


def test_the_extended_plan_is_optimal_for_the_balanced_problem():
    solution = gx.solve(gx.gopt(C, P, Q, LAM1, LAM2))
    plan, (rows, columns) = solution.plan, solution.marginals
    extended = np.block([[plan, (P - rows)[:, None]], [Q - columns, plan.sum()]])
    cost, p, q = (
        np.pad(C - LAM1[:, None] - LAM2, (0, 1)),
        np.append(P, Q.sum()),
        np.append(Q, P.sum()),
    )
    assert (extended.sum(1), extended.sum(0)) == (approx(p), approx(q))
    assert np.sum(cost * extended) == approx(ot.emd2(p, q, cost + 1) - p.sum())
    assert solution.value == approx(np.sum(cost * extended) + LAM1 @ P + LAM2 @ Q)


def test_no_mass_moves_at_a_cost_above_the_weights():
    plan = gx.solve(gx.gopt(C, P, Q, LAM1, LAM2)).plan
    assert plan.any()
    assert not plan[LAM1[:, None] + LAM2 < C].any()


def test_large_weights_serve_the_lighter_side_whole():
    assert gx.solve(gx.gopt(C, P, Q, LAM1, LAM2 + 1)).marginals[1] == approx(Q)


def test_sopt_is_gopt_with_extreme_weights():
    assert value(gx.sopt(C, P, Q)) == approx(
        oracles.linprog_value(gx.gopt(C, P, Q, 0, C.max() + 1))
    )
    limit = gx.gopt(C, P, Q, 1e-12, 1e3, epsilon=0.1)
    assert value(limit) == approx(oracles.ascent_value_and_plan(gx.sopt(C, P, Q, epsilon=0.1))[0])


@pytest.mark.parametrize("penalty", ["tv", "ptv"])
def test_a_large_weight_pins_its_own_points(penalty):
    weights = np.where(np.arange(7) < 3, 1e6, LAM2)
    marginal = gx.solve(gx.gopt(C, P, Q, LAM1, weights, penalty=penalty, epsilon=0.005)).marginals[
        1
    ]
    assert marginal[:3] == approx(Q[:3], rel=1e-8)
    assert marginal[3:] != approx(Q[3:], rel=1e-3)


def test_zero_weights_leave_tv_free_and_ptv_capped():
    for penalty, limit in ((gx.TV(0), gx.Free()), (gx.PTV(0), gx.AtMost())):
        expected = oracles.linprog_value(gx.Problem(C, P, Q, source=limit))
        assert value(gx.Problem(C, P, Q, source=penalty)) == approx(expected)


def test_mopt_reduces_to_balanced_transport():
    mass, alpha, beta = 0.6, 0.3, 0.2
    cost = np.pad(C, (0, 1), constant_values=alpha)
    cost[-1, -1] = C.max() + 2 * alpha + beta
    plan = ot.emd(np.append(P, Q.sum() - mass), np.append(Q, P.sum() - mass), cost)[:-1, :-1]
    assert value(gx.mopt(C, P, Q, mass)) == approx(np.sum(plan * C))


def test_entropy_is_a_divergence_from_the_kernel_up_to_a_constant():
    plan, kernel = np.outer(P, Q), np.exp(-C / 0.3)
    divergence = np.sum(plan * np.log(plan / kernel) - plan + kernel)
    problem = gx.Problem(C, source=gx.Free(), target=gx.Free(), epsilon=0.3)
    assert problem.objective(plan) == approx(0.3 * (divergence - kernel.sum()))


def test_entropic_plans_tend_to_the_optimal_one():
    problem = gx.gopt(C, P, Q, LAM1, LAM2)
    assert gx.solve(problem.replace(epsilon=1e-5)).plan == approx(gx.solve(problem).plan, abs=1e-9)


@pytest.mark.parametrize("penalty", ["tv", "ptv"])
@pytest.mark.parametrize("steps", [1, 2, 7])
def test_plain_sinkhorn_follows_algorithm_1(penalty, steps):
    kernel, v = np.exp(-C / 0.05), np.ones(7)
    tops = np.exp(LAM1 / 0.05), np.exp(LAM2 / 0.05)
    for _ in range(steps):
        u = np.clip(P / (kernel @ v), (penalty == "tv") / tops[0], tops[0])
        v = np.clip(Q / (kernel.T @ u), (penalty == "tv") / tops[1], tops[1])
    problem = gx.gopt(C, P, Q, LAM1, LAM2, penalty=penalty, epsilon=0.05)
    solution = gx.solve(problem, gx.Sinkhorn(accelerate=False), max_iter=steps, strict=False)
    assert (solution.iterations, solution.status) == (steps, "max_iter")
    assert solution.plan == approx(u[:, None] * kernel * v, rel=1e-11, abs=0)


@pytest.mark.parametrize("steps", [1, 2, 9])
def test_dykstra_follows_the_matrix_form_of_algorithm_3(steps):
    kernel = np.exp(-C / 0.05)
    projections = (
        lambda x: x * np.minimum(P / x.sum(1), 1)[:, None],
        lambda x: x * np.minimum(Q / x.sum(0), 1),
        lambda x: x * 0.8 / x.sum(),
    )
    plan, corrections = 0.8 * kernel / kernel.sum(), np.ones((3, 6, 7))
    for _ in range(steps):
        for project, correction in zip(projections, corrections, strict=True):
            plan, before = project(plan * correction), plan
            correction *= before / plan
    solution = gx.solve(
        gx.mopt(C, P, Q, 0.8, epsilon=0.05), "dykstra", max_iter=steps, strict=False
    )
    assert solution.plan == approx(plan, rel=1e-11, abs=0)


def _printed_dual(bounded, epsilon):
    phi, psi = cp.Variable((6, 1)), cp.Variable((1, 7))
    gain = P @ cp.minimum(phi[:, 0], LAM1) + Q @ cp.minimum(psi[0], LAM2)
    gain -= epsilon * cp.sum(cp.multiply(cp.exp((phi + psi) / epsilon) - 1, np.exp(-C / epsilon)))
    bounds = [phi[:, 0] >= -LAM1, psi[0] >= -LAM2] if bounded else []
    return cp.Problem(cp.Maximize(gain), bounds).solve(solver="CLARABEL", canon_backend="SCIPY")


def test_slips_the_bound_belongs_to_tv_and_the_printed_dual_exceeds_the_primal():
    excess = 0.3 * np.exp(-C / 0.3).sum()
    tv, ptv = (value(gx.gopt(C, P, Q, LAM1, LAM2, penalty=x, epsilon=0.3)) for x in ("tv", "ptv"))
    assert tv < ptv - 0.1
    assert _printed_dual(True, 0.3) == approx(tv + excess, rel=1e-6)
    assert _printed_dual(False, 0.3) == approx(ptv + excess, rel=1e-6)


def test_slip_scaling_the_reference_shifts_the_cost():
    problem = gx.gopt(C, P, Q, LAM1, LAM2, epsilon=0.05)
    scaled = gx.solve(problem.replace(reference=(np.full(6, 0.01), np.ones(7))))
    shifted = oracles.ascent_value_and_plan(problem.replace(cost=C - 0.05 * np.log(0.01)))[1]
    assert scaled.plan == approx(shifted, abs=1e-9)
    assert scaled.plan.sum() < 0.9 * gx.solve(problem).plan.sum()


def test_slip_the_sopt_dual_divides_by_epsilon():
    solution = gx.solve(gx.sopt(C, P, Q, epsilon=0.2))
    phi, psi = solution.potentials

    def dual(exponent):
        return np.minimum(phi, 0) @ P + psi @ Q - 0.2 * np.sum(np.exp(exponent - C / 0.2))

    assert dual((phi[:, None] + psi) / 0.2) == approx(solution.value)
    assert dual(phi[:, None] + psi) != approx(solution.value, rel=0.1)


@pytest.mark.parametrize("method", ["simplex", "lp"])
def test_slip_the_big_numbers_fail_on_forbidden_pairs_and_negative_costs(method):
    detour = np.array([[10, np.inf, np.inf], [0, 10, np.inf], [np.inf, 0, 10]])
    assert gx.solve(gx.sopt(detour, np.ones(3), np.ones(3)), method).value == 30
    assert gx.solve(gx.gopt(detour, np.ones(3), np.ones(3), 0, 11), method).plan.sum() == 2
    negative = gx.mopt(C - 5, P, Q, 0.3)
    assert gx.solve(negative, method).value == approx(oracles.linprog_value(negative))
