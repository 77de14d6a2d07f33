"""Which dates to simulate for a contract, and which estimator values it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.contracts.base import Contract, PathFunction, TerminalPayoff
from diffprice.contracts.exercise import Bermudan
from diffprice.contracts.extremes import Barrier, Lookback
from diffprice.contracts.multi_asset import AllAbove
from diffprice.contracts.paths import Asian, Evenly
from diffprice.engines.montecarlo import conditioning, exercise
from diffprice.engines.montecarlo.control import Polynomials, regress
from diffprice.engines.montecarlo.derivatives import by_likelihood, by_slopes
from diffprice.engines.montecarlo.parity import Growth, Split, known_growth, probe
from diffprice.engines.montecarlo.paths import Grid, Returns, Sample, Table, running_sum
from diffprice.engines.montecarlo.survival import barrier
from diffprice.market import Market

ONE_ASSET = TerminalPayoff | Barrier | Lookback | Bermudan
ANY_ASSETS = PathFunction | AllAbove

_FAR_EVERY, _STRETCH, _FAR_WEIGHT = 8, 2.0, 1e-2
# Paths on which an opaque payoff's growth is read.
_PROBES = 512


def is_continuous(contract: Any) -> bool:
    """Whether it is watched all the time."""
    return getattr(contract, "dates", ()) is None


def grid_for(contract: Any, steps: int) -> Grid:
    """For options on the same dates. Each period gets an equal share of the steps."""
    if is_continuous(contract):
        return Grid(contract.maturity * (np.arange(1, steps + 1) / steps), 1)
    times = contract.times() if hasattr(contract, "times") else jnp.reshape(contract.maturity, 1)
    substeps = math.ceil(steps / len(times))
    if isinstance(contract, Barrier | Lookback | Bermudan) and not isinstance(
        contract.dates, Evenly
    ):
        # These need the price at maturity, which may come after the last date.
        times = jnp.append(
            times, jnp.where(contract.maturity > times[-1], contract.maturity, times[-1])
        )
    return Grid(times, substeps)


def is_opaque(contract: Any) -> bool:
    """Whether nothing is known of its payoff but its values."""
    return isinstance(contract, PathFunction) and not isinstance(contract, TerminalPayoff | Asian)


class Fitted(NamedTuple):
    """What is learnt for one option from separate paths."""

    baseline: Float[Array, "2"]
    """Taken from the whole value and the rest before they are weighted, to quieten the weights."""
    rule: Any = None
    multiples: Any = None
    slopes: Any = None
    """The forwards in an opaque payoff."""
    growth: Growth | None = None
    """Of an opaque payoff."""


class Estimator(NamedTuple):
    """Values one option on each path of a sample."""

    share: float
    """Of the last period's own variance, to integrate exactly for a terminal payoff."""
    pathwise: bool
    bridges: bool
    """Whether the price diffuses between steps."""
    stationary: bool
    """Whether returns are independent."""
    parity: bool
    """Whether forwards may be taken out of a payoff, and their exact mean added back."""
    polynomials: Polynomials | None
    upper: bool = False
    """For a Bermudan: whether to give the dual bound."""

    def fit(self, option: Any, sample: Sample, market: Market) -> Fitted:
        """Learn from a sample that is used for nothing else."""
        fitted, priced = Fitted(jnp.zeros(2)), sample.in_market(market)
        if isinstance(option, Bermudan):
            learn = exercise.fit_multiple if self.upper else exercise.fit_rule
            fitted = fitted._replace(rule=learn(option, priced, market))
        elif is_opaque(option):
            fitted = self._probed(option, priced, market)
        values = self._plain(option, priced, market, fitted)[0].both() * sample.weight[None]
        fitted = fitted._replace(baseline=values.mean(axis=-1))
        if self.polynomials is None:
            return fitted
        # A polynomial is free to do anything beyond its sample, so stretched paths go there too.
        returns = sample.returns
        far = np.arange(len(sample.weight)) % _FAR_EVERY == 0
        stretch, shares = np.where(far, _STRETCH, 1.0)[None, None], np.where(far, _FAR_WEIGHT, 1.0)
        wide = sample._replace(
            returns=Returns(returns.mean * stretch, returns.deviation * stretch, returns.root)
        )
        paid = self._plain(option, wide.in_market(market), market, fitted)[0].whole * sample.weight
        terms = self._controls(option, wide, market) * sample.weight[None]
        return fitted._replace(multiples=regress(paid, terms, shares / shares.sum()))

    def values(
        self, option: Contract, sample: Sample, market: Market, fitted: Fitted
    ) -> Float[Array, "2 paths"]:
        """Directly and by parity. They are discounted, and unbiased to the second derivatives."""
        split, ratio = self._plain(option, sample.in_market(market), market, fitted)
        whole, rest = (ratio * (x - y) for x, y in zip(split.both(), fitted.baseline, strict=True))
        if self.polynomials is not None:
            whole -= fitted.multiples @ self._controls(option, sample, market)
        direct = sample.weight * whole + fitted.baseline[0]
        by_parity = sample.weight * rest + (fitted.baseline[1] + split.mean)
        return market.discount(option.maturity) * jnp.stack([direct, by_parity])

    def growth(self, option: Contract, fitted: Fitted) -> Growth:
        """How fast each of those two grows with the underlying."""
        return known_growth(option, self.stationary) if fitted.growth is None else fitted.growth

    def _controls(self, option: Contract, sample: Sample, market: Market) -> Array:
        assert self.polynomials is not None
        share = self.share if isinstance(option, TerminalPayoff) else 0.0
        mean, variance = conditioning.last_period(sample, share)
        mean += sample.returns.at(sample.normals)[:-1, 0].sum(axis=0)
        return self.polynomials.centred(mean, variance, market.forward(sample.times[-1]))

    def _probed(self, option: PathFunction, sample: Sample, market: Market) -> Fitted:
        payoff = _on_table(option, jnp.ndim(market.spot) > 0)
        forwards = market.forward(sample.times[:, None])
        prices = jnp.reshape(market.spot, (1, -1, 1)) * jnp.exp(sample.log_growth()[..., :_PROBES])
        slopes, growth = lax.stop_gradient(probe(payoff, forwards, prices))
        return Fitted(jnp.zeros(2), slopes=slopes, growth=growth)

    def _plain(
        self, option: Any, sample: Sample, market: Market, fitted: Fitted
    ) -> tuple[Split, Any]:
        """Undiscounted values, and a likelihood ratio for them."""
        match option:
            case TerminalPayoff():
                split = conditioning.terminal(option, sample, market, self.share, self.stationary)
            case Asian():
                split = conditioning.asian(option, sample, market)
            case Lookback():
                dates = option.date_count() or (None if self.bridges else len(sample.times))
                split = conditioning.lookback(option, sample, market, dates)
            case Barrier():
                split = barrier(option, sample, market)
            case AllAbove():
                split = Split.without_forwards(conditioning.all_above(option, sample, market))
            case Bermudan():
                follow = exercise.dual_bound if self.upper else exercise.follow_rule
                split = Split.without_forwards(follow(option, sample, market, fitted.rule))
            case _:
                return self._any_function(option, sample, market, fitted.slopes)
        return split, 1.0

    def _any_function(
        self, option: PathFunction, sample: Sample, market: Market, slopes: Array
    ) -> tuple[Split, Any]:
        mean = sample.returns.mean.at[0].add(jnp.log(jnp.reshape(market.spot, (-1, 1))))
        returns = sample.returns._replace(mean=mean)
        several = jnp.ndim(market.spot) > 0

        def payoff(terms: tuple[PathFunction, Array], returns: Table) -> Float[Array, "2 paths"]:
            (option, slopes), prices = terms, jnp.exp(running_sum(returns))
            paid = jax.vmap(_on_table(option, several), -1)(prices)
            return jnp.stack([paid, jnp.tensordot(slopes, prices, 2)])

        terms, ratio = (option, slopes), 1.0
        if self.pathwise:
            both = by_slopes(payoff, terms, returns, sample.normals)
        else:
            both, ratio = by_likelihood(lambda x: payoff(terms, x), returns, sample.normals)
        exact = jnp.vdot(slopes, market.forward(sample.times[:, None]))
        return Split(both[0], both[1], exact), ratio


def _on_table(option: PathFunction, several: bool) -> Callable[[Array], Array]:
    """The payoff of a path that has an axis for the assets, even if there is only one."""
    return lambda path: option.path_payoff(path if several else path[:, 0])
