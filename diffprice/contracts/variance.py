"""Options on realised variance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffprice.contracts.capabilities import Legs, VariancePayoff
from diffprice.contracts.vanilla import European
from diffprice.fields import FLAG, NON_NEGATIVE, POSITIVE, Numbers, field


class VarianceOption(VariancePayoff):
    """`VarianceOption(strike, maturity, call=True)`, struck in variance: 0.04 for a vol of 20%.

    The variance is the log price's quadratic variation, jumps included, over the maturity.
    """

    strike: Numbers = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    call: Numbers = field(FLAG, default=True)

    def payoff(self, variance: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._vanilla().payoff(variance)

    def legs(self) -> Legs:
        return self._vanilla().legs()

    def typical_variance(self) -> Float[Array, "..."]:
        return jnp.asarray(self.strike)

    def _vanilla(self) -> European:
        return European(self.strike, self.maturity, self.call)
