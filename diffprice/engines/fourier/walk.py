"""Taking every option's Fourier integral, a batch of expiries at a time, by any method."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffprice.engines.fourier.expiries import Expiries, Strikes, Tiling, summarise
from diffprice.engines.fourier.sampling import solver_error
from diffprice.models.base import CharacteristicModel, NumericalModel
from diffprice.numerics.autodiff import Scalars, elementwise_differentiable
from diffprice.numerics.fusion import IN_BOUNDS

_Options = Float[Array, " options"]
_Rows = Float[Array, " rows"]

_FORWARDS = {"allow_negative_indices": False}


class Inputs(NamedTuple):
    """What the integral is differentiated to, sorted by maturity."""

    model: Scalars
    maturity: _Options
    k: _Options

    def zeros(self) -> _Options:
        """A loop's first totals. They depend on the model, or JAX would trace its body again."""
        return jnp.where(False, sum(self.model.elements), jnp.zeros_like(self.k))


class Settings(NamedTuple):
    """Which expiry each option has, which are wanted, the error allowed, and the legs' tilt."""

    expiry: Int[Array, " options"]
    wanted: Bool[Array, " options"]
    tolerance: Float[Array, ""]
    tilt: Float[Array, ""]
    knobs: Any
    """The method's own settings that are data, and so do not recompile."""


class Report(NamedTuple):
    """Each integral's error and damping. The damping says which residues belong with it."""

    error: _Options
    damping: _Options
    certain: Bool[Array, " options"]
    """Where the model leaves the price no room to move."""


class Batch(NamedTuple):
    """A few expiries, and the legs' shape: `exp(tilt X) (exp(X) - exp(k))**power`."""

    model: CharacteristicModel
    maturity: _Rows
    strikes: Strikes
    power: int
    tilt: Float[Array, ""]
    tolerance: Float[Array, ""]
    knobs: Any


class Outcome(NamedTuple):
    """Per expiry. Errors, like totals, are times `exp(log_scale + (power + tilt - damping) k)`."""

    damping: _Rows
    log_scale: _Rows
    error: _Rows
    tail: _Rows
    """The error from ending the integral, at the log strike `carrier`, where nothing cancels."""
    carrier: _Rows
    taper: _Rows
    """Where a smooth taper ends the integral, its frequency, and otherwise 0."""
    certain: Array
    width: _Rows
    """The range of frequencies over which the integrand first changes."""
    cutoff: _Rows


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A way to integrate. Its fields are static."""

    @abc.abstractmethod
    def integrate(self, batch: Batch, total: _Options) -> tuple[_Options, Outcome]:
        """Add the batch's integrals to their options' totals."""

    def tiling(self, natural: Tiling) -> Tiling:
        """The sizes to walk in."""
        return natural

    def repeated(
        self, once: Callable[[Inputs, Settings], Any], capacity: int
    ) -> Callable[[Inputs, Settings], Any]:
        """The whole job, given one walk through the options."""
        return once


def taper(share: Array) -> Array:
    """What to take from the exponent to fade an integrand out, as `share` of its range nears 1.

    Its first seven derivatives vanish at 0, so only strikes beside a spike in the density feel it.
    """
    return 36 * share**8


@functools.cache
def integrator(
    method: Method, power: int, tiling: Tiling
) -> Callable[[Inputs, Settings], tuple[_Options, Report]]:
    """A function for each option's integral, differentiable in every mode."""
    tiling = method.tiling(tiling)
    once = functools.partial(_walk, method, power, tiling)
    return elementwise_differentiable(jax.jit(method.repeated(once, tiling.capacity)))


def _walk(
    method: Method, power: int, tiling: Tiling, inputs: Inputs, settings: Settings
) -> tuple[_Options, Report]:
    model, k = inputs.model.restore(), lax.stop_gradient(inputs.k)
    summary = summarise(settings.expiry, k, settings.wanted, tiling.capacity)

    def one_batch(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = index * tiling.rows
        rows = Expiries.of(lax.dynamic_slice_in_dim(summary, start, tiling.rows, 1, **_FORWARDS))
        # All strikes move together under `elementwise_differentiable`, so their shift can enter
        # once per sample, in place of once per sample and strike.
        strikes = Strikes(k, inputs.k[0] - k[0], rows, tiling)
        batch = Batch(
            model,
            inputs.maturity.at[rows.first].get(**IN_BOUNDS),
            strikes,
            power,
            settings.tilt,
            settings.tolerance,
            settings.knobs,
        )
        total, outcome = method.integrate(batch, state[0])
        if isinstance(model, NumericalModel):
            outcome = outcome._replace(
                error=outcome.error + _inherited_error(model, batch, outcome)
            )
        facts = lax.stop_gradient(jnp.stack(outcome))
        return total, lax.dynamic_update_slice_in_dim(state[1], facts, start, 1, **_FORWARDS)

    batches = lax.div(
        jnp.max(jnp.where(settings.wanted, settings.expiry + tiling.rows, 0)), tiling.rows
    )
    empty = inputs.zeros(), jnp.zeros((len(Outcome._fields), tiling.capacity))
    total, facts = lax.fori_loop(0, batches, one_batch, empty)

    outcome = Outcome(*(row.at[settings.expiry].get(**IN_BOUNDS) for row in facts))
    scale = jnp.exp(outcome.log_scale + (power + settings.tilt - outcome.damping) * k)
    # The taper's transform is below 1 / (1 + x**8) at `30 x` radians from the carrier.
    distance = jnp.abs(k - outcome.carrier) * outcome.taper / 30
    error = scale * (outcome.error + outcome.tail / (1 + distance**8))
    return scale * total, Report(error, outcome.damping, outcome.certain > 0)


def _inherited_error(model: NumericalModel, batch: Batch, outcome: Outcome) -> _Rows:
    """The integral of the characteristic function's own error, with no credit for cancelling."""
    line, wanted = (
        (outcome.damping, outcome.width, outcome.cutoff),
        batch.strikes.expiries.length > 0,
    )
    u, error = solver_error(model, line, batch.maturity, wanted, outcome.log_scale)
    offset = outcome.damping[:, None] - batch.tilt
    poles = jnp.hypot(offset, u) * jnp.hypot(offset - 1, u) ** batch.power
    return 2 * jnp.sum(error / poles, axis=1) / np.pi
