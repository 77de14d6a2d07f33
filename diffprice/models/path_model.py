"""A model that is nothing but its simulation step."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffprice.models.base import MultiAssetModel
from diffprice.models.capabilities.stepping import (
    Factors,
    Move,
    Noise,
    Scalar,
    SteppedModel,
    in_steps,
)


class PathModel(SteppedModel, MultiAssetModel):
    """For dynamics of your own on one or more assets, priced by `MonteCarlo` or `simulate`.

    The state starts with `log(S / forward)` for each asset, and may go on with anything else.
    `Market.spot` is a vector. Nothing checks that the prices are fair. The step has no known
    density, so only pathwise first derivatives exist. For a `PathPayoff` they need an engine with
    `pathwise=True`, and raise `ValueError` without it. Second derivatives are NaN or infinite.
    """

    is_martingale: ClassVar[bool] = False
    has_own_noise: ClassVar[bool] = False

    shocks: ClassVar[int]
    """How many independent normals a step takes."""

    @abc.abstractmethod
    def step(
        self, state: Factors, time: Scalar, dt: Scalar, normals: Float[Array, "shocks paths"]
    ) -> Sequence[Array]:
        """Each coordinate of the state at `time + dt`."""

    def factors(self) -> Sequence[Scalar]:
        """Today's state. Override it if there is more than the assets' zeros."""
        return [jnp.zeros(())] * self.assets()

    def noises(self) -> tuple[int, int]:
        return self.shocks, 0

    def spot_variance(self, factors: Factors) -> Array:
        return jnp.full((), jnp.nan)

    def correlation_root(self) -> Float[Array, "assets assets"]:
        return jnp.eye(self.assets())

    def move(
        self, factors: Factors, begin: Scalar, length: Scalar, noise: Noise
    ) -> tuple[Factors, Move]:
        still = Move.brownian(jnp.zeros(factors.shape[1]))
        after, _ = in_steps(
            lambda *x: (jnp.stack(self.step(*x)), still), factors, begin, length, noise
        )
        return after, still._replace(mean=(after - factors)[: self.assets()])
