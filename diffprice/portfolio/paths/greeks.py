"""Each trade's Greeks on one block of paths, and the gradient of them all to the model."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from diffprice.portfolio.batch import GREEKS
from diffprice.portfolio.paths.payoffs import Payoff
from diffprice.portfolio.paths.simulation import BLOCK, Paths, Simulation, replicates

_Greeks = Float[np.ndarray, "trades greeks replicates"]

# To each side: of the spot as a share, of the volatilities, and of the rate.
_DELTA_BUMP, _GAMMA_BUMP, _VOL_BUMP, _RATE_BUMP = 0.002, 0.01, 0.005, 0.005
_DAY = 1 / 365
# A bump changes the logarithm of a positive number by at most this.
_MOST_CHANGE = 1.0


def pathwise(simulation: Simulation, payoffs: list[Payoff], move: Any) -> tuple[_Greeks, Any]:
    """For scale-invariant returns: a payoff's derivative to its prices, times theirs to an input.

    A kink has no second derivative, so gamma is the change in that delta over a move of 1%.
    """
    spot, times = float(simulation.market.spot), simulation.times
    paths, to_model = simulation.along(move, model=1.0)
    # An extreme is taken to fall midway through its step.
    middles = times - 0.5 * np.diff(times, prepend=0.0)
    ages = np.concatenate([times, middles, middles])[: len(paths.prices), None]

    def in_proportion(factor: Any) -> Paths:
        return Paths(factor * paths.prices, 0 * paths.weight)

    changes = {"delta": in_proportion(1 / spot), "vega": to_model, "rho": in_proportion(ages)}
    changes["theta"] = simulation.along(move, time=1.0)[1]
    found, gradient = _first_order(payoffs, paths, changes)

    def derivatives(paths: Paths, change: Paths, scale: float = 1.0) -> np.ndarray:
        pairs = ((x, *x.slopes(paths.prices, scale)) for x in payoffs)
        return np.array([_derivative(x, y[0], slopes, paths, change) for x, y, slopes in pairs])

    ratios = 1 + 0.5 * _GAMMA_BUMP * np.array([1, -1])
    up, down = (derivatives(paths, in_proportion(1 / (x * spot)), x) for x in ratios.tolist())
    found["gamma"] = (up - down) / (_GAMMA_BUMP * spot)
    # Time passes in the first step, whose noise would swamp theta unless it is taken both ways.
    first = simulation.mirrored(times[1]).along(move, time=1.0)
    found["theta"] += 0.5 * (derivatives(*first) - derivatives(paths, changes["theta"]))
    return np.stack([found[name] for name in GREEKS], axis=1), simulation.pulled_back(gradient)


def by_differences(simulation: Simulation, payoffs: list[Payoff], move: Any) -> tuple[_Greeks, Any]:
    """For steps that depend on the price, by bumps of a desk's size on the same draws.

    Under a rough local volatility, a path's own derivative can grow without bound.
    """
    market, times, spot = simulation.market, simulation.times, float(simulation.market.spot)
    found, gradient = _first_order(payoffs, simulation.paths(), {})

    def values(own: Simulation) -> np.ndarray:
        return values_on(own.paths(), payoffs)

    def shifted(**shifts: float) -> Simulation:
        return simulation._replace(market=jax.tree.map(np.asarray, market.shifted(**shifts)))

    up, down = (values(simulation.at_spot(spot * (1 + x))) for x in (_DELTA_BUMP, -_DELTA_BUMP))
    found["delta"] = (up - down) / (2 * _DELTA_BUMP * spot)
    up, down = (values(simulation.at_spot(spot * (1 + x))) for x in (_GAMMA_BUMP, -_GAMMA_BUMP))
    found["gamma"] = (up + down - 2 * found["price"]) / (_GAMMA_BUMP * spot) ** 2
    models = (_bumped(simulation.model, move, x) for x in (_VOL_BUMP, -_VOL_BUMP))
    up, down = (values(simulation._replace(model=x)) for x in models)
    found["vega"] = (up - down) / (2 * _VOL_BUMP)
    up, down = (values(shifted(rate=x)) for x in (_RATE_BUMP, -_RATE_BUMP))
    found["rho"] += (up - down) / (2 * _RATE_BUMP)

    # The spot is held, so no dividend may pass.
    due = np.zeros(0) if market.cash is None else np.asarray(market.cash.times)
    day = min(_DAY, 0.5 * due[due > 0].min(initial=np.inf), 0.5 * times[-1])
    opposite = simulation.mirrored(times[np.searchsorted(times, day)])
    aged = {"times": np.maximum(times - day, 0.0), "market": market.aged(day)}
    aged = jax.tree.map(np.asarray, aged)
    later = values(simulation._replace(**aged)) + values(opposite._replace(**aged))
    found["theta"] += (later - found["price"] - values(opposite)) / (2 * day)
    return np.stack([found[name] for name in GREEKS], axis=1), simulation.pulled_back(gradient)


def values_on(paths: Paths, payoffs: list[Payoff], scale: float = 1.0) -> np.ndarray:
    """Each trade's replicates, if all prices are so many times these."""
    return np.array([replicates(paths.weight * x.values(paths.prices, scale)) for x in payoffs])


def _first_order(
    payoffs: list[Payoff], paths: Paths, changes: dict[str, Paths]
) -> tuple[dict[str, np.ndarray], Paths]:
    """The prices, their derivatives along some changes, and the book's gradient to the paths.

    Theta and rho include what discounting adds to them.
    """
    rows, gradient = [], jax.tree.map(np.zeros_like, paths)
    for payoff in payoffs:
        values, slopes = payoff.slopes(paths.prices)
        price, theta, rho = replicates(paths.weight * values)
        own = {"price": price, "theta": theta, "rho": rho}
        for name, change in changes.items():
            own[name] = own.get(name, 0.0) + _derivative(payoff, values[0], slopes, paths, change)
        rows.append(own)
        share = payoff.trade.quantity / BLOCK
        for row, slope in zip(payoff.rows.flat, slopes.reshape(-1, BLOCK), strict=True):
            gradient.prices[row] += share * paths.weight * slope
        gradient.weight[:] += share * (values[0] - values[0].mean())
    return {name: np.array([x[name] for x in rows]) for name in rows[0]}, gradient


def _derivative(
    payoff: Payoff, value: np.ndarray, slopes: np.ndarray, paths: Paths, change: Paths
) -> Float[np.ndarray, " replicates"]:
    own = np.einsum("sdp,sdp->p", slopes, change.prices[payoff.rows])
    return replicates(paths.weight * own + change.weight * (value - value.mean()))


def _bumped(model: Any, move: Any, size: float) -> Any:
    """Positive numbers move in their logarithms, and so stay positive."""

    def one(value: Any, change: Any) -> np.ndarray:
        value, change = np.asarray(value), size * np.asarray(change)
        relative = np.clip(change / np.where(value > 0, value, 1.0), -_MOST_CHANGE, _MOST_CHANGE)
        return np.where(value > 0, value * np.exp(relative), value + change)

    return jax.tree.map(one, model, move)
