"""Johnson's (1987) formula for an option on the best or the worst asset.

It is a sum of normal probabilities: for each asset, that it is the extreme and in the money with
itself as the numeraire, and for the strike, that no asset passes it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffprice.contracts.base import side_of
from diffprice.contracts.baskets import Rainbow
from diffprice.engines.cubature.rules import Nodes, Weights
from diffprice.numerics.mills import upper_tail
from diffprice.numerics.orthant import orthant_given

_Vector = Float[Array, " assets"]


def expected_payoff(
    option: Rainbow,
    forwards: _Vector,
    deviations: _Vector,
    root: Array,
    nodes: Nodes,
    weights: Weights,
) -> Array:
    """By a rule over all variables but the last of each probability."""
    count, best, side = len(forwards), side_of(option.best), side_of(option.call)
    loadings, identity = deviations[:, None] * root, jnp.eye(count)
    covariance, uniform = loadings @ loadings.T, jnp.minimum(upper_tail(nodes), 1 - 1e-15)
    means = (
        jnp.log(forwards / jnp.maximum(option.strike, 1e-30 * forwards[0])) - 0.5 * deviations**2
    )

    def all_positive(rows: Array, means: Array) -> Array:
        """The chance that each of these sums of `log(S / strike)` is."""
        own = rows @ covariance @ rows.T
        lower = jnp.linalg.cholesky(own + 1e-13 * jnp.diag(jnp.diag(own) + 1e-13 * deviations**2))
        levels = jnp.broadcast_to(-(rows @ means)[:, None], (count, len(weights)))
        return orthant_given(levels, lower, uniform) @ weights

    def chosen(asset: Array) -> Array:
        rows = best * (identity[asset][None] - identity[(asset + np.arange(count)) % count])
        return all_positive(rows.at[0].set(side * identity[asset]), means + covariance[asset])

    none_passes = all_positive(-best * identity, means)
    exercised = jnp.where(best == side, 1 - none_passes, none_passes)
    return side * (forwards @ jax.lax.map(chosen, jnp.arange(count)) - option.strike * exercised)
