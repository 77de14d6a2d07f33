"""The regression for the value of going on."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffprice.engines.montecarlo.returns import Values

_Variables = Float[Array, "variables paths"]

# The first variable has powers up to this, and may have a quadratic spline, in deviations.
_DEGREE, _KNOTS = 4, (-1.5, -0.75, 0.0, 0.75, 1.5)
# So many variables have products with each other.
_PAIRED = 6
# Keeps a variable that does not vary from making the equations singular.
_RIDGE = 1e-9


def variables_of(
    prices: Float[Array, "assets paths"], vols: Array, gain: Values, others: list[Values]
) -> _Variables:
    """What the value may depend on, the most telling first. `gain` is what acting pays at once."""
    if len(prices) == 1:
        return jnp.stack([prices[0], *others, vols[0]])
    best = prices.max(axis=0)
    second = jnp.where(prices < best[None], prices, 0.0).max(axis=0)
    return jnp.stack([gain, *others, best, second, prices.min(axis=0), *prices])


class Regression(NamedTuple):
    """For one date, in standardised variables."""

    centres: Float[Array, " variables"]
    scales: Float[Array, " variables"]
    has_spline: Bool[Array, ""]
    coefficients: Float[Array, "states terms"]

    @classmethod
    def of(
        cls,
        variables: _Variables,
        values: Float[Array, "states paths"],
        weight: Values,
        smooth: Array,
    ) -> "Regression":
        """By weighted least squares. Values that are known to be `smooth` need no spline."""
        weight = weight / (weight.sum() + 1e-300)
        centres = variables @ weight
        scales = jnp.sqrt((variables - centres[:, None]) ** 2 @ weight)
        unfitted = cls(centres, scales + 1e-6 * jnp.abs(centres) + 1e-30, ~smooth, jnp.zeros(()))
        basis = unfitted._basis(variables)
        weighted = basis * weight[None]
        gram = weighted @ basis.T + _RIDGE * np.eye(len(basis))
        return unfitted._replace(coefficients=jnp.linalg.solve(gram, weighted @ values.T).T)

    def at(self, variables: _Variables) -> Float[Array, "states paths"]:
        """The fitted values."""
        return self.coefficients @ self._basis(variables)

    def _basis(self, variables: _Variables) -> Float[Array, "terms paths"]:
        # Beyond the fitted range, polynomials would say anything.
        x = jnp.clip((variables - self.centres[:, None]) / self.scales[:, None], -6, 6)
        pairs = (a * b for a, b in itertools.combinations_with_replacement(x[:_PAIRED], 2))
        powers = (x[0] ** n for n in range(3, _DEGREE + 1))
        outwards = (jnp.maximum(np.sign(knot + 0.1) * (x[0] - knot), 0.0) for knot in _KNOTS)
        splines = (self.has_spline * distance**2 for distance in outwards)
        return jnp.stack([jnp.ones_like(x[0]), *x, *pairs, *powers, *splines])
