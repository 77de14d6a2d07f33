"""Scrambled Sobol points, and the rotations that put a path's large features first."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

MOST_DIMENSIONS = 21201
# Of the hash of Laine and Karras, as Burley (2020) gives it: each bit changes by those below it.
_MULTIPLIERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)


@functools.cache
def _directions(dimensions: int, bits: int) -> UInt32[np.ndarray, "bits dimensions"]:
    """Points 1, 2, 4 and so on of SciPy's sequence, which generate it, with bits reversed."""
    from scipy.stats import qmc  # It takes half a second to import.

    sequence, rows = qmc.Sobol(dimensions, scramble=False), []
    sequence.random(1)
    for bit in range(bits):
        if skip := 2**bit - sequence.num_generated:
            sequence.fast_forward(skip)
        rows.append(sequence.random(1)[0] * 2.0**32)
    return _reversed(np.array(rows).reshape(bits, dimensions).astype(np.uint32))  # pyright: ignore


def _reversed(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return (x >> 16) | (x << 16)


def scrambled_sobol(
    index: Int[Array, " points"], bits: int, seeds: UInt32[Array, " dimensions"]
) -> UInt32[Array, "dimensions points"]:
    """Some of the first `2**bits` points. Over uniform seeds, each is uniform."""
    x = jnp.zeros((len(seeds), len(index)), np.uint32)
    for bit, direction in enumerate(_directions(len(seeds), bits)):
        x ^= jnp.where(((index >> bit) & 1)[None] > 0, direction[:, None], np.uint32(0))
    x += seeds[:, None]
    for multiplier in _MULTIPLIERS:
        x ^= x * np.uint32(multiplier)
    return _reversed(x)


@functools.cache
def brownian_bridge(steps: int) -> Float[np.ndarray, "steps steps"]:
    """An orthogonal matrix to increments, from the end point and then ever finer midpoints."""
    columns, spans = [np.ones(steps)], [(0, steps)]
    for low, high in spans:
        if high - low > 1:
            middle, column = (low + high) // 2, np.zeros(steps)
            column[low:middle], column[middle:high] = high - middle, low - middle
            columns.append(column)
            spans += [(low, middle), (middle, high)]
    return np.transpose(columns) / np.linalg.norm(columns, axis=1)


@functools.cache
def principal_components(steps: int) -> Float[np.ndarray, "steps steps"]:
    """An orthogonal matrix to increments, from a random walk's principal components."""
    odd = 2 * np.arange(steps) + 1
    return np.cos(np.pi * np.outer(odd, odd) / (4 * steps + 2)) * 2 / np.sqrt(2 * steps + 1)
