"""A book of each contract that depends on the path, with prices that share no code with ours."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import exotics
import numpy as np
import peers
import QuantLib as ql
from exotics import DIVIDEND, RATE, SPOT, VOL
from scipy.stats import norm, qmc

import diffprice as dp

# An observation today, uneven periods, and a maturity after the last date.
DATES, QUARTERS = [0.0, 0.3, 0.5, 0.9], [0.25, 0.5, 0.75, 1.0]
FLAT, MARKET = dp.BlackScholes(VOL), dp.Market(SPOT, RATE, DIVIDEND)
VOLS, CORRELATION, SPOTS = np.array([0.25, 0.35]), np.array([[1, 0.4], [0.4, 1]]), [80.0, 90.0]
PAIR, PAIR_MARKET = dp.MultiBlackScholes(VOLS, CORRELATION), dp.Market(SPOTS, RATE, DIVIDEND)
DISCOUNTS, LAST = np.exp(-RATE * np.array(DATES)), np.exp(-RATE)


@functools.cache
def paths(assets=1):
    """Lognormal prices on `DATES` and at maturity, by principal components of Sobol points."""
    times = np.array([*DATES[1:], 1.0])
    spots, vols = np.array(SPOTS[:assets]), VOLS[:assets]
    covariance = CORRELATION[:assets, :assets] * np.outer(vols, vols)
    sizes, axes = np.linalg.eigh(np.kron(np.minimum.outer(times, times), covariance))
    normals = norm.ppf(qmc.Sobol(len(sizes), seed=0).random_base2(19) + 2.0**-32)
    moves = (normals @ (axes * sizes**0.5).T[::-1]).reshape(-1, len(times), assets)
    logs = np.pad(moves + np.outer(times, RATE - DIVIDEND - vols**2 / 2), [(0, 0), (1, 0), (0, 0)])
    return (spots * np.exp(logs)).squeeze()


def simulated(*payoffs, assets=1):
    """Each takes the prices on the dates and that at maturity, and discounts what it pays."""
    return lambda: [
        payoff(paths(assets)[:, :-1], paths(assets)[:, -1]).mean() for payoff in payoffs
    ]


def first(events):
    return events & (events.cumsum(axis=1) == 1)


def outside(fixings):
    return (fixings <= 65) | (fixings >= 105)


def autocallable(performances, final, memory):
    value, alive, missed = 0.0, True, 0.0
    for performance, discount in zip(performances.T, DISCOUNTS, strict=True):
        pays = performance >= 0.8
        value += discount * alive * (pays * (0.04 + missed) + (performance >= 1))
        alive, missed = alive & (performance < 1), memory * ~pays * (missed + 0.04)
    return value + LAST * alive * np.where(final >= 0.7, 1, final)


def cliquet(fixings, _):
    returns = np.clip(fixings[:, 1:] / fixings[:, :-1] - 1, -0.05, 0.08)
    return LAST * np.clip(returns.sum(axis=1), 0.0, 0.15)


def means(fixings):
    """Both kinds, with three earlier fixings whose mean was 76."""
    every = np.hstack([np.full((len(fixings), 3), 76.0), fixings])
    return every.mean(axis=1), np.exp(np.log(every).mean(axis=1))


def by_quantlib(build, engine, cases):
    def price(*terms):
        exercise = ql.EuropeanExercise(peers.TODAY + 365)
        option = build(*terms, exercise)
        option.setPricingEngine(engine(peers.lognormal(VOL, SPOT, RATE, DIVIDEND)))
        return option.NPV()

    return lambda: [price(*terms) for terms in cases]


def one_touch():
    """By the first passage's density: paid at the hit, at maturity, and if there is none."""
    times, weights = exotics._gauss(0.0, 1.0)
    level, drift = np.log(95 / SPOT), RATE - DIVIDEND - VOL**2 / 2
    chances = weights * level / times * norm.pdf(level, drift * times, VOL * times**0.5)
    return [chances @ np.exp(-RATE * times), LAST * chances.sum(), LAST * (1 - chances.sum())]


def continuous_geometric_put():
    """Half of a year has passed, at an average of 76."""
    variance = (VOL / 1.5) ** 2 / 3
    mean = (0.5 * np.log(76) + np.log(SPOT) + (RATE - DIVIDEND - VOL**2 / 2) / 2) / 1.5
    return [LAST * exotics.black(82, np.exp(mean + variance / 2), variance, False)]


class Trade(NamedTuple):
    contract: object
    expected: Callable
    model: object = FLAT
    market: dp.Market = MARKET


TOUCHES = {"no_touch": [False, False, True], "at_hit": [True, False, False]}
LIMITS = {"local_floor": -0.05, "local_cap": 0.08, "global_floor": 0.0, "global_cap": 0.15}
LEVELS, PAST = {"coupon_barrier": 0.8, "protection": 0.7}, {"past": 3, "past_average": 76.0}
BOTH = [False, True]

