import matplotlib.pyplot as plt
import numpy as np
import pytest

import gopt_cvx as gx
from tests import forms


@pytest.fixture
def ax():
    return plt.subplots()[1]


def test_plan_shows_the_plan_and_both_marginals(ax):
    solution = gx.solve(forms.problem("tv", "ptv"))
    assert gx.plot.plan(solution, ax) is ax
    assert np.array_equal(ax.images[0].get_array(), solution.plan)
    assert [len(side.patches) for side in ax.child_axes] == [2, 2]


def test_matching_marks_mass_destroyed_and_created(ax):
    cloud = gx.PointCloud([[0, 0], [9, 9]], [[0, 0.1], [0.1, 0]])
    gx.plot.matching(gx.solve(gx.gopt(cloud, [1, 1], [1, 1], 0.1, 5, penalty="tv")), ax=ax)
    marks = {marks.get_label(): marks.get_offsets().tolist() for marks in ax.collections}
    assert (marks["source destroyed"], marks["source created"]) == ([[9, 9]], [[0, 0]])
    with pytest.raises(gx.InputError, match="2-D"):
        gx.plot.matching(gx.solve(forms.problem("tv", "tv")))


def test_epsilon_path_lies_between_its_bounds(ax):
    gx.plot.epsilon_path(gx.epsilon_path(forms.problem("tv", "ptv"), [1, 0.3, 0.1]), ax)
    upper, value, lower = (line.get_ydata() for line in ax.lines)
    assert (lower < value).all()
    assert (value < upper).all()


def test_convergence_ends_under_tol(ax):
    gaps = (
        gx.plot.convergence(forms.problem("tv", "ptv", epsilon=0.05), "sinkhorn", ax)
        .lines[0]
        .get_ydata()
    )
    assert gaps[0] > 1e-4 > 1e-9 > gaps[-1]
