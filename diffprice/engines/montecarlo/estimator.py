"""Which dates to simulate for a contract, and which estimator values it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffprice.contracts.base import Contract, PathFunction, TerminalPayoff
from diffprice.contracts.exercise import Bermudan
from diffprice.contracts.extremes import Barrier, Lookback
from diffprice.contracts.multi_asset import AllAbove
from diffprice.contracts.paths import Asian, Evenly
from diffprice.engines.montecarlo import conditioning, exercise
from diffprice.engines.montecarlo.control import Polynomials, regress
from diffprice.engines.montecarlo.derivatives import by_likelihood, by_slopes
from diffprice.engines.montecarlo.paths import Grid, Returns, Sample, Table, Values, running_sum
from diffprice.engines.montecarlo.survival import barrier
from diffprice.market import Market

ONE_ASSET = TerminalPayoff | Barrier | Lookback | Bermudan
ANY_ASSETS = PathFunction | AllAbove

_FAR_EVERY, _STRETCH, _FAR_WEIGHT = 8, 2.0, 1e-2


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


class Fitted(NamedTuple):
    """What is learnt for one option from separate paths."""

    rule: Any = None
    baseline: Any = 0.0
    """Taken from the values before they are weighted, which quietens the weights."""
    multiples: Any = None


class Estimator(NamedTuple):
    """Values one option on each path of a sample."""

    share: float
    """Of the last period's own variance, to integrate exactly for a terminal payoff."""
    pathwise: bool
    bridges: bool
    """Whether the price diffuses between steps."""
    upper: bool
    """For a Bermudan: whether to give the dual bound."""
    polynomials: Polynomials | None

    def fit(self, option: Contract, sample: Sample, market: Market) -> Fitted:
        """Learn from a sample that is used for nothing else."""
        rule = None
        if isinstance(option, Bermudan):
            learn = exercise.fit_multiple if self.upper else exercise.fit_rule
            rule = learn(option, sample.in_market(market), market)
        values = self._plain(option, sample.in_market(market), market, rule)[0] * sample.weight
        if self.polynomials is None:
            return Fitted(rule, values.mean())
        # A polynomial is free to do anything beyond its sample, so stretched paths go there too.
        returns = sample.returns
        far = np.arange(len(values)) % _FAR_EVERY == 0
        stretch, shares = np.where(far, _STRETCH, 1.0)[None, None], np.where(far, _FAR_WEIGHT, 1.0)
        wide = sample._replace(
            returns=Returns(returns.mean * stretch, returns.deviation * stretch, returns.root)
        )
        paid = self._plain(option, wide.in_market(market), market, rule)[0] * sample.weight
        terms = self._controls(option, wide, market) * sample.weight[None]
        return Fitted(rule, values.mean(), regress(paid, terms, shares / shares.sum()))

    def values(self, option: Contract, sample: Sample, market: Market, fitted: Fitted) -> Values:
        """Discounted, and unbiased in their first and second derivatives too."""
        values, ratio = self._plain(option, sample.in_market(market), market, fitted.rule)
        values = ratio * (values - fitted.baseline)
        if self.polynomials is not None:
            values -= fitted.multiples @ self._controls(option, sample, market)
        return market.discount(option.maturity) * (sample.weight * values + fitted.baseline)

    def _controls(self, option: Contract, sample: Sample, market: Market) -> Array:
        assert self.polynomials is not None
        share = self.share if isinstance(option, TerminalPayoff) else 0.0
        mean, variance = conditioning.last_period(sample, share)
        mean += sample.returns.at(sample.normals)[:-1, 0].sum(axis=0)
        return self.polynomials.centred(mean, variance, market.forward(sample.times[-1]))

    def _plain(self, option: Any, sample: Sample, market: Market, rule: Any) -> tuple[Values, Any]:
        """Undiscounted values, and a likelihood ratio for them."""
        match option:
            case TerminalPayoff():
                values = conditioning.terminal(option, sample, market, self.share)
            case Asian():
                values = conditioning.asian(option, sample, market)
            case Lookback():
                dates = option.date_count() or (None if self.bridges else len(sample.times))
                values = conditioning.lookback(option, sample, market, dates)
            case Barrier():
                values = barrier(option, sample, market)
            case AllAbove():
                values = conditioning.all_above(option, sample, market)
            case Bermudan():
                follow = exercise.dual_bound if self.upper else exercise.follow_rule
                values = follow(option, sample, market, rule)
            case _:
                return self._any_function(option, sample, market)
        return values, 1.0

    def _any_function(self, option: Any, sample: Sample, market: Market) -> tuple[Values, Any]:
        mean = sample.returns.mean.at[0].add(jnp.log(jnp.reshape(market.spot, (-1, 1))))
        returns, several = sample.returns._replace(mean=mean), jnp.ndim(market.spot) > 0

        def payoff(option: PathFunction, returns: Table) -> Values:
            prices = jnp.exp(running_sum(returns))
            return jax.vmap(option.path_payoff, -1)(prices if several else prices[:, 0])

        if self.pathwise:
            return by_slopes(payoff, option, returns, sample.normals), 1.0
        return by_likelihood(lambda x: payoff(option, x), returns, sample.normals)
