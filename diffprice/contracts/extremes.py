"""Options on whether, or how far, the underlying gets somewhere, and on early exercise."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffprice.contracts.paths import Scheduled
from diffprice.contracts.vanilla import European
from diffprice.fields import FLAG, NON_NEGATIVE, POSITIVE, Numbers, array_module, field


class Barrier(Scheduled):
    """A European option that dies on touching `lower` or `upper`, or with `knock_in` is born then.

    It is watched on `dates`, or all the time. Today's spot counts only in the second case.
    """

    nested: ClassVar[dict[str, Any]] = Scheduled.nested | dict.fromkeys(
        ("lower", "upper"), type(None)
    )

    strike: Numbers = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    lower: Any = field(POSITIVE, default=None)
    upper: Any = field(POSITIVE, default=None)
    dates: Any = field(POSITIVE, default=None, ndim=1)
    call: Numbers = field(FLAG, default=True)
    knock_in: Numbers = field(FLAG, default=False)

    def constraints(self) -> dict[str, Any]:
        own: dict[str, Any] = {"a lower or an upper level": not (self.lower is self.upper is None)}
        if self.lower is not None and self.upper is not None:
            lower, upper = array_module(self).broadcast_arrays(self.lower, self.upper)
            own["lower < upper"] = lower < upper
        return own | super().constraints()

    def vanilla(self) -> European:
        """The option without its barriers."""
        return European(self.strike, self.maturity, self.call)


class Lookback(Scheduled):
    """A call on the highest price, or a put on the lowest. Today's spot is among the prices.

    With a `strike` of `None`, a call pays the last price less the lowest, and a put the highest
    less the last.
    """

    nested: ClassVar[dict[str, Any]] = Scheduled.nested | {"strike": type(None)}

    strike: Any = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    dates: Any = field(POSITIVE, default=None, ndim=1)
    call: Numbers = field(FLAG, default=True)


class Bermudan(Scheduled):
    """A call or put that can be exercised on any of `dates`, and at maturity."""

    strike: Numbers = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    dates: Any = field(POSITIVE, ndim=1)
    call: Numbers = field(FLAG, default=True)

    def constraints(self) -> dict[str, Any]:
        return {"dates": self.dates is not None} | super().constraints()

    def exercise_value(self, underlying: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """For one option. It is negative out of the money."""
        return jnp.where(self.call > 0.5, 1, -1) * (underlying - self.strike)
