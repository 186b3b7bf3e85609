"""Optimal partial transport with a certificate on every answer.

>>> import gopt_cvx as gx
>>> solution = gx.solve(gx.mopt([[0.0, 2.0], [2.0, 1.0]], None, None, mass=0.75))
>>> solution.value, solution.status
(0.25, 'optimal')
"""

from gopt_cvx import limits
from gopt_cvx.certificate.bounds import Certificate, certify
from gopt_cvx.constructors import gopt, mopt, opt, sopt
from gopt_cvx.costs.cloud import PointCloud
from gopt_cvx.errors import (
    ConvergenceError,
    GoptError,
    InfeasibleError,
    InputError,
    UnboundedError,
    UnsupportedError,
)
from gopt_cvx.penalties.base import Penalty
from gopt_cvx.penalties.kl import KL
from gopt_cvx.penalties.two_price import PTV, TV, AtMost, Equal, Free
from gopt_cvx.problem import Problem
from gopt_cvx.solution import Solution
from gopt_cvx.solvers.solve import solve
from gopt_cvx.version import __version__

__all__ = [
    "KL",
    "PTV",
    "TV",
    "AtMost",
    "Certificate",
    "ConvergenceError",
    "Equal",
    "Free",
    "GoptError",
    "InfeasibleError",
    "InputError",
    "Penalty",
    "PointCloud",
    "Problem",
    "Solution",
    "UnboundedError",
    "UnsupportedError",
    "__version__",
    "certify",
    "gopt",
    "limits",
    "mopt",
    "opt",
    "solve",
    "sopt",
]

_PENDING = {
    "CustomPenalty": "penalties.custom",
    "FDivergence": "penalties.f_divergence",
    "Quadratic": "penalties.quadratic",
    "Range": "penalties.range",
    "AsymmetricTV": "penalties.asymmetric_tv",
    "primal": "modeling.primal",
    "dual": "modeling.dual",
    "transport_model": "modeling.block",
    "Cvxpy": "solvers.cvxpy",
    "Sinkhorn": "solvers.entropic",
    "solve_exact": "solvers.exact",
    "solve_many": "solvers.many",
    "verify": "harness.verify",
    "cross_check": "harness.cross_check",
    "epsilon_path": "harness.epsilon_path",
    "suite": "harness.suite",
    "check_solver": "harness.check_solver",
    "check_penalty": "harness.check_penalty",
    "save": "files",
    "load": "files",
}


def __getattr__(name: str) -> object:
    import importlib

    if name not in _PENDING:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"gopt_cvx.{_PENDING[name]}"), name)
