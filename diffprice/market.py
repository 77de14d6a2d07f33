"""Spot, discounting and dividends."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

from diffprice.fields import POSITIVE, REAL, Checked, Numbers, array_module, as_float64, field


class Curve(Checked):
    """Continuously compounded zero rates at increasing times, in years.

    Forward rates are flat between the times. Before the first and after the last, the zero rate is.
    """

    times: Numbers = field(POSITIVE)
    zero_rates: Numbers = field(REAL)

    def check(self) -> None:
        shapes = np.shape(self.times), np.shape(self.zero_rates)
        if shapes[0] != shapes[1] or len(shapes[0]) != 1 or shapes[0] == (0,):
            raise ValueError(
                "Curve.times and Curve.zero_rates must be flat arrays of one length, at least 1, "
                f"got shapes {shapes[0]} and {shapes[1]}."
            )
        super().check()
        if not isinstance(self.times, Tracer) and np.any(np.diff(np.asarray(self.times)) <= 0):
            raise ValueError(f"Curve.times must be strictly increasing, got {self.times}.")

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(super().is_valid()) & jnp.all(jnp.diff(self.times) > 0)

    def accrued(self, time: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The zero rate times the time."""
        xp = array_module(self, time)
        times, rates = xp.asarray(self.times), xp.asarray(self.zero_rates)
        knots, at_knots = xp.append(0.0, times), xp.append(0.0, times * rates)
        forward_rates = xp.append(xp.diff(at_knots) / xp.diff(knots), rates[-1])
        # A time on a knot takes the rate before it, which is the one it meets as time passes.
        piece = xp.searchsorted(times, time)
        return at_knots[piece] + forward_rates[piece] * (time - knots[piece])


if TYPE_CHECKING:

    class Rate:
        """To a type checker, a field that is given numbers or a curve."""

        def __get__(self, instance: object, owner: type) -> Array | Curve: ...
        def __set__(self, instance: object, value: Any) -> None: ...

else:
    Rate = Numbers | Curve


class Market(Checked):
    """The spot price, and the interest rate and dividend yield as numbers or `Curve`s."""

    nested: ClassVar[dict[str, Any]] = {"rate": Curve, "dividend": Curve}

    spot: Numbers = field(POSITIVE)
    rate: Rate = field(REAL, default=0.0)
    dividend: Rate = field(REAL, default=0.0)

    def discount(self, maturity: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Today's value of 1 paid at `maturity`."""
        accrued = _accrued(self.rate, maturity)
        return array_module(accrued).exp(-accrued)

    def forward(self, maturity: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The forward price for delivery at `maturity`."""
        parts = self.spot, _accrued(self.rate, maturity), _accrued(self.dividend, maturity)
        xp = array_module(parts)
        spot, interest, dividends = xp.broadcast_arrays(*parts)
        return spot * xp.exp(interest - dividends)

    def shifted(self, *, spot: ArrayLike = 0.0, rate: ArrayLike = 0.0) -> "Market":
        """This market with the spot, and every zero rate, moved by an amount."""

        def moving(market: Market) -> tuple[Array, Array]:
            rates = market.rate
            return market.spot, rates.zero_rates if isinstance(rates, Curve) else rates

        old_spot, old_rate = moving(self)
        return eqx.tree_at(moving, self, (old_spot + spot, old_rate + rate))


def _accrued(rate: Array | Curve, maturity: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    time = as_float64(maturity, "maturity")
    if isinstance(rate, Curve):
        return rate.accrued(time)
    rate, time = array_module(rate, time).broadcast_arrays(rate, time)
    return rate * time
