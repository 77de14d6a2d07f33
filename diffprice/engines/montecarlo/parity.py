"""Put-call parity for any contract: a payoff as forwards, whose mean is known, and the rest.

The rest is often bounded, so it has a variance however heavy the underlying's tail is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffprice.contracts.capabilities import TerminalPayoff
from diffprice.engines.montecarlo.returns import Table, Values
from diffprice.numerics.fusion import stored

_Path = Float[Array, "dates assets"]

Growth = Float[Array, "2 2"]
"""The `Powers` of the whole payoff, and of the rest."""

# A payoff's power is read between prices that are these multiples of the usual ones.
_NEAR, _FAR = 1e3, 1e5
# Its slopes are read well beyond, so that a curved payoff does not pass for its own tangent.
_FARTHEST = 1e9
# A square root has a variance, as the price has a mean. Powers of a logarithm read lower still.
_HARMLESS_POWER, _HIGHEST_POWER = 0.55, 50.0
_BUMP, _ROUNDING = 1e-3, 1e-8
PROBES = 512
"""The paths on which a payoff's growth is read."""


class Split(NamedTuple):
    """An undiscounted value on each path, the forwards' part in it, and that part's exact mean."""

    whole: Values
    forwards: Values
    mean: ArrayLike

    @classmethod
    def without_forwards(cls, whole: Values) -> "Split":
        """Of a payoff that has no such part."""
        return cls(whole, jnp.zeros_like(whole), 0.0)

    def both(self) -> Float[Array, "2 paths"]:
        """The whole, and the rest."""
        whole = stored(self.whole)
        return jnp.stack([whole, whole - self.forwards])


def far_coefficients(option: TerminalPayoff) -> Float[Array, " powers"]:
    """For large `S`: the factor of the highest power in each leg, summed by power, from 0 on."""
    legs = option.legs()
    factors = jnp.zeros(max(*legs.tilts, 1) + legs.power + 1)
    above = jnp.where(legs.above[:, None], legs.weight, 0.0).sum(axis=0)
    factors = factors.at[np.add(legs.tilts, legs.power)].add(above)
    if legs.everywhere is None:
        return factors
    return factors.at[np.array(legs.tilts)].add(legs.everywhere)


def growth_of(whole: ArrayLike, rest: ArrayLike) -> Growth:
    """Of a payoff that is bounded for low prices."""
    return jnp.array([[whole, 0.0], [rest, 0.0]], float)


def probe(payoff: Callable[[_Path], Array], forwards: _Path, prices: Table) -> tuple[_Path, Growth]:
    """For any function of a path: how much of each forward it holds, and its growth.

    It holds none unless it grows in proportion to high prices. `prices` are ordinary paths.
    """
    slopes = _far_slopes(payoff, forwards)
    whole, rest = powers(jax.vmap(payoff, -1), slopes, prices)
    linear = whole[0] == 1
    rest = jnp.stack([jnp.where(linear, rest[0], whole[0]), whole[1]])
    return jnp.where(linear, slopes, 0.0), jnp.stack([whole, rest])


def _far_slopes(payoff: Callable[[_Path], Array], forwards: _Path) -> _Path:
    """A function's slope to each price, where they are all very high.

    Any slopes give an unbiased price, so differences will do, and those need nothing of the payoff.
    """
    far, places = _FARTHEST * forwards, np.arange(forwards.size).reshape(forwards.shape)
    paid = lax.map(lambda i: payoff(far * (1 + _BUMP * (places == i))), jnp.arange(-1, far.size))
    slopes = (paid[1:] - paid[0]).reshape(far.shape) / (_BUMP * far)
    return jnp.where(jnp.isfinite(slopes).all(), slopes, 0.0)


def powers(payoff: Callable[[Table], Values], slopes: _Path, prices: Table) -> Growth:
    """Of any function, from its largest size on paths that are given a huge rise or fall.

    The paths take turns: the jump comes before the first date or a later one, and in all assets
    or in one.
    """
    dates, assets, count = prices.shape
    turn = np.arange(count)
    first = np.where(turn % 2, turn * dates // count, 0)
    chosen = (turn // 2 % 2 == 0) | (turn // 4 % assets == np.arange(assets)[:, None])
    jumped = (np.arange(dates)[:, None, None] >= first) & chosen[None]

    def sizes(factor: Array) -> Float[Array, "2"]:
        paths = jnp.where(jumped, factor * prices, prices)
        paid = payoff(paths)
        both = jnp.abs(jnp.stack([paid, paid - jnp.tensordot(slopes, paths, 2)]))
        return jnp.clip(jnp.where(jnp.isnan(both), 0.0, both).max(axis=-1), 1e-100, 1e100)

    found = lax.map(sizes, jnp.array([_NEAR, 1 / _NEAR, _FAR, 1 / _FAR]))
    near, far = found[:2].T, found[2:].T
    read = jnp.where(far < 1e100, jnp.log(far / near) / np.log(_FAR / _NEAR), _HIGHEST_POWER)
    # The strike and the like blur a whole power a little.
    read = jnp.minimum(jnp.round(read, 1), _HIGHEST_POWER)
    return jnp.where((read > _HARMLESS_POWER) & (far > _ROUNDING * far[:1]), read, 0.0)
