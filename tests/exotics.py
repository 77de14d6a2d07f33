"""Black-Scholes prices of path-dependent options, and Greeks from them by differences."""

import numpy as np
from scipy.stats import norm

SPOT, RATE, DIVIDEND, VOL, MATURITY = 80.0, 0.05, 0.03, 0.25, 1.0


def greeks(price):
    """`price(spot, vol, rate, elapsed)`, with dates that stay where they are as time passes."""

    def at(s=0.0, v=0.0, r=0.0, t=0.0):
        return price(SPOT + 0.05 * s, VOL + 1e-3 * v, RATE + 1e-4 * r, 1e-4 * t)

    return {
        "price": at(),
        "delta": (at(s=1) - at(s=-1)) / 0.1,
        "gamma": (at(s=1) - 2 * at() + at(s=-1)) / 0.05**2,
        "theta": (at(t=1) - at(t=-1)) / 2e-4,
        "rho": (at(r=1) - at(r=-1)) / 2e-4,
        "vega": (at(v=1) - at(v=-1)) / 2e-3,
        "vanna": (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / 2e-4,
        # Wide steps, since a reference's own grid leaves small ripples.
        "volga": sum(w * at(v=8 * n) for n, w in enumerate([-1, 16, -30, 16, -1], -2)) / 768e-6,
    }


def black(strike, forward, variance, call=True):
    sign, d = 2 * call - 1, np.log(forward / strike) / variance**0.5 + variance**0.5 / 2
    return sign * (forward * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - variance**0.5)))


def geometric_asian(strike, dates):
    def price(spot, vol, rate, elapsed):
        times, left = np.asarray(dates) - elapsed, MATURITY - elapsed
        variance = vol**2 * np.minimum.outer(times, times).mean()
        forward = spot * np.exp((rate - DIVIDEND - vol**2 / 2) * times.mean() + variance / 2)
        return np.exp(-rate * left) * black(strike, forward, variance)

    return price


def _gauss(low, high, count=300):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (1 + nodes) / 2, weights * (high - low) / 2


def barrier(strike, lower, upper, dates, call):
    """A knock-out: by a sine series if it is watched all the time, and else by quadrature."""

    def price(spot, vol, rate, elapsed):
        drift, left, start = rate - DIVIDEND - vol**2 / 2, MATURITY - elapsed, np.log(spot)
        low, high = np.log(lower or SPOT / 12), np.log(upper or SPOT * 12)
        money = (max(low, np.log(strike)), high) if call else (low, min(high, np.log(strike)))
        x, weights = _gauss(*money)
        value = weights * abs(np.exp(x) - strike) * np.exp(-rate * left)
        if dates is None:
            waves = np.pi * np.arange(1, 200) / (high - low)
            series = np.sin(waves * (start - low)) * np.exp(-0.5 * (waves * vol) ** 2 * left)
            tilt = np.exp(drift * (x - start - drift * left / 2) / vol**2)
            return value @ (tilt * (np.sin(np.outer(x - low, waves)) @ series)) * 2 / (high - low)
        for step in np.diff(np.asarray(dates) - elapsed, prepend=0)[:0:-1]:
            y, weights = _gauss(low, high)
            value = weights * (norm.pdf(x - y[:, None], drift * step, vol * step**0.5) @ value)
            x = y
        first = dates[0] - elapsed
        return norm.pdf(x - start, drift * first, vol * first**0.5) @ value

    return price


def lookback_call(strike):
    """Watched all the time, from the law of a Brownian maximum."""

    def price(spot, vol, rate, elapsed):
        drift, left = rate - DIVIDEND - vol**2 / 2, MATURITY - elapsed
        y, weights = _gauss(np.log(max(strike, spot) / spot), 3.0)
        law = norm(drift * left, vol * left**0.5)
        beyond = law.sf(y) + np.exp(2 * drift * y / vol**2) * law.cdf(-y)
        return np.exp(-rate * left) * (
            max(spot - strike, 0) + spot * weights @ (np.exp(y) * beyond)
        )

    return price


def floating_lookback_put(dates):
    """On equally spaced dates, by Spitzer's identity. It has no theta."""

    def price(spot, vol, rate, _):
        times, highest = np.arange(1, dates + 1) / dates, [1.0]
        gains = 1 + black(1.0, np.exp((rate - DIVIDEND) * times), vol**2 * times)
        for n in range(1, dates + 1):
            highest.append(gains[:n] @ highest[::-1] / n)
        return spot * (np.exp(-rate) * highest[-1] - np.exp(-DIVIDEND))

    return price


def _cell_maximum(first, second):
    """Averaged over each node's cell, so that it does not matter where the kink falls."""
    gap = first - second
    rise = abs(np.gradient(gap)) + 1e-300
    return second + np.where(abs(gap) < rise / 2, (gap + rise / 2) ** 2 / (2 * rise), gap.clip(0))


def bermudan_put(strike, dates):
    def price(spot, vol, rate, elapsed):
        x, drift = np.linspace(2.9, 5.9, 1901), rate - DIVIDEND - vol**2 / 2
        value, steps = 0.0, np.diff(np.asarray(dates) - elapsed, prepend=0)
        for i, step in reversed(list(enumerate(steps))):
            origin = x[:, None] if i else np.log(spot)
            kernel = norm.pdf(x - origin, drift * step, vol * step**0.5) * (x[1] - x[0])
            value = np.exp(-rate * step) * kernel @ _cell_maximum(strike - np.exp(x), value)
        return value

    return price
