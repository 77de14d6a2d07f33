"""The jobs that are raced, through the public interface."""

import jax
import numpy as np
from pyvolr import black76

import calibrate as cal
import diffprice as dp
from experiments.benchmarks import fourier_option_pricer, inputs, quantlib
from experiments.benchmarks.inputs import DAYS, MARKET, MODEL, START
from experiments.benchmarks.timing import Row, race

_FOP = "fourier-option-pricer"


def surface() -> list[Row]:
    """2,000 Heston calls, as a grid, as shuffled flat arrays, and inside the caller's `jit`."""
    grid = inputs.calls()
    flat, order = inputs.shuffled(grid)
    jitted = jax.jit(lambda options, model: dp.price(options, model, MARKET))
    ours, mixed, inside, peer, sinc, cos = race(
        lambda: dp.price(grid, MODEL, MARKET),
        lambda: dp.price(flat, MODEL, MARKET),
        lambda: jitted(grid, MODEL),
        quantlib.pricer(np.asarray(grid.strike), DAYS[:, None], MODEL, MARKET),
        fourier_option_pricer.pricer(grid, MODEL, MARKET, "sinc"),
        fourier_option_pricer.pricer(grid, MODEL, MARKET, "cos"),
        rounds=30,
    )

    def gap(a: np.ndarray, b: np.ndarray) -> str:
        return f"{np.abs(a - b).max() / 100:.0e} of spot"

    return [
        Row("surface", "QuantLib", ours, peer, gap(ours.result, peer.result)),
        Row("shuffled", "QuantLib", mixed, peer, gap(mixed.result, peer.result.ravel()[order])),
        Row("inside `jit`", "QuantLib", inside, peer, gap(inside.result, peer.result)),
        Row("surface", f"{_FOP} SINC", ours, sinc, gap(ours.result, sinc.result)),
        Row("surface", f"{_FOP} COS", ours, cos, gap(ours.result, cos.result)),
    ]


def derivatives() -> list[Row]:
    """Each option's Greeks, and the gradient of a loss on the surface."""
    options = inputs.calls()
    target = dp.price(options, dp.BlackScholes(0.2), MARKET)

    def loss(model: dp.Heston) -> jax.Array:
        return ((dp.price(options, model, MARKET) - target) ** 2).mean()

    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    prices, greeks, slopes, alone, gradient = race(
        lambda: dp.price(options, MODEL, MARKET),
        lambda: dp.greeks(options, MODEL, MARKET),
        lambda: dp.greeks(options, MODEL, MARKET, order=1),
        lambda: value(MODEL),
        lambda: both(MODEL),
        rounds=30,
    )
    return [
        Row("all Greeks", "the prices", greeks, prices, "", cost=True),
        Row("first-order Greeks", "the prices", slopes, prices, "", cost=True),
        Row("gradient", "the loss", gradient, alone, "", cost=True),
    ]


def fit(name: str, quotes: cal.Surface, rounds: int) -> list[Row]:
    """Heston from one start. All sides get whole days, and strikes as a share of the forward."""
    table, market = quotes.quotes, dp.Market(100.0)
    strike = (100 * table["strike"] / table["forward"]).to_numpy()
    days, vols = np.round(365 * table["maturity"].to_numpy()), table["implied_vol"].to_numpy()
    same = cal.Surface.from_implied_vols(strike, days / 365, vols, market)
    ours, *peers = race(
        lambda: cal.fit(START, same),
        quantlib.fitter(strike, days, vols, START, market),
        fourier_option_pricer.fitter(strike, days, vols, START, market),
        rounds=rounds,
    )

    def agreement(theirs: dp.Heston) -> str:
        judged = cal.fit(theirs, same, max_steps=0)
        return f"RMSE {100 * ours.result.rmse:.4f}, theirs {100 * judged.rmse:.4f}"

    return [
        Row(f"{name}, {len(same):,} quotes", peer_name, ours, peer, agreement(peer.result))
        for peer_name, peer in zip(("QuantLib", _FOP), peers, strict=True)
    ]


def implied_vol() -> list[Row]:
    """A million options. The peer gets its calls and its puts apart, with one flag for each."""
    prices, option, market = inputs.black_quotes()
    sides = {"c": np.asarray(option.call) == 1, "p": np.asarray(option.call) == 0}
    parts = [
        (prices[own], flag, 100.0, option.strike[own], option.maturity[own], 0.0)
        for flag, own in sides.items()
    ]
    ours, peer = race(
        lambda: dp.implied_vol(prices, option, market),
        lambda: [black76.implied_vol(*part) for part in parts],
        rounds=15,
    )
    apart = np.concatenate([np.asarray(ours.result)[own] for own in sides.values()])
    gap = np.abs(apart - np.concatenate(peer.result)).max()
    return [Row("implied vol, a million", "pyvolr", ours, peer, f"{gap:.0e}")]
