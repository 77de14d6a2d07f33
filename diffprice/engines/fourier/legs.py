"""A payoff's legs as Fourier integrals and multiples of the underlying's moments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from diffprice.black.formula import log_moneyness
from diffprice.contracts.capabilities import Legs

_Options = Float[Array, "*options"]
_EachLeg = Float[Array, "tilts *options strikes"]

Integrate = Callable[[Array, Array, Array, Array], list[Array]]
"""From log strikes, which are wanted, a tolerance and a tilt: integrals, then their `Report`."""


class LegSum(NamedTuple):
    """An expected payoff: `integrals`, plus `residues[n]` times `E[exp(n X)]`."""

    integrals: _Options
    residues: list[_Options]
    error: _Options
    size: _Options
    """Of the integrals before they cancel, which sets the rounding."""
    certain: Bool[Array, "*options"]


def sum_legs(legs: Legs, forward: _Options, allowed: _Options, integrate: Integrate) -> LegSum:
    """Integrate each leg, so that an option's errors come to less than `allowed`."""
    shape = (*forward.shape, legs.strike.shape[-1])
    strike, above = jnp.broadcast_to(legs.strike, shape), jnp.broadcast_to(legs.above, shape)
    k = log_moneyness(strike, forward[..., None])

    # From here on, weights are for `exp(tilt X) (exp(X) - exp(k))**power`, integrated upwards.
    weight = jnp.moveaxis(jnp.broadcast_to(legs.weight, (*shape, len(legs.tilts))), -1, 0)
    weight *= jnp.stack([forward[..., None] ** (tilt + legs.power) for tilt in legs.tilts])
    weight *= jnp.where(above, 1, (-1) ** (legs.power + 1))[None]

    # Left out, so that one bad strike cannot spoil the contour of its whole expiry.
    wanted = jnp.isfinite(k) & jnp.any(weight != 0, axis=0)
    over_legs = (0, -1)
    share = allowed / jnp.abs(weight).sum(over_legs)
    tolerance = lax.stop_gradient(jnp.min(jnp.where(wanted.any(-1) & (share > 0), share, jnp.inf)))

    def one_tilt(tilt: Array) -> list[Array]:
        return integrate(k, wanted, tolerance, tilt)

    tilts = jnp.array(legs.tilts, float)
    found = lax.map(one_tilt, tilts) if len(tilts) > 1 else [x[None] for x in one_tilt(tilts[0])]
    integral, error, damping, certain = found
    return LegSum(
        integrals=jnp.sum(weight * integral, over_legs),
        residues=_residues(legs._replace(strike=strike, above=above), weight, damping, forward),
        error=jnp.sum(jnp.abs(weight) * error, over_legs),
        size=jnp.sum(jnp.abs(weight * integral), over_legs),
        certain=jnp.any(certain, over_legs),
    )


def _residues(legs: Legs, weight: _EachLeg, damping: _EachLeg, forward: _Options) -> list[Array]:
    """Each pole between a leg's own contour and the one that was used adds a moment.

    A leg above its strike has its own contour right of every pole, and one below has it left.
    """
    residues = [jnp.zeros(forward.shape)] * (max(legs.tilts) + legs.power + 1)
    ratio, side = legs.strike / forward[..., None], jnp.where(legs.above, 1, -1)
    for place, tilt in enumerate(legs.tilts):
        for n in range(legs.power + 1):
            term = side * weight[place] * math.comb(legs.power, n) * (-ratio) ** (legs.power - n)
            crossed = legs.above == (damping[place] < tilt + n)
            residues[tilt + n] += jnp.where(crossed, term, 0.0).sum(axis=-1)
        if legs.everywhere is not None:
            whole = jnp.broadcast_to(legs.everywhere[..., place], forward.shape)
            residues[tilt] += whole * forward**tilt
    return residues
