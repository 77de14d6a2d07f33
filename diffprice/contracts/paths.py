"""Contracts on the underlying's values at several dates."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffprice.contracts.asset_count import (
    ONE_ASSET_ADVICE,
    SHAPE_ERRORS,
    combines_assets,
    count_mismatch,
    takes_several_assets,
)
from diffprice.contracts.base import Monitored, PathFunction, side_of
from diffprice.contracts.induction import Inductive
from diffprice.fields import (
    FLAG,
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Numbers,
    array_module,
    check_count,
    field,
)

_Path = Float[Array, " dates"]


class Evenly(Checked):
    """A count of equally spaced dates, the last at maturity."""

    count: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return str(self.count)


class _Begun(Evenly):
    """Dates that were equally spaced some time ago."""

    elapsed: ArrayLike


class Scheduled(Monitored):
    """Has `dates`: `None` for continuous monitoring, a count, or times along the last axis."""

    nested: ClassVar[dict[str, Any]] = {"dates": (Evenly, type(None))}
    dates: eqx.AbstractVar[Any]

    def __post_init__(self) -> None:
        if isinstance(self.dates, int | float | np.number):
            check_count(self.dates, f"{type(self).__name__}.dates, as a count,", 1, 10**6)
            object.__setattr__(self, "dates", Evenly(int(self.dates)))
        super().__post_init__()

    def constraints(self) -> dict[str, Any]:
        if self.dates is None or isinstance(self.dates, Evenly):
            return {}
        if not self.date_count():
            return {"at least one date": False}
        xp = array_module(self.dates, self.maturity)
        last, maturity = xp.broadcast_arrays(self.dates[..., -1], self.maturity)
        return {
            "increasing dates": xp.all(xp.diff(self.dates) > 0, axis=-1),
            # Dates that were summed or spaced out can miss the maturity by a rounding.
            "no date after the maturity": last <= maturity * (1 + 1e-12),
        }

    def date_count(self) -> int | None:
        if self.dates is None or isinstance(self.dates, Evenly):
            return self.dates and self.dates.count
        return np.shape(self.dates)[-1]

    def times(self) -> Float[Array, "*options dates"]:
        if not isinstance(self.dates, Evenly):
            return jnp.asarray(self.dates)
        shares = np.arange(1, self.dates.count + 1) / self.dates.count
        elapsed = self.dates.elapsed if isinstance(self.dates, _Begun) else 0.0
        return jnp.tensordot(self.maturity + elapsed, shares, 0) - elapsed

    def aged(self, time: ArrayLike) -> Self:
        older = super().aged(time)
        if self.dates is None:
            return older
        even = type(self.dates) is Evenly
        dates = _Begun(self.dates.count, time) if even else self.times() - time
        return eqx.tree_at(lambda contract: contract.dates, older, dates)


class Decided(Scheduled, Inductive):
    """Something is observed or decided on each of its `dates`."""

    def decision_times(self) -> Float[Array, " dates"]:
        return jnp.zeros(0) if self.dates is None else self.times()


class Asian(Scheduled, PathFunction):
    """`Asian(strike, maturity, dates=None, call=True, geometric=False)`, on an average.

    With several assets it is a basket, whose `weights` are equal by default.
    """

    nested: ClassVar[dict[str, Any]] = Scheduled.nested | {"weights": type(None)}

    strike: Numbers = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    dates: Any = field(POSITIVE, default=None, ndim=1)
    call: Numbers = field(FLAG, default=True)
    geometric: Numbers = field(FLAG, default=False)
    weights: Any = field(NON_NEGATIVE, default=None, kw_only=True, ndim=1)

    def basket(self, assets: int) -> Float[Array, " assets"]:
        """Each asset's weight."""
        if self.weights is not None and len(self.weights) != assets:
            raise count_mismatch(self, len(self.weights), "weights", assets)
        return jnp.full(assets, 1 / assets) if self.weights is None else jnp.asarray(self.weights)

    def path_payoff(self, path: _Path) -> Float[Array, ""]:
        (weight,), geometric = self.basket(1), self.geometric > 0.5
        average = jnp.where(geometric, jnp.exp(weight * jnp.log(path).mean()), weight * path.mean())
        return jnp.maximum(side_of(self.call) * (average - self.strike), 0.0)

    def scales(self, forwards: _Path) -> tuple[Array, Array]:
        degree = jnp.where(self.geometric > 0.5, self.basket(1)[0], 1.0)
        return self.strike, self.strike ** (1 / degree)


class PathPayoff(Scheduled, PathFunction):
    """`PathPayoff(payoff, maturity, dates)` pays `payoff(path)`, a JAX function of one path.

    A path has a price for each date, or with several assets a row of them. Each new
    function is compiled anew, so define it once.
    """

    payoff: Callable[[_Path], ArrayLike] = eqx.field(static=True)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    dates: Any = field(POSITIVE, ndim=1)

    def constraints(self) -> dict[str, Any]:
        own = {"a function as its payoff": callable(self.payoff), "dates": self.dates is not None}
        return own | super().constraints()

    def path_payoff(self, path: _Path) -> Float[Array, ""]:
        try:
            value = jnp.asarray(self.payoff(path), float)
        except SHAPE_ERRORS as error:
            if path.ndim > 1 or not takes_several_assets(self.payoff, len(path)):
                raise
            raise ValueError(
                "PathPayoff.payoff is written for several assets, but a path has only a price for "
                f"each date, in shape {path.shape}. {ONE_ASSET_ADVICE}"
            ) from error
        if value.size != 1:
            raise ValueError(
                f"PathPayoff.payoff must return one number for a path of shape {path.shape}, "
                f"got shape {value.shape}."
            )
        return value.reshape(())

    def warn_of_assets(self, spots: int) -> None:
        """For a one-asset model with this many spots, which the payoff may take for assets."""
        if spots > 1 and combines_assets(self.payoff, self.date_count(), spots):
            warnings.warn(
                f"PathPayoff.payoff combines a row of assets, but each of the {spots} spots is "
                f"priced alone. {ONE_ASSET_ADVICE}",
                stacklevel=4,
            )

    def size(self, spot: Float[Array, "..."]) -> Float[Array, "..."]:
        """Its units are not known."""
        return jnp.zeros(())
