"""Takahasi and Mori's (1974) rule, for integrands that are singular at the ends."""

import numpy as np
from jaxtyping import Float

_Nodes = Float[np.ndarray, " nodes"]

# The last nodes are 1e-32 from the ends, which is enough for a singularity like a square root's.
_REACH = 3.86


def tanh_sinh(density: int) -> tuple[_Nodes, _Nodes, _Nodes]:
    """On 0 to 1, in steps of `1 / density`: the nodes, their distances from 1, and weights."""
    steps = np.arange(-int(_REACH * density), int(_REACH * density) + 1) / density
    nodes, distances = (1 / (1 + np.exp(side * np.pi * np.sinh(steps))) for side in (-1, 1))
    return nodes, distances, np.pi * np.cosh(steps) * nodes * distances / density
