"""A few weighted points or paths that stand for a normal law or a Brownian motion."""

import functools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_PATHS_PER_CELL = 64


class Quantiser(NamedTuple):
    """Points, and the probability of being nearest to each."""

    points: Float[np.ndarray, " cells"]
    shares: Float[np.ndarray, " cells"]


@functools.cache
def normal_quantiser(count: int) -> Quantiser:
    """The points with the least mean squared distance to a standard normal: their cells' means."""
    # Optimal points have a density that is the cube root of the law's.
    x = np.sqrt(3) * scipy.special.ndtri((np.arange(count) + 0.5) / count)
    shares = np.ones(count)
    for step in range(60):
        edges = np.concatenate([[-np.inf], 0.5 * (x[1:] + x[:-1]), [np.inf]])
        shares, height = (
            np.diff(scipy.special.ndtr(edges)),
            np.exp(-0.5 * edges**2) / np.sqrt(2 * np.pi),
        )
        # Lloyd's steps come near, and Newton's finish.
        link = 0.25 * np.diff(x) * height[1:-1] * (step >= 40)
        curvature = np.diag(shares - np.append(link, 0) - np.append(0, link))
        curvature -= np.diag(link, 1) + np.diag(link, -1)
        x = x - np.linalg.solve(curvature, shares * x + np.diff(height))
    return Quantiser(x, shares)


def sobol_points(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Scrambled Sobol points in the open unit cube, the same on every call."""
    points = scipy.stats.qmc.Sobol(dimension, rng=np.random.default_rng(0)).random_base2(
        (count - 1).bit_length()
    )
    return points[:count] + 2.0**-31


@functools.cache
def brownian_cells(
    cells: int, steps: int, motions: int
) -> Float[np.ndarray, "steps motions cells paths"]:
    """Increments over a unit of time, for paths that fill the cells of `normal_quantiser`.

    The cells divide the first principal component of the motions' sum. With one increment in all,
    each cell has one path: its own point.
    """
    points, shares = normal_quantiser(cells)
    if steps * motions == 1:
        return points.reshape(1, 1, cells, 1)
    uniform = sobol_points(cells * _PATHS_PER_CELL, steps * motions).T
    uniform = uniform.reshape(steps, motions, cells, _PATHS_PER_CELL)
    within = (uniform[0, 0].argsort().argsort() + 0.5) / _PATHS_PER_CELL
    uniform[0, 0] = np.cumsum(shares)[:, None] - shares[:, None] * within

    times = np.arange(1, steps + 1) / steps
    variances, shapes = np.linalg.eigh(np.minimum.outer(times, times))
    increments = np.diff(shapes * np.sqrt(variances), axis=0, prepend=0)[:, ::-1]
    rotation = np.linalg.qr(np.tri(motions))[0]
    return np.einsum("sp,mn,pncq->smcq", increments, rotation, scipy.special.ndtri(uniform))
