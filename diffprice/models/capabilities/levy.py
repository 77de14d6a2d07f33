"""What all models with independent, stationary increments share."""

import abc
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffprice.models.base import Exponent, ForwardStartModel, Powers, StationaryModel, Time
from diffprice.models.capabilities.polynomial import Characteristics, Jumps, PolynomialModel
from diffprice.models.capabilities.stepping import Factors, Move, Scalar
from diffprice.numerics.taylor import derivatives_at_zero


class LevyModel(StationaryModel, ForwardStartModel, PolynomialModel):
    """A Levy process in the log price. Subclasses give its exponent with any drift they like."""

    @abc.abstractmethod
    def levy_exponent(self, z: Exponent) -> Exponent:
        """`log E[exp(z L)]` for the process `L` after one year."""

    def moment_range(self) -> tuple[Any, Any]:
        """The real `z` between which that is finite."""
        return -1e-300, 1 + 1e-15

    def constraints(self) -> dict[str, Any]:
        lowest, highest = self.moment_range()
        return {"tails light enough for a finite forward": (lowest <= 0) & (highest > 1)}

    def characteristic_exponent(self, u: Exponent, maturity: Time) -> Exponent:
        # The martingale correction: the one drift that makes E[exp(X)] equal to 1.
        drift = -self.levy_exponent(jnp.asarray(1 + 0j)).real
        return maturity * (self.levy_exponent(1j * u) + 1j * u * drift)

    def diffusion_variance(self) -> ArrayLike:
        """A year's variance from the Brownian part, if that is known apart from the jumps'."""
        return 0.0

    def characteristics(self, x: Any) -> Characteristics:
        variance = self.diffusion_variance()

        def exponent(z: Exponent) -> Exponent:
            whole = self.characteristic_exponent(-1j * z, jnp.ones(()))
            return jnp.where(self.has_moment(z.real, jnp.ones(())), whole, jnp.nan)

        def levy_measure_moments(powers: np.ndarray) -> Array:
            """The cumulants. The first takes in the drift, as small jumps may not sum."""
            return derivatives_at_zero(exponent, powers) - (powers == 2) * variance

        return Characteristics([0], [[variance]], [Jumps(1.0, [1], levy_measure_moments)])

    def noises(self) -> tuple[int, int] | None:
        return None

    def spot_variance(self, factors: Factors) -> Any:
        return self.diffusion_variance()

    def fair(self, mean: Array, variance: Array, ratio: Array, length: Scalar) -> Move:
        """From a draw of the process that `levy_exponent` describes."""
        drift = -self.levy_exponent(jnp.asarray(1 + 0j)).real * length
        return Move(mean + drift, variance, length * self.diffusion_variance(), ratio)

    def has_moment(self, power: Powers, maturity: Time) -> Array:
        lowest, highest = self.moment_range()
        return (power > lowest) & (power < highest)

    def forward_exponent(self, u: Exponent, start: Float[Array, ""], maturity: Time) -> Exponent:
        return self.characteristic_exponent(u, maturity - start)

    def has_forward_moment(self, power: Powers, start: Float[Array, ""], maturity: Time) -> Array:
        return self.has_moment(power, maturity - start)

    def with_vol_shift(self, shift: ArrayLike) -> Self | None:
        """Without a `vol`, scale the activity so that a year's deviation moves by `shift`."""
        name = next((name for name, p in self.parameters().items() if p.role == "activity"), None)
        if name is None:
            return super().with_vol_shift(shift)
        zero = jnp.zeros(jnp.broadcast_shapes(*self.field_shapes().values()), complex)

        def slope(z: Array) -> Array:
            return jax.jvp(self.levy_exponent, (z,), (zero + 1,))[1]

        vol = jnp.sqrt(jax.jvp(slope, (zero,), (zero + 1,))[1].real)
        return eqx.tree_at(
            lambda model: getattr(model, name), self, getattr(self, name) * (1 + shift / vol) ** 2
        )


ALL_MOMENTS = (-math.inf, math.inf)
