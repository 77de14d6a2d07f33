"""Choi's (2018) method for a basket or a spread.

The factors are rotated so that the weighted sum rises with the first of them. Given the others, the
option is then a sum of Black's formulas at the one level where the sum meets the strike. What is
left is smooth, and varies little.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from diffprice.contracts.base import side_of
from diffprice.contracts.baskets import Basket
from diffprice.engines.cubature.rules import Nodes, Weights
from diffprice.numerics.mills import upper_tail

_Vector = Float[Array, " assets"]
_Matrix = Float[Array, "assets assets"]

# Each asset's correlation with the first factor, in its weight's direction, is at least about this.
_LEAST_LOADING = 0.01
# In deviations of the first factor.
_REACH = 12.0
_BISECTIONS, _NEWTON_STEPS = 8, 3


def expected_payoff(
    option: Basket,
    forwards: _Vector,
    deviations: _Vector,
    root: _Matrix,
    nodes: Nodes,
    weights: Weights,
) -> Array:
    """By a rule over all factors but the first."""
    amounts = option.weights * forwards
    # Any rotation leaves the law as it is, so this one needs no derivatives.
    loadings = (
        deviations[:, None] * root @ _rotation(*lax.stop_gradient((amounts, deviations, root)))
    )
    first, growth = loadings[:, :1], jnp.exp(loadings[:, 1:] @ nodes)
    terms = amounts[:, None] * growth / (growth @ weights)[:, None]
    level, side = (
        _level(terms * jnp.exp(-0.5 * first**2), first, option.strike),
        side_of(option.call),
    )
    assets = jnp.sum(terms * upper_tail(side * (level[None] - first)), axis=0)
    return side * (assets - option.strike * upper_tail(side * level)) @ weights


def _rotation(amounts: _Vector, deviations: _Vector, root: _Matrix) -> _Matrix:
    """Its columns are the factors: the sum's own direction, then the rest by their size."""
    signs, sizes = jnp.where(amounts < 0, -1.0, 1.0), amounts * deviations
    own = root.T @ (sizes / (jnp.abs(sizes).max() + 1e-300))
    loading = root @ own / (jnp.linalg.norm(own) + 1e-300)
    rises = (signs * loading > _LEAST_LOADING) | (amounts == 0) & (amounts != 0).any()
    first = solve_triangular(root, jnp.where(rises, loading, signs * _LEAST_LOADING), lower=True)
    first /= jnp.linalg.norm(first)
    # Householder's reflection takes the first axis there, and the others to what is left.
    mirror = first.at[0].add(jnp.where(first[0] < 0, -1.0, 1.0))
    rest = (np.eye(len(first)) - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]
    effects = sizes[:, None] * root @ rest
    return jnp.hstack([first[:, None], rest @ jnp.linalg.eigh(effects.T @ effects)[1][:, ::-1]])


def _level(terms: Float[Array, "assets points"], slopes: Array, strike: Array) -> Array:
    """The `z` at which `sum(terms exp(slopes z))` is the strike, or the end of its range."""

    def excess(z: Array, terms: Array, slopes: Array, strike: Array) -> tuple[Array, Array]:
        parts = terms * jnp.exp(slopes * z[None])
        return parts.sum(axis=0) - strike, jnp.sum(parts * slopes, axis=0)

    def newton(z: Array, *inputs: Array) -> Array:
        value, slope = excess(z, *inputs)
        return z - value / jnp.where(slope > 1e-100, slope, 1e-100)

    fixed = lax.stop_gradient((terms, slopes, strike))
    reach = _REACH + jnp.abs(fixed[1]).max()

    def bisect(step: Array, z: Array) -> Array:
        return z - jnp.sign(excess(z, *fixed)[0]) * reach * 0.5 ** (step + 1)

    middle = lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros(terms.shape[1]))
    ends = middle - reach * 0.5**_BISECTIONS, middle + reach * 0.5**_BISECTIONS
    z = lax.fori_loop(0, _NEWTON_STEPS, lambda _, z: jnp.clip(newton(z, *fixed), *ends), middle)
    # The price is stationary in the level, so one more step gives its second derivatives too.
    inside = (jnp.abs(z) < 0.99 * reach) & (excess(z, *fixed)[1] > 1e-100)
    value, slope = excess(z, terms, slopes, strike)
    change = (value - lax.stop_gradient(value)) / jnp.where(inside, lax.stop_gradient(slope), 1.0)
    return jnp.where(inside, z - change, z)
