"""The verb `dupire`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.contracts.vanilla import European
from diffprice.guards import require
from diffprice.market import Market
from diffprice.models.base import CharacteristicModel
from diffprice.models.local import LocalVol
from diffprice.numerics.nodes import read_at
from diffprice.pricing import Problem, pose, solve

_Scalar = Float[Array, ""]

_TIMES = np.geomspace(1e-4, 50, 64)
# The log of the level over the forward is a width times the hyperbolic sine of these.
_ANGLES = np.linspace(-7, 7, 201)
_FURTHEST = 10.0
# A price must be this many times its error, and this share of the forward, to give a volatility.
_CLEAR, _SMALLEST = 1e3, 1e-10


def dupire(model: CharacteristicModel, market: Market) -> LocalVol:
    """The local volatility that gives the same European prices as a model, in this market.

    It is Dupire's formula, with derivatives by autodiff, on a table from an hour to 50 years. Where
    the model's prices are too small to resolve, the last volatility holds. The result stays a fixed
    function of level and time when it is priced in another market.
    """
    require(model, CharacteristicModel, "model", "Heston(...)")
    require(market, Market, "market", "Market(spot, rate, dividend)")
    if any(model.field_shapes().values()) or any(market.field_shapes().values()) or market.cash:
        raise ValueError("`dupire` takes one model, and one market with no cash dividends.")
    k = np.clip(_width(_TIMES)[:, None] * np.sinh(_ANGLES), -_FURTHEST, _FURTHEST)
    options = European(np.exp(k), _TIMES[:, None], k > 0)
    return LocalVol(_Table(_log_vols(pose(options, model, Market(1.0), None)), market))


class _Table(eqx.Module):
    """Bicubic in the logarithms of the volatility and the time."""

    log_vols: Float[Array, "times angles"]
    market: Market

    def __call__(self, spot: _Scalar, time: _Scalar) -> _Scalar:
        within = jnp.clip(time, _TIMES[0], _TIMES[-1])
        row = read_at(jnp.log(_TIMES), self.log_vols.T, jnp.log(within)[None])[:, 0]
        angle = jnp.arcsinh(jnp.log(spot / self.market.forward(time)) / _width(within))
        return jnp.exp(
            read_at(jnp.asarray(_ANGLES), row, jnp.clip(angle, *_ANGLES[[0, -1]])[None])[0]
        )


def _width(time: Any) -> Any:
    """A smile turns within a fraction of a deviation, and no more slowly at long maturities."""
    return 0.05 * (time / (1 + time)) ** 0.5


@jax.jit
def _log_vols(problem: Problem) -> Float[Array, "times angles"]:
    option = problem.contract
    assert isinstance(option, European)

    def moved(stretch: _Scalar, time: _Scalar) -> Array:
        terms = option.strike * stretch, option.maturity + time
        contract = eqx.tree_at(lambda x: (x.strike, x.maturity), option, terms)
        return solve(problem._replace(contract=contract)).value

    curvature, slope = jax.jacfwd(jax.jacfwd(moved))(1.0, 0.0), jax.jacfwd(moved, 1)(1.0, 0.0)
    prices = solve(lax.stop_gradient(problem))
    clear = prices.ok & (prices.value > _CLEAR * prices.error + _SMALLEST * option.strike**0.5)
    clear &= (slope > 0) & (curvature > 0)

    # Outwards from the money, as far as every price is clear.
    middle = len(_ANGLES) // 2
    sides = clear[:, middle::-1], clear[:, middle:]
    left, right = (jnp.cumprod(side, axis=1).sum(axis=1, keepdims=True) - 1 for side in sides)
    places = jnp.clip(jnp.arange(len(_ANGLES))[None], middle - left, middle + right)
    slope, curvature = (jnp.take_along_axis(x, places, axis=1) for x in (slope, curvature))
    return jnp.where(right >= 0, 0.5 * jnp.log(2 * slope / curvature), jnp.nan)
