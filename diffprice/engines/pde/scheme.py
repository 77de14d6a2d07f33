"""One step of a linear parabolic equation in one or two variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffprice.contracts.induction import Values
from diffprice.numerics.tridiagonal import Tridiagonal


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
    explicit: Callable[[Values], Values] | None = None
    """The mixed derivative and the jumps."""

    def times(self, values: Values) -> tuple[Values, Any]:
        """The whole product, and its explicit part."""
        explicit = 0.0 if self.explicit is None else self.explicit(values)
        across = 0.0 if self.across is None else self.across.times(values.mT).mT
        return self.along.times(values) + across + explicit, explicit

    def implicit(self, share: Array, values: Values) -> Values:
        """Solve in one direction, and then in the other."""
        values = self.along.implicit(share, values)
        return values if self.across is None else self.across.implicit(share, values.mT).mT


def theta_step(operator: Operator, values: Values, theta: Any, source: Any = 0.0) -> Values:
    """The theta scheme, which in two variables is Douglas's."""
    return values + operator.implicit(theta, operator.times(values)[0] + source)


def step(operator: Operator, values: Values, damped: Array, source: Any = 0.0) -> Values:
    """A step of second order, or if `damped` a fully implicit one, which wipes out oscillations.

    It is Crank and Nicolson's if nothing is explicit. Otherwise it is the modified Craig-Sneyd
    scheme, at the least theta that is stable with a mixed derivative (in 't Hout and Welfert 2009).
    """
    if operator.explicit is None:
        return theta_step(operator, values, jnp.where(damped, 1.0, 0.5), source)
    theta, euler = jnp.where(damped, 1.0, 1 / 3), operator.times(values)[0] + source
    whole, explicit = operator.times(operator.implicit(theta, euler))
    correction = jnp.where(damped, 0.0, theta * explicit + (0.5 - theta) * whole)
    return values + operator.implicit(theta, euler + correction)
