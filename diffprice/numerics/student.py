"""Student's law, differentiable in its degrees of freedom."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, logsumexp, ndtri
from jaxtyping import Array, Float

_Real = Float[Array, "*shape"]
_Scalar = Float[Array, ""]

# A double-exponential rule on (0, 1), since the integrand is singular at one end and peaks at the
# other.
_ANGLES = np.arange(-36, 31) / 9
_SHARES = 1 / (1 + np.exp(-np.pi * np.sinh(_ANGLES)))
_LOG_WEIGHTS = np.log(
    np.pi / 9 * np.cosh(_ANGLES) * _SHARES / (1 + np.exp(np.pi * np.sinh(_ANGLES)))
)


def log_density(square: _Real, degrees: _Scalar, dimension: int = 1) -> _Real:
    """Of a spherical vector with that squared length."""
    constant = gammaln((degrees + dimension) / 2) - gammaln(degrees / 2)
    constant -= 0.5 * dimension * jnp.log(np.pi * degrees)
    return constant - 0.5 * (degrees + dimension) * jnp.log1p(square / degrees)


def _log_tail(x: _Real, degrees: _Scalar) -> _Real:
    """`log P(T > x)` for `x >= 0`, as an integral over the angle whose cotangent is `T` scaled."""
    angle, axes = jnp.arctan2(jnp.sqrt(degrees), x), tuple(range(x.ndim))
    sines = jnp.sin(angle[..., None] * np.expand_dims(_SHARES, axes))
    terms = (degrees - 1) * jnp.log(sines) + np.expand_dims(_LOG_WEIGHTS, axes)
    return (
        logsumexp(terms, axis=-1)
        + jnp.log(angle * jnp.sqrt(degrees))
        + log_density(jnp.zeros(()), degrees)
    )


def cdf(x: _Real, degrees: _Scalar) -> _Real:
    """`P(T < x)`."""
    tail = jnp.exp(_log_tail(jnp.where(x < 0, -x, x), degrees))
    return jnp.where(x < 0, tail, 1 - tail)


def quantile(p: _Real, degrees: _Scalar) -> _Real:
    """The inverse, by Newton's steps on the tail's log, which is nearly straight in `asinh`."""
    target = jnp.log(jnp.where(p < 0.5, p, 1 - p))

    def newton(y: Array, target: Array, degrees: Array) -> Array:
        tail = _log_tail(jnp.sinh(y), degrees)
        slope = jnp.exp(log_density(jnp.sinh(y) ** 2, degrees) - tail) * jnp.cosh(y)
        return y + (tail - target) / slope

    fixed = lax.stop_gradient((target, degrees))
    start = jnp.arcsinh(-ndtri(jnp.exp(fixed[0])))
    y = lax.fori_loop(0, 5, lambda _, y: newton(y, *fixed), start)
    y = lax.fori_loop(0, 2, lambda _, y: newton(y, target, degrees), jax.lax.stop_gradient(y))
    return jnp.where(p < 0.5, -1, 1) * jnp.sinh(y)
