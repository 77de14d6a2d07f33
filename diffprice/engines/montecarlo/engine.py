"""The Monte Carlo engine."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffprice.contracts.base import Contract, TerminalPayoff
from diffprice.contracts.exercise import Bermudan
from diffprice.contracts.paths import Asian, Scheduled
from diffprice.contracts.vanilla import European
from diffprice.engines.base import Blocks, Engine, Result, Status, invert_prices
from diffprice.engines.batching import (
    Layout,
    Rows,
    Sorting,
    by_expiry,
    sort_maturities,
)
from diffprice.engines.montecarlo.choice import Candidates, telling_dates
from diffprice.engines.montecarlo.control import PolynomialControl, Polynomials
from diffprice.engines.montecarlo.derivatives import first_order_only, refusing_derivatives
from diffprice.engines.montecarlo.estimator import (
    ANY_ASSETS,
    ONE_ASSET,
    Estimator,
    Fitted,
    grid_for,
    is_continuous,
    is_opaque,
)
from diffprice.engines.montecarlo.parity import is_bounded
from diffprice.engines.montecarlo.paths import Grid, Sample, simulate_chunk
from diffprice.engines.montecarlo.sampling import Construction, Plan, Sampler, fewest_chunks
from diffprice.engines.montecarlo.streaming import over_chunks
from diffprice.engines.montecarlo.tails import Summary, Tails, block_maxima, tail_index
from diffprice.fields import (
    NON_NEGATIVE,
    REAL,
    Numbers,
    check_choice,
    check_count,
    field,
    with_fields,
)
from diffprice.market import Market
from diffprice.models.base import Model, MultiAssetModel, StationaryModel
from diffprice.models.capabilities.polynomial import PolynomialModel
from diffprice.models.capabilities.stepping import SteppedModel
from diffprice.numerics.symbolic import is_zero

_Replicates = Float[Array, "options groups"]

# Jumps are drawn on about this share of paths at least, so that a tiny rate has a derivative.
_LEAST_JUMPS = 0.05
# Paths for fitting an exercise rule or a control, and for a mere baseline.
_TRAINING, _FEW = 2**16, 512
_MANY_STEPS = 16


class _Simulated(NamedTuple):
    """What the paths say of some options, with a first axis of chunks, or of parts for `growth`."""

    chunks: tuple[Array, Array, Summary]
    """The means of the two estimates, their largest values, and the underlying's own."""
    growth: Array


