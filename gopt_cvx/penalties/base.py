"""The interface between a penalty and everything that uses one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from gopt_cvx.arrays import Floats
from gopt_cvx.errors import InputError, UnsupportedError


class Penalty(ABC):
    """A convex price F(s; p) on a marginal s that should be near the masses p.

    Only `expression` is required. Closed forms for `value` and `dual_value` make the
    certificate quick, `step` unlocks "sinkhorn" and "newton", and `prices` unlocks "simplex".
    """

    #: Whether F(k·s; k·p) = k·F(s; p), which lets the CVXPY methods rescale the masses.
    homogeneous: bool = False
    #: The attributes that hold one number, or one a point.
    _per_point: tuple[str, ...] = ()
    #: The least default `tol`, for a penalty whose forms are found numerically.
    _tol: float = 0.0

    @abstractmethod
    def expression(self, s: Any, p: Any) -> Any:
        """F(s; p) in CVXPY: an expression, or `(expression, constraints)`."""

    def value(self, s: Floats, p: Floats) -> float:
        """F(s; p) for an s within `marginal_bounds`."""
        raise UnsupportedError(f"{self!r} defines no value(s, p).")

    def dual_value(self, phi: Floats, p: Floats) -> float:
        """D(φ) = inf over s ≥ 0 of F(s; p) + ⟨φ,s⟩, for a φ within `potential_bounds`.

        φ is −∞ where the marginal is held at 0, and may be +∞ where nothing reaches the point.
        """
        raise UnsupportedError(f"{self!r} defines no dual_value(phi, p).")

    def dual_expression(self, phi: Any, p: Floats) -> Any:
        """D(φ) in CVXPY: a concave expression, or `(expression, constraints)`."""
        raise UnsupportedError(
            f"{self!r} has no closed-form dual. Subclass Penalty and supply dual_expression(phi, "
            'p), or use primal() or the method "cvxpy", which need none.'
        )

    def step(self, log_s: Floats, p: Floats, epsilon: float) -> Floats:
        """The Sinkhorn step: the φ that maximises D(φ) − ε Σ exp(φ/ε + log_s), point by point.

        `log_s` is the logarithm of the marginal that φ = 0 would give, and is finite.
        """
        raise UnsupportedError(f"{self!r} defines no step(log_s, p, epsilon).")

    def prices(self, p: Floats) -> tuple[Floats, Floats] | None:
        """(a, b) if F = Σ a·(p − s)₊ + b·(s − p)₊, with each price from 0 to ∞; else None."""
        return None

    def marginal_bounds(self, p: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each entry of s may be."""
        return np.zeros(len(p)), np.full(len(p), np.inf)

    def potential_bounds(self, p: Floats) -> tuple[Floats, Floats]:
        """For each entry of φ, the floor below which D is −∞ and the ceiling where it levels off."""
        return np.full(len(p), -np.inf), np.full(len(p), np.inf)

    def _admit(self, phi: Floats, p: Floats) -> Floats:
        """φ raised, as little as can be, to where D is finite."""
        return np.maximum(phi, self.potential_bounds(p)[0])

    def _violation(self, s: Floats, p: Floats) -> float:
        """By how much mass s breaks constraints that `marginal_bounds` does not state."""
        return 0.0

    def _check(self, p: Floats, side: str) -> None:
        """Raise an `InputError` if this penalty cannot apply to these masses."""
        for name in self._per_point:
            setting = getattr(self, name)
            if isinstance(setting, np.ndarray) and len(setting) != len(p):
                raise InputError(
                    f"The {name} of the {side} penalty has {len(setting)} entries but that side "
                    f"has {len(p)} points. Pass one number, or one a point."
                )

    def _defines(self, method: str) -> bool:
        """Whether the class gives its own form of an optional method."""
        return getattr(type(self), method) is not getattr(Penalty, method)

    def __repr__(self) -> str:
        settings = (getattr(self, name) for name in self._per_point)
        shown = (f"{x:g}" if np.ndim(x) == 0 else f"<{len(x)} values>" for x in settings)
        return f"{type(self).__name__}({', '.join(shown)})"


class BuiltIn(Penalty):
    """A shipped penalty: immutable, and made again by passing its `_per_point` settings."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"A penalty cannot be changed. Make a new {type(self).__name__}.")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, name) for name in self._per_point)

    def _for_points(self, points: Any) -> "BuiltIn":
        """The same penalty on a selection of the points."""
        settings = (getattr(self, name) for name in self._per_point)
        return type(self)(*(x if np.ndim(x) == 0 else x[points] for x in settings))


def balancing_potential(log_s: Floats, p: Floats, epsilon: float) -> Floats:
    """φ̂ = ε (log p − log_s), the potential that makes the marginal equal p."""
    with np.errstate(divide="ignore"):
        return epsilon * (np.log(p) - log_s)
