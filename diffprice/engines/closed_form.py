"""Closed forms under a lognormal law."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from diffprice.black.formula import log_moneyness, split_at_the_forward, time_value
from diffprice.contracts.base import Contract, TerminalPayoff
from diffprice.contracts.multi_asset import MultiDigital
from diffprice.contracts.vanilla import European
from diffprice.engines.base import Engine, Result, Status, within_bounds
from diffprice.engines.batching import each_option
from diffprice.market import Market
from diffprice.models.base import LognormalModel, Model, MultiAssetModel
from diffprice.numerics.orthant import orthant

_Real = Float[Array, "*options"]
_EPSILON = float(jnp.finfo(jnp.float64).eps)
# Below this deviation its powers underflow in the Greeks, and no time value is left.
_SMALLEST_DEVIATION = 1e-30
# For a digital on up to three assets, and on four: two rules, whose gap is the error.
_ORTHANT_NODES, _ORTHANT_TOLERANCE = ((121, 161), (41, 55)), 1e-6


class ClosedForm(Engine[TerminalPayoff, LognormalModel]):
    """The Black formula. Its error is rounding alone, far into the wings too.

    It also has a digital on up to four assets, by quadrature of the normal law.
    """

    @classmethod
    def serves(cls, contract: Contract, model: Model) -> bool:
        if isinstance(model, MultiAssetModel):
            return isinstance(contract, MultiDigital) and model.assets() <= 4
        terminal = isinstance(contract, TerminalPayoff) and contract.starts_at() is None
        return terminal and isinstance(model, LognormalModel)

    def evaluate(self, contract: Any, model: Any, market: Market, prepared: None) -> Result:
        if isinstance(model, MultiAssetModel):
            return each_option(lambda option: _all_above(option, model, market), contract)
        time = contract.maturity
        _, time, forward, discount, vol = jnp.broadcast_arrays(
            contract.legs().strike[..., 0],
            time,
            market.forward(time),
            market.discount(time),
            model.average_vol(time),
        )
        expected, rounding = lognormal_payoff(contract, forward, vol * vol * time)
        return Result(
            discount * expected, discount * rounding, jnp.full(time.shape, Status.OK.value)
        )

    def implied_vols(
        self, option: European, model: LognormalModel, market: Market, prepared: None
    ) -> Result:
        vol, _ = jnp.broadcast_arrays(model.average_vol(option.maturity), option.strike)
        return Result(vol, jnp.zeros(vol.shape), jnp.full(vol.shape, Status.OK.value))


def lognormal_payoff(
    contract: TerminalPayoff, forward: _Real, variance: _Real
) -> tuple[_Real, _Real]:
    """The expected payoff and its rounding. `forward` has the shape of the result."""
    legs, random = contract.legs(), variance > _SMALLEST_DEVIATION**2
    deviation = jnp.sqrt(jnp.where(random, variance, jnp.ones_like(forward)))
    expected = rounding = jnp.zeros(forward.shape)
    for place, tilt in enumerate(legs.tilts):
        # Paying S**tilt scales the law by that moment, and moves its forward.
        moment = forward**tilt * jnp.exp(0.5 * tilt * (tilt - 1) * deviation**2) if tilt else 1.0
        moved = forward * jnp.exp(tilt * deviation**2) if tilt else forward
        strike, above, weight, moved, spread = jnp.broadcast_arrays(
            legs.strike,
            legs.above,
            legs.weight[..., place],
            moved[..., None],
            deviation[..., None],
        )
        terms = weight * (_vanilla if legs.power else _digital)(strike, moved, spread, above)
        whole = (
            0.0
            if legs.everywhere is None
            else jnp.broadcast_to(legs.everywhere[..., place], forward.shape)
        )
        expected += moment * (terms.sum(axis=-1) + whole)

        # Rounding in the forward and the deviation is magnified in the wings.
        depth = jnp.abs(log_moneyness(strike, moved)) / spread
        gain = jnp.where(depth > 40, 1.0, 1 + (1 + depth) * (depth + 1 / spread))
        rounding += 4 * _EPSILON * moment * (jnp.sum(jnp.abs(terms) * gain, axis=-1) + abs(whole))

    bounded = within_bounds(expected, contract, forward)
    return jnp.where(random, bounded, contract.payoff(forward)), rounding


def _all_above(option: MultiDigital, model: MultiAssetModel, market: Market) -> Result:
    option.check_assets(model.assets())
    deviation = jnp.sqrt(model.average_vols() ** 2 * option.maturity + _SMALLEST_DEVIATION)
    levels = jnp.log(option.strike / market.forward(option.maturity)) / deviation + 0.5 * deviation
    rough, value = (
        market.discount(option.maturity) * orthant(levels, model.correlation_root(), nodes)
        for nodes in _ORTHANT_NODES[model.assets() > 3]
    )
    error = jnp.abs(value - rough) + _EPSILON
    good = error < _ORTHANT_TOLERANCE
    return Result(value, error, jnp.where(good, Status.OK.value, Status.TOLERANCE_NOT_MET.value))


def _vanilla(strike: _Real, forward: _Real, deviation: _Real, call: Array) -> _Real:
    intrinsic, ceiling, distance = split_at_the_forward(strike, forward, call)
    return intrinsic + ceiling * time_value(distance, deviation)


def _digital(strike: _Real, forward: _Real, deviation: _Real, call: Array) -> _Real:
    d_minus = -log_moneyness(strike, forward) / deviation - 0.5 * deviation
    return 0.5 * erfc(jnp.where(call, -d_minus, d_minus) * 0.5**0.5)
