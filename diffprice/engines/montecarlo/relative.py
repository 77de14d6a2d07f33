"""Several assets' returns, as a move that they all share and an independent rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffprice.engines.montecarlo.law import Law
from diffprice.engines.montecarlo.paths import running_sum
from diffprice.engines.montecarlo.returns import Held, Returns, Table

_ByDate = Float[Array, "dates paths"]


class Relative(NamedTuple):
    """The law of the rest. A held path keeps the assets' ratios to each other."""

    start: Float[Array, " assets"]
    """The log spots, with no derivatives: those are in the first mean."""
    returns: Returns

    @classmethod
    def of(cls, law: Law) -> "Relative":
        """For returns that are scale invariant."""
        start = lax.stop_gradient(law.start)
        mean = law.rows[0] + law.opens[:, None, None] * (law.start - start)[None, :, None]
        return cls(start, Returns(mean, law.rows[1], law.root))

    def common(self, normals: Table) -> _ByDate:
        """The standard normals of the shared move."""
        return jnp.sum(self._direction()[0] * normals, axis=1)

    def draw(self, normals: Table) -> tuple[Table, _ByDate]:
        """The log prices without the shared move, and its deviation in each period."""
        logs = self.start[None, :, None] + running_sum(self.returns.draw(self._rest(normals)))
        return logs, self._direction()[1]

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
        size = lax.rsqrt(jnp.sum(direction**2, axis=1))
        return direction * size[:, None], size

    def _rest(self, normals: Table) -> Table:
        return normals - self._direction()[0] * self.common(normals)[:, None]