class MonteCarlo(Engine[Contract, SteppedModel]):
    """Simulation. Its error is the standard error, which leaves out the bias of the time steps.

    A payoff may have no variance, as a call has none once the model's second moment explodes. It
    is then priced by put-call parity, or flagged `Status.NO_VARIANCE` if that leaves it unbounded.

    Args:
        key: A JAX random key, or a whole number as a seed.
        paths: At least this many are run. For Sobol points it is rounded up to a power of 2.
        steps: To maturity, shared equally among the periods between dates. Exact models need none,
            unless the contract is continuously monitored.
        sampler: `"pseudo"`, `"sobol"` or `"latin"`. The last two run 32 or more independent sets.
        control: A `PolynomialControl`.
        construction: How those two samplers build a path: `"bridge"`, `"pca"` or `"steps"`.
        antithetic: Whether each path has its mirror image.
        martingale: Duan and Simonato's correction: each chunk of paths is scaled so that its mean
            is the forward on every date. The standard error does not count the gain.
        shift: Importance sampling: moves the price's own noise by this many deviations.
        pathwise: For a `PathPayoff` that has no jumps: far quieter Greeks, and wrong if it has any.
        devices: Those to share the paths among. The default is all of JAX's.
    """

    nested: ClassVar[dict[str, Any]] = {"shift": type(None)}
    side_by_side: ClassVar[int | None] = 1

    key: Numbers = field(NON_NEGATIVE, ndim=1)
    paths: int = eqx.field(default=100_000, static=True)
    steps: int = eqx.field(default=100, static=True)
    sampler: Sampler = eqx.field(default="pseudo", static=True)
    control: PolynomialControl | None = None
    construction: Construction = eqx.field(default="bridge", static=True, kw_only=True)
    antithetic: bool = eqx.field(default=False, static=True, kw_only=True)
    martingale: bool = eqx.field(default=False, static=True, kw_only=True)
    shift: Any = field(REAL, default=None, kw_only=True)
    pathwise: bool = eqx.field(default=False, static=True, kw_only=True)
    devices: tuple[Any, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    def __post_init__(self) -> None:
        # As numbers, the key passes through every transformation like any other field.
        object.__setattr__(self, "key", _key_words(self.key))
        if isinstance(self.paths, float) and self.paths.is_integer():
            object.__setattr__(self, "paths", int(self.paths))
        if self.devices is not None:
            object.__setattr__(self, "devices", tuple(self.devices))
        super().__post_init__()

    def check(self) -> None:
        check_count(self.paths, "MonteCarlo.paths", 8, 2**36)
        check_count(self.steps, "MonteCarlo.steps", 1, 10**5)
        check_choice(self.sampler, "MonteCarlo.sampler", get_args(Sampler))
        check_choice(self.construction, "MonteCarlo.construction", get_args(Construction))
        if not isinstance(self.control, PolynomialControl | None):
            raise ValueError(
                f"MonteCarlo.control must be a PolynomialControl(degree), got {self.control!r}."
            )
        if self.martingale and self.control is not None:
            raise ValueError("MonteCarlo takes a control or the martingale correction, not both.")
        if any(self.field_shapes().values()):
            raise ValueError("MonteCarlo takes one key and one shift. For several, use `jax.vmap`.")
        super().check()

    @classmethod
    def serves(cls, contract: Contract, model: Model) -> bool:
        if not isinstance(model, SteppedModel) or not model.noises():
            return False
        if isinstance(contract, ONE_ASSET):
            return not isinstance(model, MultiAssetModel)
        return isinstance(contract, ANY_ASSETS)

    def prepare(self, contract: Contract) -> Sorting:
        if not isinstance(contract.maturity, Tracer):
            return sort_maturities(contract.maturity)
        # Equal maturities may have different derivatives, so each gets paths of its own.
        return Sorting(*[jnp.arange(contract.maturity.size)] * 3)

    def blocks(self, contract: Contract, model: SteppedModel, market: Market) -> Blocks:
        # Padding costs payoffs, which matter little where most of the time goes on the steps.
        stepped = isinstance(contract, TerminalPayoff) and (model.noises() or (0,))[0]
        few = stepped and self.steps >= _MANY_STEPS and self.control is None
        capacities = (8, 64, 512) if few else (1, 4, 16, 64, 256)
        # Several devices share the chunks among themselves. Each part would learn a rule again.
        whole = len(self.devices or jax.devices()) > 1 or isinstance(contract, Bermudan)
        parts = 0 if whole or self.control is not None else fewest_chunks(self.paths)
        return Blocks.on_same_dates(contract, market, capacities)._replace(parts=parts)

    def part(
        self, contract: Contract, model: SteppedModel, market: Market, index: Array, count: int
    ) -> _Simulated:
        return self._simulated(model, _rows(contract, model, market)[0], index, count)

    def shares_work(self, contract: Contract) -> bool:
        start = contract.starts_at() if isinstance(contract, TerminalPayoff) else None
        own_dates = isinstance(contract, Scheduled) and contract.field_shapes().get("dates")
        return not own_dates and (start is None or start.ndim == 0)

    def evaluate(
        self, contract: Contract, model: SteppedModel, market: Market, prepared: Any
    ) -> Result:
        rows, shape = _rows(contract, model, market)

        def one_expiry(columns: Any, maturity: Array) -> tuple[Array, Array]:
            parts = with_fields(contract, maturity=maturity[0]), market
            own = Rows(parts, columns, maturity.shape)
            return self._replicates(model, own.parts[0], self._simulated(model, own))

        if isinstance(prepared, _Simulated):
            found, status = self._replicates(model, contract, prepared)
        else:
            maturities = jnp.broadcast_to(contract.maturity, shape).ravel()
            layout = Layout(shape, contract.maturity.shape, prepared)
            found, status = by_expiry(one_expiry, (rows.columns, maturities), layout)
        if not model.has_own_noise:
            found = self._pathwise_only(found, contract, model)
        result = Result.of_replicates(found.reshape(*shape, -1))
        return dataclasses.replace(result, status=status.reshape(shape))

    def implied_vols(
        self, option: European, model: SteppedModel, market: Market, prepared: Sorting
    ) -> Result:
        # A noisy price is still an unbiased one, so none is raised to a floor.
        return invert_prices(self.evaluate(option, model, market, prepared), option, market, 0)

    def plan(self, model: Model, grid: Grid) -> Plan:
        """How the paths are divided and drawn."""
        prices = len(grid.times) * (model.assets() if isinstance(model, MultiAssetModel) else 1)
        return Plan.of(self.paths, prices, self.sampler, self.construction, self.antithetic)

    def stream(self, number: int) -> PRNGKeyArray:
        """One of this key's independent streams."""
        words = lax.stop_gradient(self.key).astype(np.uint32)
        return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)

    def _grid(self, contract: Contract) -> Grid:
        return grid_for(contract, self.steps)

    def _estimator(self, model: Any, time: Array) -> Estimator:
        polynomials = None
        if self.control is not None and self.control.degree:
            if not isinstance(model, PolynomialModel):
                raise ValueError(f"PolynomialControl needs a polynomial model, got {model}.")
            polynomials = Polynomials.of(model, time, self.control.degree)
        # With no other randomness, integrating all the variance would leave nothing to simulate.
        varies = model.noises() != (0, 0) or model.factors()
        share = 1.0 if (varies and self.shift is None) or self.martingale else 0.5
        bridges = not is_zero(model.spot_variance(jnp.array(model.factors())[:, None]))
        parity, stationary = self._uses_parity(model), isinstance(model, StationaryModel)
        return Estimator(share, self.pathwise, bridges, stationary, parity, polynomials)

    def _uses_parity(self, model: SteppedModel) -> bool:
        # A shift makes the weights heavy where a put pays, and the correction moves a put's mean.
        return model.is_martingale and self.shift is None and not self.martingale

    def _pathwise_only(self, replicates: Array, contract: Contract, model: Model) -> Array:
        """For a model with no density, which leaves first derivatives of continuous payoffs."""
        if isinstance(contract, Asian) or (self.pathwise and is_opaque(contract)):
            return first_order_only(replicates)
        return refusing_derivatives(
            replicates,
            f"{type(model).__name__} is only a step, with no density for likelihood ratios, so "
            f"this {type(contract).__name__} has a price and no derivatives. For first "
            "derivatives, pass MonteCarlo(key, pathwise=True) and a PathPayoff that has no jumps. "
            "Write a digital as a narrow call spread.",
        )

    def _sample(self, model: Any, grid: Grid, plan: Plan, stream: int, chunk: Array) -> Sample:
        return simulate_chunk(model, grid, plan, self.stream(stream), chunk, _LEAST_JUMPS)

    def _adjusted(self, sample: Sample) -> Sample:
        """With the shift and the martingale correction, if they were asked for."""
        sample = sample if self.shift is None else sample.shifted(self.shift)
        return sample.made_fair() if self.martingale else sample

    def _fitted(self, model: Any, rows: Rows, grid: Grid, estimator: Estimator) -> Fitted:
        """What each option learns from separate paths, with no derivatives."""
        contract, zeros = rows.parts[0], jnp.zeros((*rows.shape, 2))
        learns = isinstance(contract, Bermudan) or estimator.polynomials is not None
        weighted = model.noises() != (len(model.factors()), 0) or is_opaque(contract)
        if not learns and not weighted:
            return Fitted(baseline=zeros)
        model, times, polynomials, parts, columns = lax.stop_gradient(
            (model, grid.times, estimator.polynomials, rows.parts, rows.columns)
        )
        plan = Plan(
            "pseudo", "steps", False, 1, min(self.paths, _TRAINING if learns else _FEW), 1, 1
        )
        sample = self._sample(model, grid._replace(times=times), plan, 1, jnp.array(0))
        sample = self._adjusted(sample)

        def fit(option: Contract, market: Market, _: Array) -> Fitted:
            return estimator._replace(polynomials=polynomials).fit(option, sample, market)

        fitted = Rows(parts, columns, rows.shape).map(fit, zeros, side_by_side=1)
        # Shifted paths that pay nothing have the largest weights, which a baseline would wake.
        return fitted if self.shift is None else fitted._replace(baseline=zeros)

    def _simulated(self, model: Any, rows: Rows, index: Any = 0, parts: int = 1) -> _Simulated:
        """For options on the same dates, one of some equal parts of the chunks."""
        contract, grid, (count,) = rows.parts[0], self._grid(rows.parts[0]), rows.shape
        plan, estimator = self.plan(model, grid), self._estimator(model, grid.times[-1])
        fitted = self._fitted(model, rows, grid, estimator)
        dates, share = telling_dates(contract, len(grid.times)), math.ceil(plan.chunks / parts)

        def one_chunk(chunk: Array) -> tuple[Array, Array, Summary]:
            drawn = self._sample(model, grid, plan, 0, index * share + chunk)
            sample = self._adjusted(drawn)
            values = rows.map(
                lambda option, market, own: estimator.values(option, sample, market, own), fitted
            )
            means = values.reshape(count, 2, plan.slices, -1).mean(axis=-1)
            blocks = plan.blocks()
            return means, block_maxima(values, blocks), Summary.of(drawn, dates, blocks)

        growth = rows.map(lambda option, _, own: estimator.growth(option, own), fitted)
        return _Simulated(over_chunks(one_chunk, share, self.devices), growth[None])

    def _replicates(
        self, model: Any, contract: Contract, simulated: _Simulated
    ) -> tuple[_Replicates, Int[Array, " options"]]:
        """Independent estimates for options on the same dates, and their status."""
        grid, growth = self._grid(contract), simulated.growth[0]
        plan, count = self.plan(model, grid), len(growth)
        dates = telling_dates(contract, len(grid.times))
        means, maxima, summary = jax.tree.map(lambda x: x[: plan.chunks], simulated.chunks)
        means = means.reshape(-1, plan.run, count, 2, plan.slices).mean(axis=1)
        both = means.transpose(1, 2, 0, 3).reshape(count, 2, -1)
        if is_bounded(contract) and not self.martingale:
            return both[:, 0], jnp.full(count, Status.OK.value)

        tails = Tails.of(model, grid.times[np.array(dates)], summary, plan.chunks * plan.size)
        if self.shift is not None:  # The shifted paths may reach what the drawn ones miss.
            tails = tails._replace(falls_short=jnp.zeros_like(tails.falls_short))
        candidates = Candidates(both, lax.stop_gradient(growth), tail_index(maxima)[0], tails)
        status = candidates.status(contract, self.martingale)
        return candidates.better(status) if self._uses_parity(model) else (both[:, 0], status[:, 0])


