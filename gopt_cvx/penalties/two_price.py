"""Penalties with one price for destroying mass and one for creating it."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gopt_cvx.arrays import Floats, as_weight, weighted_sum
from gopt_cvx.penalties.base import BuiltIn, balancing_potential


class TwoPrice(BuiltIn):
    """F = Σ a·(p − s)₊ + b·(s − p)₊ and D = Σ p·min(φ, a) for φ ≥ −b."""

    homogeneous = True

    @abstractmethod
    def _destroy_and_create(self) -> tuple[float | Floats, float | Floats]: ...

    def prices(self, p: Floats) -> tuple[Floats, Floats]:
        both = np.empty((2, p.shape[0]))
        both[0], both[1] = self._destroy_and_create()
        return both[0], both[1]

    def marginal_bounds(self, p: Floats) -> tuple[Floats, Floats]:
        destroy, create = self.prices(p)
        return np.where(destroy == np.inf, p, 0.0), np.where(create == np.inf, p, np.inf)

    def potential_bounds(self, p: Floats) -> tuple[Floats, Floats]:
        destroy, create = self.prices(p)
        return -create, destroy

    def value(self, s: Floats, p: Floats) -> float:
        return weighted_sum(np.where(s < p, *self._destroy_and_create()), np.abs(p - s))

    def dual_value(self, phi: Floats, p: Floats) -> float:
        return weighted_sum(p, np.minimum(phi, self._destroy_and_create()[0]))

    def step(self, log_s: Floats, p: Floats, epsilon: float) -> Floats:
        return np.clip(balancing_potential(log_s, p, epsilon), *self.potential_bounds(p))

    def expression(self, s: Any, p: Any) -> Any:
        import cvxpy as cp

        destroy, create = self.prices(p)
        cost, constraints = cp.Constant(0.0), []
        for price, excess in ((destroy, p - s), (create, s - p)):
            hard, paid = np.isinf(price), np.isfinite(price) & (price > 0)
            if hard.any():
                constraints.append(excess[hard] <= 0)
            if paid.any():
                cost = cost + price[paid] @ cp.pos(excess[paid])
        return cost, constraints

    def dual_expression(self, phi: Any, p: Floats) -> Any:
        import cvxpy as cp

        destroy, create = self.prices(p)
        capped, floored = np.isfinite(destroy), np.isfinite(create)
        gain = np.where(capped, 0.0, p) @ phi
        if capped.any():
            gain = gain + p[capped] @ cp.minimum(phi[capped], destroy[capped])
        return gain, [phi[floored] >= -create[floored]] if floored.any() else []


class _Weighted(TwoPrice):
    _per_point = ("weight",)

    def __init__(self, lam: ArrayLike) -> None:
        self.weight = as_weight(lam, "lam")


class TV(_Weighted):
    """Total variation, F = Σ λ·|p − s|: mass is destroyed or created at the price λ.

    >>> TV(2.0).value(np.array([0.5, 1.25]), np.array([1.0, 1.0]))
    1.5
    """

    def _destroy_and_create(self) -> tuple[float | Floats, float | Floats]:
        return self.weight, self.weight


class PTV(_Weighted):
    """Partial total variation, F = Σ λ·(p − s) for s ≤ p: mass is destroyed, never created.

    >>> PTV([2.0, 0.0]).value(np.array([0.5, 0.25]), np.array([1.0, 1.0]))
    1.0
    """

    def _destroy_and_create(self) -> tuple[float | Floats, float | Floats]:
        return self.weight, np.inf


class Equal(TwoPrice):
    """The constraint s = p.

    >>> Equal().marginal_bounds(np.array([2.0]))
    (array([2.]), array([2.]))
    """

    def _destroy_and_create(self) -> tuple[float, float]:
        return np.inf, np.inf


class AtMost(TwoPrice):
    """The constraint s ≤ p.

    >>> AtMost().marginal_bounds(np.array([2.0]))
    (array([0.]), array([2.]))
    """

    def _destroy_and_create(self) -> tuple[float, float]:
        return 0.0, np.inf


class Free(TwoPrice):
    """No condition on the marginal: F = 0.

    >>> Free().marginal_bounds(np.array([2.0]))
    (array([0.]), array([inf]))
    """

    def _destroy_and_create(self) -> tuple[float, float]:
        return 0.0, 0.0
