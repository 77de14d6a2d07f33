"""Exact moments of each step of a series, given where it began."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import diffprice as dp
from calibrate.fitting.coordinates import build_model
from diffprice.programs.program import Program

# Up to this many lengths of step, each gets one matrix exponential; beyond, each step does.
_FEW_LENGTHS = 16


class _Changes(dp.PolynomialProcess):
    """A process's change since a start, beside that start. Its moments need no cancelling."""

    process: Any

    def characteristics(self, *state: Any) -> dp.Characteristics:
        size = len(state) // 2
        now = (change + start for change, start in zip(state[:size], state[size:], strict=True))
        drift, covariance, jumps = self.process.characteristics(*now)
        still = [0] * size
        return dp.Characteristics(
            [*drift, *still],
            [[*row, *still] for row in covariance] + [still * 2] * size,
            [kind._replace(sizes=[*kind.sizes, *still]) for kind in jumps],
        )

    def departure(self) -> Any:
        return self.process.departure()

    def is_valid(self) -> Array:
        return self.process.is_valid()


class Steps(NamedTuple):
    """Where each step began, the distinct lengths, and which of them it has."""

    start: Float[np.ndarray, "steps dimension"]
    lengths: Float[np.ndarray, " lengths"]
    which: Int[np.ndarray, " steps"]

    @classmethod
    def of(cls, start: np.ndarray, gaps: np.ndarray) -> "Steps":
        """Group steps of equal length."""
        _, first, which = np.unique(np.log(gaps).round(9), return_index=True, return_inverse=True)
        if len(first) > _FEW_LENGTHS:
            first = which = np.arange(len(gaps))
        return cls(start, gaps[first], which)


def monomials(size: int, order: int) -> Int[np.ndarray, "monomials size"]:
    """The powers of each one of degree 1 to `order`."""
    rows = itertools.product(range(order + 1), repeat=size)
    return np.array([row for row in rows if 0 < sum(row) <= order])


def _expected(process: Any, steps: Steps, powers: np.ndarray) -> Float[Array, "steps ..."]:
    """Of monomials of each step's change, given where it began."""
    start = jnp.hstack([0 * steps.start, steps.start])
    powers = np.concatenate([powers, 0 * powers], axis=-1)
    if len(steps.lengths) > _FEW_LENGTHS:
        return jax.lax.map(
            lambda one: dp.moments(_Changes(process), powers, *one), (steps.lengths, start)
        )
    table = dp.moments(_Changes(process), powers, steps.lengths[:, None], start)
    return table[steps.which, np.arange(len(start))]


@Program
def conditional_means(
    template: Any, values: Array, steps: Steps, *, order: int
) -> tuple[Array, Array]:
    """The derivatives of the conditional means, and the means."""

    def means(values: Array) -> tuple[Array, Array]:
        powers = monomials(steps.start.shape[1], order)
        expected = _expected(build_model(template, values), steps, powers)
        return expected, expected

    return jax.jacfwd(means, has_aux=True)(values)


@Program
def conditional_covariances(process: Any, steps: Steps, *, order: int) -> Array:
    """Of the monomials of each step's change."""
    powers = monomials(steps.start.shape[1], order)
    with_one = np.vstack([0 * powers[:1], powers])
    table = _expected(process, steps, with_one[:, None] + powers[None])
    return table[:, 1:] - table[:, 0, :, None] * table[:, 0, None, :]