def _rows(contract: Contract, model: Model, market: Market) -> tuple[Rows, tuple[int, ...]]:
    """The flattened options, with no column for their maturities, and the book's shape."""
    # With several assets, a market's arrays are for the assets and not for the options.
    rows = Rows.of(contract) if isinstance(model, MultiAssetModel) else Rows.of(contract, market)
    terms, markets = [*rows.columns, {}][:2]
    terms = {name: x for name, x in terms.items() if name != "maturity"}
    return Rows((contract, market), [terms, markets], (math.prod(rows.shape),)), rows.shape


def _key_words(key: Any) -> Any:
    """Two 32-bit words, from a seed, a key of any kind, or two words."""
    if isinstance(key, int | np.integer):
        return np.array(divmod(int(key) % 2**64, 2**32), float)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
        key = words if words.shape[-1] == 2 else jax.random.bits(key, (2,), np.uint32)
    if np.shape(key)[-1:] != (2,):
        raise ValueError(f"MonteCarlo.key must be a key such as jax.random.key(0), got {key!r}.")
    return key


class Refined(MonteCarlo):
    """Twice the steps, or with `merged` the usual steps on the same Brownian motions."""

    merged: bool = eqx.field(default=False, static=True, kw_only=True)

    def _grid(self, contract: Contract) -> Grid:
        usual = super()._grid(contract)
        if self.merged:
            return usual._replace(merged=(2, 1) if is_continuous(contract) else (1, 2))
        if is_continuous(contract):
            return grid_for(contract, 2 * self.steps)
        return usual._replace(substeps=2 * usual.substeps)


class Dual(MonteCarlo):
    """Gives a Bermudan's upper bound."""

    def _estimator(self, model: Any, time: Array) -> Estimator:
        return super()._estimator(model, time)._replace(upper=True)
