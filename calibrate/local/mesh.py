"""The knots and time steps of a local volatility, and the measure of its roughness.

Between two expiries the local variance is a cubic B-spline in `arcsinh(x / (level sqrt(T)))`, where
`x` is the log of the spot over the forward and `T` the later expiry. So knots crowd at the money,
and widen with the maturity as a smile does. The fit's numbers are the logs of its coefficients.

All that is taken from the quotes is rounded. A small move in a quote then changes none of it, and
the derivatives of the fit, which hold it still, are those of fitting again.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from calibrate.local.targets import Order, Targets
from diffprice.models.capabilities.tabulated import node_logs
from diffprice.numerics.nodes import b_spline_weights

Coefficients = Float[Any, "expiries knots"]

# By the furthest quote's distance in deviations: a table's cells, and a step's share of its time.
# A price falls by a factor of about `exp(z**2 / 20)` across one of 256 cells.
_RESOLUTIONS = ((4.5, 256, 0.15), (6.0, 512, 0.1), (9.0, 1024, 0.08), (math.inf, 2048, 0.05))
FURTHEST = 12.0
"""In deviations. A quote beyond is worth less than 1e-33 of the forward, and is left out."""

# In years: the table's last time, and the latest that its cells and first steps are laid for.
_HORIZON, _WEEK, _TWO_DAYS = 50.0, 7 / 365, 2 / 365
# After the last expiry, steps are this many times longer.
_BEYOND = 2.0
# Rows come in multiples of this, so that most surfaces share compiled programs.
_ROWS = 32
# Knots reach at least this far beyond the quotes, so that the tails are free.
_MARGIN = 0.25
# Roughness: the weights of the curvature and the slope in the strike, of a change from one expiry
# to the next, and of a volatility outside its range. They are for 150 quotes an expiry.
_CURVATURE, _SLOPE, _CHANGE, _OUTSIDE, _USUAL_QUOTES = 0.5, 0.5, 8.0, 30.0, 150
# That range, as multiples of the lowest and the highest quote.
_RANGE = np.array([0.4, 2.0])


def distances(targets: Targets, order: Order) -> Float[np.ndarray, " quotes"]:
    """Of each strike from the forward, in its own deviations."""
    return abs(targets.logs) / (targets.middle * np.sqrt(order.times[order.expiry]))


class Mesh(NamedTuple):
    """All that defines a fit's local volatility and its roughness, but for the coefficients."""

    expiries: Float[np.ndarray, " expiries"]
    ends: Float[np.ndarray, " rows"]
    """Of the time steps, among which are the expiries."""
    cells: int
    core: float
    level: float
    knots: Float[np.ndarray, " knots"]
    vol_range: Float[np.ndarray, " 2"]
    smoothing: float

    @classmethod
    def of(cls, targets: Targets, order: Order, knots: int, smoothing: float) -> "Mesh":
        """For these quotes. Many knots get enough cells to resolve them."""
        times, distance = order.times, distances(targets, order)
        within = (distance <= FURTHEST) | (distance == distance.min())
        _, cells, spacing = next(x for x in _RESOLUTIONS if distance[within].max() <= x[0])
        level = float(_rounded(np.median(targets.middle[distance <= max(distance.min(), 1.0)])))
        places = np.arcsinh(targets.logs / (level * np.sqrt(times[order.expiry])))[within]
        first, last = np.floor(places.min() / _MARGIN) - 1, np.ceil(places.max() / _MARGIN) + 1
        return cls(
            times,
            _steps(times, spacing),
            max(cells, 256 if knots <= 32 else 512),
            max(0.7 * level * math.sqrt(min(times[0], _WEEK)), 0.002),
            level,
            _MARGIN * np.linspace(first, last, knots),
            _RANGE * _rounded(np.array([targets.middle.min(), targets.middle.max()])),
            smoothing * float(np.median(np.bincount(order.expiry))) / _USUAL_QUOTES,
        )

    def nodes(self) -> Float[np.ndarray, " nodes"]:
        """The table's, as logs of levels over the forward."""
        return node_logs(self.core, self.cells)

    def widths(self) -> Float[np.ndarray, " expiries"]:
        """The unit of those logs in each expiry's knots."""
        return self.level * np.sqrt(self.expiries)

    def row_expiries(self) -> Int[np.ndarray, " rows"]:
        """The expiry whose local volatility each step has."""
        return np.minimum(np.searchsorted(self.expiries, self.ends), len(self.expiries) - 1)

    def basis(self) -> Float[np.ndarray, "expiries knots nodes"]:
        """Each B-spline at the table's nodes. The outer ones stay at 1 beyond the knots."""
        count, places = len(self.knots), np.arcsinh(self.nodes()[None] / self.widths()[:, None])
        places = np.clip((places - self.knots[0]) / (self.knots[1] - self.knots[0]), -1, count)
        cell, basis = np.floor(places), np.zeros((len(places), count, places.shape[1]))
        expiry, node = np.indices(places.shape)
        for i, weight in enumerate(b_spline_weights(places - cell)):
            basis[expiry, np.clip(cell.astype(int) - 1 + i, 0, count - 1), node] += weight
        return basis

    def shares(self) -> Float[np.ndarray, " expiries"]:
        """Of each maturity that lies after the expiry before."""
        return np.diff(self.expiries, prepend=0.0) / self.expiries

    def roughness(self) -> "Roughness":
        """A short period weighs little, or a quote's risk would spread to its neighbours."""
        gap, shares, identity = (
            self.knots[1] - self.knots[0],
            self.shares(),
            np.eye(len(self.knots)),
        )
        slope, curvature = np.diff(identity, 1, 0), np.diff(identity, 2, 0)
        across = _CURVATURE * curvature.T @ curvature / gap**3 + _SLOPE * slope.T @ slope / gap
        own = self.smoothing * np.sqrt(shares)
        change = _CHANGE * self.smoothing * gap * 2 / (1 / shares[1:] + 1 / shares[:-1])
        limits = 2 * np.log(self.vol_range)
        return Roughness(across, own, np.append(0.0, change), _OUTSIDE * gap * own, limits)


