"""The Kullback-Leibler penalty."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gopt_cvx.arrays import Floats, Mask, as_weight, weighted_sum
from gopt_cvx.penalties.base import BuiltIn, balancing_potential


class KL(BuiltIn):
    """F = Σ ρ·(s log(s/p) − s + p), with D = Σ ρp·(1 − exp(−φ/ρ)).

    ρ = ∞ makes a point's marginal exact, and ρ = 0 leaves it free.

    >>> KL(3.0).value(np.array([0.0, 1.0]), np.array([0.5, 1.0]))
    1.5
    """

    homogeneous = True
    _per_point = ("weight",)

    def __init__(self, rho: ArrayLike) -> None:
        self.weight = as_weight(rho, "rho")

    def _kinds(self, p: Any) -> tuple[Floats, Mask, Mask]:
        """The weights, which points are exact, and which are neither exact nor free."""
        rho = np.broadcast_to(self.weight, p.shape)
        exact = np.isinf(rho)
        return rho, exact, (rho > 0) & ~exact

    def marginal_bounds(self, p: Floats) -> tuple[Floats, Floats]:
        rho, exact, _ = self._kinds(p)
        return np.where(exact, p, 0.0), np.where(exact | ((p == 0) & (rho > 0)), p, np.inf)

    def potential_bounds(self, p: Floats) -> tuple[Floats, Floats]:
        free = self._kinds(p)[0] == 0
        return np.where(free, 0.0, -np.inf), np.where(free, 0.0, np.inf)

    def value(self, s: Floats, p: Floats) -> float:
        rho, _, soft = self._kinds(p)
        soft &= p > 0
        return weighted_sum(rho[soft] * p[soft], _divergence(s[soft], p[soft]))

    def dual_value(self, phi: Floats, p: Floats) -> float:
        rho, exact, soft = self._kinds(p)
        with np.errstate(over="ignore"):
            gain = -rho[soft] * np.expm1(-phi[soft] / rho[soft])
        return weighted_sum(p[soft], gain) + weighted_sum(p[exact], phi[exact])

    def step(self, log_s: Floats, p: Floats, epsilon: float) -> Floats:
        rho = self._kinds(p)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            damped = balancing_potential(log_s, p, epsilon) / (1 + epsilon / rho)
        return np.where(rho == 0, 0.0, damped)

    def expression(self, s: Any, p: Any) -> Any:
        import cvxpy as cp

        rho, exact, soft = self._kinds(p)
        if isinstance(p, np.ndarray):  # a cone with no interior would stall the solvers
            exact, soft = exact | (soft & (p == 0)), soft & (p > 0)
        cost = rho[soft] @ cp.kl_div(s[soft], p[soft]) if soft.any() else cp.Constant(0.0)
        return cost, [s[exact] == p[exact]] if exact.any() else []

    def dual_expression(self, phi: Any, p: Floats) -> Any:
        import cvxpy as cp

        rho, exact, soft = self._kinds(p)
        soft &= p > 0
        gain = np.where(exact, p, 0.0) @ phi
        if soft.any():
            gain = gain + (rho * p)[soft] @ (1 - cp.exp(-phi[soft] / rho[soft]))
        return gain, [phi[rho == 0] >= 0] if (rho == 0).any() else []


def _divergence(s: Floats, p: Floats) -> Floats:
    """t log t − t + 1 at t = s/p, by its series near 1, where the formula cancels."""
    ratio, excess = s / p, (s - p) / p
    small = np.clip(excess, -0.01, 0.01)
    series = sum((-small) ** k / (k * (k - 1)) for k in range(2, 10))
    return np.where(small == excess, series, ratio * np.log(ratio + (ratio == 0)) - excess)
