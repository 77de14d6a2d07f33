"""Normal draws in chunks. A chunk depends on the key and its own number alone."""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffprice.numerics import sobol

Sampler = Literal["pseudo", "sobol", "latin"]
Construction = Literal["bridge", "pca", "steps"]

# A chunk's steps stay in the processor's cache.
_CHUNK = 1024
# Standard errors come from this many independent groups of paths: pseudo-random, or otherwise.
_GROUPS, _SCRAMBLES = 512, 32
_ROTATIONS = {"bridge": sobol.brownian_bridge, "pca": sobol.principal_components}


class Plan(NamedTuple):
    """How the paths are divided and drawn."""

    sampler: Sampler
    construction: Construction
    antithetic: bool
    chunks: int
    size: int
    """Paths in a chunk."""
    slices: int
    """Independent parts of a chunk."""
    run: int
    """Consecutive chunks that belong together."""

    @classmethod
    def of(
        cls, paths: int, sampler: Sampler, construction: Construction, antithetic: bool
    ) -> "Plan":
        """For at least this many paths."""
        settings, pair = (sampler, construction, antithetic), 1 + antithetic
        if sampler == "sobol":
            points = max(1 << (math.ceil(paths / _SCRAMBLES) - 1).bit_length(), pair)
            size = min(points, _CHUNK)
            return cls(*settings, _SCRAMBLES * points // size, size, 1, points // size)
        chunks = max(math.ceil(paths / _CHUNK), 1 if sampler == "pseudo" else _SCRAMBLES)
        slices = 1
        while sampler == "pseudo" and chunks * slices < min(_GROUPS, paths // 4):
            slices *= 2
        return cls(
            *settings,
            chunks,
            pair * slices * math.ceil(paths / (chunks * pair * slices)),
            slices,
            1,
        )

    def normals(
        self, key: PRNGKeyArray, chunk: Int[Array, ""], shapes: list[tuple[int, int]]
    ) -> list[Float[Array, "steps motions paths"]]:
        """Increments of Brownian motions, for each `(steps, motions)`."""
        # The motions take turns, so that each one's largest features get the best coordinates.
        ranks = np.concatenate([np.repeat(np.arange(steps), motions) for steps, motions in shapes])
        draws = _normal(self._uniform_bits(key, chunk, np.argsort(np.argsort(ranks, stable=True))))
        if self.antithetic:
            draws = jnp.stack([draws, -draws], axis=-1).reshape(len(draws), self.size)
        parts = jnp.split(draws, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        parts = [part.reshape(*shape, self.size) for part, shape in zip(parts, shapes, strict=True)]
        if self.sampler == "pseudo" or self.construction == "steps":
            return parts
        rotation = _ROTATIONS[self.construction]
        return [jnp.tensordot(rotation(len(part)), part, 1) for part in parts]

    def _uniform_bits(self, key: PRNGKeyArray, chunk: Array, coordinates: np.ndarray) -> Array:
        count, points = len(coordinates), self.size // (1 + self.antithetic)
        key = jax.random.fold_in(key, chunk // self.run)
        if self.sampler == "sobol":
            if count > sobol.MOST_DIMENSIONS:
                raise ValueError(
                    f"Sobol points have at most {sobol.MOST_DIMENSIONS} coordinates, and these "
                    f"paths need {count}. Take fewer steps, or another sampler."
                )
            index = (chunk % self.run) * points + jnp.arange(points)
            seeds = jax.random.bits(key, (count,), np.uint32)
            return sobol.scrambled_sobol(index, (points * self.run - 1).bit_length(), seeds)[
                coordinates
            ]
        bits = jax.random.bits(key, (count, points), np.uint32)
        if self.sampler == "pseudo":
            return bits
        within = jax.random.uniform(jax.random.fold_in(key, 1), bits.shape)
        return ((jnp.argsort(bits, axis=1) + within) * (2.0**32 / points)).astype(np.uint32)


def _normal(bits: Array) -> Array:
    """32 bits reach 6.3 deviations, beyond which is a probability of 2e-10."""
    return 2**0.5 * lax.erf_inv((bits.astype(float) + 0.5) * 2.0**-31 - 1)
