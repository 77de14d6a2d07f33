"""Running chunks one after another, on all devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int


def over_chunks(
    function: Callable[[Int[Array, ""]], Array], count: int, devices: Sequence[Any] | None
) -> Array:
    """Stack `function(chunk)`. Reverse mode keeps no chunk's work, and does it again."""

    def in_turn(chunks: Array) -> Array:
        return lax.map(jax.checkpoint(function), chunks)  # pyright: ignore[reportPrivateImportUsage]

    devices = jax.devices() if devices is None else devices
    if len(devices) == 1:
        return in_turn(jnp.arange(count))
    mesh, split = Mesh(np.array(devices), "paths"), PartitionSpec("paths")
    shared = jax.shard_map(in_turn, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    results = shared(jnp.arange(count + -count % len(devices)))
    # Every device gets all the chunks and sums them in order, so their number changes nothing.
    return lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))[:count]
