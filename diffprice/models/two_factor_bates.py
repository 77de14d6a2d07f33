"""A two-factor Bates model."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffprice.fields import CORRELATION, NON_NEGATIVE, REAL, Numbers
from diffprice.models.affine_jump_diffusion import AffineDynamics, AffineJumpDiffusion
from diffprice.models.base import parameter
from diffprice.models.capabilities.schemes import ijk_step
from diffprice.models.capabilities.stepping import Factors, Move, Noise, Scalar, in_steps
from diffprice.models.jumps import LognormalJumps


class TwoFactorBates(AffineJumpDiffusion):
    """Example 5.2 of Cuchiero, Keller-Ressel and Teichmann, with lognormal jumps in the price.

    Each vector has an element for each variance factor `i`, whose other factor is `j`:

        dF / F = sum of sqrt(v[i]) dW[i], and jumps at the rate sum of jump_rate[i] v[i]
        dv[i] = (kappa[i] (theta[i] - v[i]) + feedback[i] v[j]) dt + sigma[i] sqrt(v[i]) dZ[i]

    `dW[i] dZ[i] = rho[i] dt`, and the two pairs are independent.
    """

    v0: Numbers = parameter(NON_NEGATIVE, role="spot_variance", ndim=1)
    kappa: Numbers = parameter(NON_NEGATIVE, typical=([0.2, 3.0], [2.0, 12.0]), ndim=1)
    theta: Numbers = parameter(NON_NEGATIVE, typical=(0.005, 0.06), ndim=1)
    sigma: Numbers = parameter(NON_NEGATIVE, typical=(0.2, 1.2), ndim=1)
    rho: Numbers = parameter(CORRELATION, typical=(-0.9, 0.3), ndim=1)
    feedback: Numbers = parameter(NON_NEGATIVE, typical=(0.01, 0.5), ndim=1)
    jump_rate: Numbers = parameter(NON_NEGATIVE, typical=(1.0, 20.0), ndim=1)
    jump_mean: Numbers = parameter(REAL, typical=(-0.3, 0.1))
    jump_std: Numbers = parameter(NON_NEGATIVE, typical=(0.03, 0.3))

    @classmethod
    def structure(cls, maturities: np.ndarray) -> tuple[int, dict[str, Any]]:
        return 2, {}

    def constraints(self) -> dict[str, Any]:
        vectors = (
            getattr(self, name) for name, declared in self.parameters().items() if declared.ndim
        )
        return {"two elements in each vector": all(np.shape(vector)[-1] == 2 for vector in vectors)}

    def walls(self) -> list[tuple[float, float]]:
        return [(0.0, math.inf)] * 2

    def noises(self) -> tuple[int, int]:
        return 3, 0

    def move(
        self, factors: Factors, begin: Scalar, length: Scalar, noise: Noise
    ) -> tuple[Factors, Move]:
        sizes = LognormalJumps(0.0, self.jump_mean, self.jump_std)

        def step(v: Factors, _: Scalar, dt: Scalar, normals: Factors) -> tuple[Factors, Move]:
            after, move = ijk_step(self.characteristics, self.walls(), v, dt, normals)
            # Given the variances, the count is Poisson with the rate's integral as its mean.
            expected = 0.5 * dt * self.jump_rate @ (v + after)
            return after, move.then(
                sizes.drawn_jumps(expected, normals[2], noise.least_rate * dt)[1]
            )

        return in_steps(step, factors, begin, length, noise)

    def dynamics(self) -> AffineDynamics:
        own = jnp.eye(2)
        drift = jnp.vstack(
            [self.kappa * self.theta, (1 - own) * self.feedback[None] - own * self.kappa[None]]
        )
        covariance = jnp.zeros((3, 3, 3))
        for i in range(2):
            sigma, shared = self.sigma[i], self.rho[i] * self.sigma[i]
            block = jnp.array([[1.0, shared], [shared, sigma**2]])
            covariance = covariance.at[np.ix_([i + 1], [0, i + 1], [0, i + 1])].set(block[None])
        return AffineDynamics(
            self.v0,
            drift,
            covariance,
            jnp.append(0.0, self.jump_rate)[:, None],
            lambda w: LognormalJumps(0.0, self.jump_mean, self.jump_std).one_jump(w[:1]),
        )