class Roughness(NamedTuple):
    """The penalty on the logs of the coefficients."""

    across: Float[Any, "knots knots"]
    """Its matrix within an expiry."""
    own: Float[Any, " expiries"]
    """The factor of that matrix."""
    change: Float[Any, " expiries"]
    """The weight of the squared change from the expiry before."""
    outside: Float[Any, " expiries"]
    """That of the cubed excess over the limits."""
    limits: Float[Any, " 2"]

    def __call__(self, logs: Float[Array, "expiries knots"]) -> Float[Array, ""]:
        within = self.own @ jnp.sum(logs * (logs @ self.across), axis=1)
        between = self.change[1:] @ jnp.sum(jnp.diff(logs, axis=0) ** 2, axis=1)
        excess = jnp.abs(logs - jnp.clip(logs, *self.limits))
        return 0.5 * (within + between) + self.outside @ jnp.sum(excess**3, axis=1) / 3

    def curvature_outside(self, logs: Coefficients) -> Coefficients:
        """The second derivatives of the last of those terms."""
        return 2 * self.outside[:, None] * abs(logs - np.clip(logs, *self.limits))


def _rounded(vols: Any) -> Any:
    """To a power of the root of 2. The offset keeps round numbers away from the edges."""
    return 2 ** (0.5 * np.round(2 * np.log2(vols) + 0.05))


def _steps(expiries: Float[np.ndarray, " expiries"], spacing: float) -> Float[np.ndarray, " rows"]:
    """Even in the root of the time at first, and then in its logarithm."""
    origin = min(expiries[0], _TWO_DAYS) / 8
    edges = np.append(expiries, max(_HORIZON, 2 * expiries[-1]))
    clock = np.log1p(np.sqrt(np.append(0.0, edges) / origin))
    lengths = np.diff(clock)
    lengths[-1] /= _BEYOND
    counts = np.ceil(2 * lengths / spacing).astype(int)
    for _ in range(-counts.sum() % _ROWS):
        counts[np.argmax(lengths / counts)] += 1
    pieces = zip(clock[:-1], clock[1:], counts, strict=True)
    ends = (
        origin * np.expm1(np.concatenate([np.linspace(*x[:2], x[2] + 1)[1:] for x in pieces])) ** 2
    )
    ends[np.cumsum(counts) - 1] = edges
    return ends