# fmt: off
TRADES = {
    "barrier": Trade(
        dp.Barrier(78.0, 1.0, 65.0, 105.0, DATES, knock_in=BOTH, rebate=3.0),
        simulated(
            lambda x, s: LAST * ~outside(x).any(1) * (s - 78).clip(0)
                         + 3 * first(outside(x)) @ DISCOUNTS,
            lambda x, s: LAST * np.where(outside(x).any(1), (s - 78).clip(0), 3))),
    "continuous barrier": Trade(
        dp.Barrier(78.0, 1.0, 70.0, knock_in=BOTH, rebate=3.0),
        by_quantlib(lambda kind, end: ql.BarrierOption(kind, 70, 3, peers.payoff(78, True), end),
                    ql.AnalyticBarrierEngine, [[ql.Barrier.DownOut], [ql.Barrier.DownIn]])),
    "touch": Trade(
        dp.Touch(1.0, 65.0, 105.0, DATES, **TOUCHES),
        simulated(lambda x, _: first(outside(x)) @ DISCOUNTS, lambda x, _: LAST * outside(x).any(1),
                  lambda x, _: LAST * ~outside(x).any(1))),
    "continuous touch": Trade(dp.Touch(1.0, upper=95.0, **TOUCHES), one_touch),
    "lookback": Trade(
        dp.Lookback(82.0, 1.0, DATES, BOTH, extreme=[75.0, 78.0]),
        simulated(lambda x, _: LAST * (82 - x.min(1).clip(None, 75)),
                  lambda x, _: LAST * (x.max(1) - 82).clip(0))),
    "continuous lookback": Trade(
        dp.Lookback(None, 1.0, None, BOTH, extreme=[88.0, 75.0]),
        by_quantlib(lambda level, kind, end: ql.ContinuousFloatingLookbackOption(
                        level, ql.FloatingTypePayoff(kind), end),
                    ql.AnalyticContinuousFloatingLookbackEngine,
                    [(88, ql.Option.Put), (75, ql.Option.Call)])),
    "Asian": Trade(
        dp.Asian(79.0, 1.0, DATES, geometric=BOTH, **PAST),
        simulated(*(lambda x, _, i=i: LAST * (means(x)[i] - 79).clip(0) for i in BOTH))),
    "average strike": Trade(
        dp.Asian(None, 1.0, DATES, geometric=BOTH, **PAST),
        simulated(*(lambda x, s, i=i: LAST * (s - means(x)[i]).clip(0) for i in BOTH))),
    "continuous Asian": Trade(
        dp.Asian(82.0, 1.0, None, False, [True], past=0.5, past_average=76.0),
        continuous_geometric_put),
    "forward start": Trade(
        dp.ForwardStart([1.05], 1.0, start=0.5),
        simulated(lambda x, s: LAST * (s - 1.05 * x[:, 2]).clip(0))),
    "cliquet": Trade(dp.Cliquet([1.0], DATES, **LIMITS), simulated(cliquet)),
    "autocallable": Trade(
        dp.Autocallable(88.0, 1.0, DATES, 0.04, memory=BOTH, **LEVELS),
        simulated(*(lambda x, s, i=i: autocallable(x / 88, s / 88, i) for i in BOTH))),
    "Bermudan": Trade(
        dp.Bermudan([88.0], 1.0, 4, False),
        lambda: [exotics.bermudan_put(88, QUARTERS)(SPOT, VOL, RATE, 0)]),
    # With a right for each date, each is a European option.
    "swing": Trade(
        dp.Swing([82.0], 1.0, DATES, ups=4, downs=4),
        simulated(lambda x, _: abs(x - 82) @ DISCOUNTS)),
    "American": Trade(
        dp.American([88.0], 1.0, False),
        lambda: [peers.american(88.0, 1.0, False, VOL, SPOT, RATE, DIVIDEND)]),
    "basket": Trade(
        dp.Basket([85.0, -5.0], 1.0, [[0.4, 0.6], [1.0, -1.0]]),
        simulated(lambda _, s: LAST * (s @ [0.4, 0.6] - 85).clip(0),
                  lambda _, s: LAST * (s @ [1, -1] + 5).clip(0), assets=2), PAIR, PAIR_MARKET),
    "rainbow": Trade(
        dp.Rainbow(85.0, 1.0, BOTH, best=BOTH),
        simulated(lambda _, s: LAST * (85 - s.min(1)).clip(0),
                  lambda _, s: LAST * (s.max(1) - 85).clip(0), assets=2), PAIR, PAIR_MARKET),
    "worst of": Trade(
        dp.Autocallable([[88.0, 92.0]], 1.0, DATES, 0.04, **LEVELS),
        simulated(lambda x, s: autocallable((x / [88, 92]).min(2), (s / [88, 92]).min(1), True),
                  assets=2), PAIR, PAIR_MARKET),
}
# fmt: on
