"""Several assets' returns, as a move that they all share and an independent rest."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffprice.engines.montecarlo.law import Law
from diffprice.engines.montecarlo.paths import running_sum
from diffprice.engines.montecarlo.returns import Held, Period, Returns, Table

_ByDate = Float[Array, "dates paths"]


class Rest(NamedTuple):
    """A path without the shared move."""

    logs: Table
    deviation: _ByDate
    """Of that move, in each period."""
    today: Float[Array, "1 assets paths"]
    """0, with the derivatives of the log spots."""


class Relative(NamedTuple):
    """The law of the rest. A held path keeps the assets' ratios to each other."""

    start: Float[Array, " assets"]
    """The log spots, with no derivatives: those are in the first mean."""
    returns: Returns
    today: Float[Array, "1 assets paths"]

    @classmethod
    def of(cls, law: Law) -> "Relative":
        """For returns that are scale invariant."""
        assert isinstance(law.rows, Period)
        start, (mean, deviation, _) = lax.stop_gradient(law.start), law.rows
        today = jnp.broadcast_to((law.start - start)[None, :, None], mean[:1].shape)
        returns = Returns(mean + law.opens[:, None, None] * today, deviation, law.root)
        return cls(start, returns, today)

    def tables(self) -> tuple[Table, ...]:
        """Its parts that have a column for each path."""
        return self.returns.mean, self.returns.deviation, self.today

    def common(self, normals: Table) -> _ByDate:
        """The standard normals of the shared move."""
        return _over_assets(self._direction()[0] * normals)

    def draw(self, normals: Table) -> Rest:
        """For these normals."""
        logs = self.start[None, :, None] + running_sum(self.returns.draw(self._rest(normals)))
        return Rest(logs, self._direction()[1], self.today)

    def held(self, fixed: "Relative", normals: Table) -> Held:
        """How this law comes to the ratios that the fixed one draws."""
        whole = self.returns.held(fixed.returns, fixed._rest(normals))
        # The ratios' density is that of all the returns, over that of the shared move given them.
        exponent = 0.5 * self.common(whole.normals) ** 2 + jnp.log(self._direction()[1])
        exponent = exponent.sum(axis=0)
        ratio, rest = jnp.exp(exponent - lax.stop_gradient(exponent)), self._rest(whole.normals)
        return Held(rest, whole.ratio * ratio, self.draw(rest))

    def _direction(self) -> tuple[Table, _ByDate]:
        """The unit vector of normals that moves every asset alike, and by how much it does."""
        mean, deviation, root = self.returns
        direction = Returns(jnp.zeros(()), deviation, root).normals(jnp.ones_like(mean))
        size = lax.rsqrt(_over_assets(direction**2))
        return direction * size[:, None], size

    def _rest(self, normals: Table) -> Table:
        return normals - self._direction()[0] * self.common(normals)[:, None]


def _over_assets(table: Table) -> _ByDate:
    """A sum of rows vectorises, where a reduction does not."""
    return functools.reduce(jnp.add, jnp.unstack(table, axis=1))
