"""Equal masses at small ε fall into clusters that are nearly cut off, and drift into a bound."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gopt_cvx as gx

# Steps that zigzag along a bound take well over this many.
FEW_STEPS = 100


def gaussian_costs(size, dimension, seed):
    x, y = np.random.default_rng(seed).normal(size=(2, size, dimension))
    return cdist(x, y + 0.2, "sqeuclidean")


def assert_optimal_under_caps(solution, costs, ceiling):
    """The plan has Gibbs' form, no point exceeds its mass, and one with room is at its ceiling."""
    problem, (phi, psi) = solution.problem, solution.potentials
    exponent = (phi[:, None] + psi + solution.mass_potential - costs) / problem.epsilon
    plan = np.exp(exponent)
    assert np.abs(solution.plan - plan).sum() < 1e-9
    for potential, marginal in ((phi, plan.sum(1)), (psi, plan.sum(0))):
        room = 1 - len(costs) * marginal
        assert room.min() > -1e-9
        assert potential.max() <= ceiling
        assert room[potential < ceiling].max() < 1e-9
    assert solution.iterations < FEW_STEPS


@pytest.mark.parametrize(
    ("size", "dimension", "seed", "mass", "share"),
    [(2000, 50, 2, 0.8, 1e-3), (100, 50, 4, 0.5, 3e-3), (100, 3, 0, 0.8, 3e-3)],
)
def test_mopt_with_a_whole_number_of_points_to_move(size, dimension, seed, mass, share):
    costs = gaussian_costs(size, dimension, seed)
    solution = gx.solve(gx.mopt(costs, None, None, mass, epsilon=share * np.median(costs)))
    assert_optimal_under_caps(solution, costs, 0.0)
    assert solution.plan.sum() == pytest.approx(mass, rel=1e-9)


def test_gopt_with_one_price_for_all():
    costs = gaussian_costs(300, 3, 0)
    price = np.quantile(costs.min(1), 0.8) / 2
    solution = gx.solve(gx.gopt(costs, None, None, price, price, epsilon=3e-4 * np.median(costs)))
    assert_optimal_under_caps(solution, costs, price)
