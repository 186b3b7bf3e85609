"""The network simplex on a working set of arcs."""

from collections.abc import Iterator

import numpy as np

from gopt_cvx.certificate.exact import ExactSolution
from gopt_cvx.certificate.potentials import Potentials
from gopt_cvx.plans import ArcPlan
from gopt_cvx.problem import Problem
from gopt_cvx.solvers.base import Answer, Run, Solver
from gopt_cvx.solvers.simplex.network import Network
from gopt_cvx.solvers.simplex.rational import finish
from gopt_cvx.solvers.simplex.search import Search


class Simplex(Solver):
    """Solves in floating point, and finishes in exact arithmetic if that cannot be certified."""

    name = "simplex"

    def _objection(self, problem: Problem) -> str | None:
        if problem.epsilon:
            return "needs epsilon = 0"
        return None if problem._prices else "needs penalties of the two-price family, such as TV"

    def _answers(self, problem: Problem, run: Run) -> Iterator[Answer]:
        search = searched(problem, run)
        yield search.answer()
        if not run.exhausted and (exact := finish(problem, search, exhaustive=False)):
            yield _in_floats(problem, exact)


def searched(problem: Problem, run: Run) -> Search:
    """The finished floating-point search of the problem without its entropy."""
    network = Network.of(problem)
    search = Search(network, run, network.cost.ample)
    search.solve(run.init)
    return search


def _in_floats(problem: Problem, exact: ExactSolution) -> Answer:
    keys = np.array([row * problem.shape[1] + column for row, column in exact.entries], np.int64)
    plan = ArcPlan.from_keys(problem.shape, keys, np.array(list(exact.entries.values()), float))
    phi, psi = (side.astype(np.float64) for side in exact.potentials)
    return Answer(plan, Potentials(phi, psi, float(exact.mass_potential)), exact)
