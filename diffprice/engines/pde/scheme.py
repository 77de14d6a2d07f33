"""One step of a linear parabolic equation in one or two variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffprice.engines.backward.stage import Values
from diffprice.numerics.tridiagonal import Tridiagonal

CORRECTED_THETA = 1 / 3
"""The least at which the modified Craig-Sneyd scheme is stable with a mixed derivative."""


class Axis(NamedTuple):
    """A variable's nodes, and the derivatives on them."""

    nodes: Float[Array, " nodes"]
    slope: Tridiagonal
    half_curvature: Tridiagonal

    @classmethod
    def of(cls, nodes: Float[Array, " nodes"]) -> "Axis":
        """The solution is taken to be straight at both ends."""
        return cls(nodes, Tridiagonal.slope(nodes), Tridiagonal.half_curvature(nodes))

    def generator(self, drift: Any, variance: Any, growth: Any = 0.0) -> Tridiagonal:
        """Of a diffusion along this axis."""
        pairs = zip(self.slope[:2], self.half_curvature[:2], strict=True)
        below, above = (drift * first + variance * second for first, second in pairs)
        return Tridiagonal(below, above, growth)


class Operator(NamedTuple):
    """A generator times a step's length, in the parts that are treated differently."""

    along: Tridiagonal
    across: Tridiagonal | None = None
    """In the factor, which is the last axis but one."""
    explicit: tuple[Callable[[Values], Values], ...] = ()
    """The mixed derivative and the jumps."""
    rings: bool = False
    """Whether a barrier or an obstacle keeps making oscillations."""
    source: Any = 0.0
    """What the step adds whatever the values are, as a rebate's discounting does on a barrier."""

    def times(self, values: Values) -> tuple[Values, Any]:
        """The whole product, and its explicit part."""
        explicit = sum(term(values) for term in self.explicit)
        across = 0.0 if self.across is None else self.across.times(values.mT).mT
        return self.along.times(values) + across + explicit, explicit

    def implicit(self, theta: Any, change: Values, obstacle: Any = None) -> tuple[Values, Any]:
        """From an explicit step's change: solve in the factor's direction, then in the other."""
        if self.across is not None:
            push = 0.0 if obstacle is None else obstacle.push
            change = self.across.implicit(theta, (change + push).mT).mT - push
        if obstacle is None:
            return self.along.implicit(theta, change), None
        return obstacle.solve(self.along, theta, change)


def step(
    operator: Operator, values: Values, damped: Any, obstacle: Any = None
) -> tuple[Values, Any]:
    """A step of second order, or if `damped` a fully implicit one, which wipes out oscillations.

    It is the theta scheme, as Crank and Nicolson's, where that is enough. With an explicit part it
    is the modified Craig-Sneyd scheme. That also halves oscillations at each step, so it serves
    wherever they are made.
    """
    corrects = bool(operator.explicit) or operator.rings
    theta = jnp.where(damped, 1.0, CORRECTED_THETA if corrects else 0.5)
    euler = operator.times(values)[0] + operator.source
    change, obstacle = operator.implicit(theta, euler, obstacle)
    if corrects:
        whole, explicit = operator.times(change)
        correction = jnp.where(damped, 0.0, theta * explicit + (0.5 - theta) * whole)
        change, obstacle = operator.implicit(theta, euler + correction, obstacle)
    return values + change, obstacle
