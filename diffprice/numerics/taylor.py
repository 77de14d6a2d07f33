"""High derivatives of a moment generating function, by Cauchy's integral."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Complex, Float, Int

_RADII = 1e4 * 0.93 ** np.arange(200)
# Circles stay two radii inside the strip, so that aliasing is below 0.865**256, or 1e-16.
_MARGIN = 2
_ANGLES = np.pi * (np.arange(128) + 0.5) / 128


def derivatives_at_zero(
    function: Callable[[Complex[Array, " points"]], Complex[Array, " points"]],
    orders: Int[np.ndarray, " count"],
) -> Float[Array, " count"]:
    """For a function that is real and largest on the real axis, and NaN beyond its strip.

    Nested autodiff doubles in cost with each order. Here each order gets the circle on which it
    suffers least from rounding. With no strip around 0, the result is NaN.
    """
    ends = lax.stop_gradient(function(jnp.asarray(np.append(_RADII, -_RADII) + 0j)))
    size = jnp.log(jnp.abs(ends.real).reshape(2, -1).sum(axis=0) + 1e-300)
    inside = size[:-_MARGIN] < 600
    radii = _RADII[_MARGIN:]
    rounding = size[None, _MARGIN:] - np.outer(orders, np.log(radii))
    radius = jnp.asarray(radii)[jnp.argmin(jnp.where(inside[None], rounding, jnp.inf), axis=1)]

    # The lower half of each circle gives the conjugates.
    values = function((radius[:, None] * np.exp(1j * _ANGLES)[None]).ravel())
    waves = np.exp(-1j * np.outer(orders, _ANGLES))
    mean = (values.reshape(waves.shape) * waves).real.mean(axis=1)
    scale = jnp.exp(scipy.special.gammaln(orders + 1.0) - orders * jnp.log(radius))
    return mean * scale * jnp.where(inside.any(), 1.0, jnp.nan)
