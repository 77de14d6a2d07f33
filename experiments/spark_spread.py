"""Fusai and Roncoroni (2008), table 19.3: a gas plant, from a model and a payoff of one's own.

The book gives no horizon, discount curve or starting prices. Here they are ten years, a flat 8%,
and the trends at the end of its sample.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import diffprice as dp

YEARS, RATE, SAMPLE_YEARS = 10, 0.08, 7
DAYS = 365 * YEARS
PRINTED = {6: 1_064_232, 8: 759_768, 10: 545_664, 12: 399_024}
POSITIVE = dp.Domain(0.0)


def power_trend(time: jax.Array) -> jax.Array:
    """Of the log price, with time counted from the end of the sample."""
    angle = 2 * np.pi * time
    seasons = -0.084373 * jnp.cos(angle - 0.374401) + 0.055531 * jnp.cos(2 * angle - 0.390401)
    return 3.167108 + 0.053377 * (SAMPLE_YEARS + time) + seasons


def gas_trend(time: jax.Array) -> jax.Array:
    """Likewise."""
    return 0.939152 + 0.063992 * (SAMPLE_YEARS + time)


class PowerAndGas(dp.PathModel):
    """Power with spikes (Geman and Roncoroni 2006) and gas, each drawn back to its trend."""

    gas_variance: jax.Array = dp.parameter(POSITIVE)
    correlation: jax.Array = dp.parameter(dp.Domain(-1.0, 1.0))
    shocks = 4

    def assets(self) -> int:
        return 2

    def step(self, state: jax.Array, time: jax.Array, dt: jax.Array, normals: jax.Array) -> list:
        today, now, later = (
            jnp.stack([power_trend(t), gas_trend(t)]) for t in (0.0, time, time + dt)
        )
        power, gas = state + (today - now)[:, None]

        rate = 8.45 * (2 / (1 + jnp.abs(jnp.sin(np.pi * (time - 0.5)))) - 1)
        size = -jnp.log1p(ndtr(normals[3]) * np.expm1(-0.094438 * 1.739186)) / 0.094438
        spike = jnp.where(power > 1.65, -size, size * (ndtr(normals[2]) < rate * dt))
        variance = 9.369858 - 7.069798 * jnp.cos(np.pi * time - 0.278851) ** 2
        power += -32.04205 * power * dt + jnp.sqrt(variance * dt) * normals[0] + spike

        noise = self.correlation * normals[0] + jnp.sqrt(1 - self.correlation**2) * normals[1]
        gas += -4.4524 * gas * dt + jnp.sqrt(self.gas_variance * dt) * noise
        return [power + later[0] - today[0], gas + later[1] - today[1]]


def plant(heat_rate: float) -> Callable[[jax.Array], jax.Array]:
    """A megawatt that runs all day whenever that pays. Profits earn interest until the end."""
    growth = np.exp(RATE * (YEARS - np.arange(1, DAYS + 1) / 365))
    return lambda path: 24 * jnp.maximum(path[:, 0] - heat_rate * path[:, 1], 0) @ growth


def main() -> None:
    """Print the plant's value and its slope to the correlation, for each heat rate."""
    # With the yield at the rate, the forward is today's price, and the model carries the trend.
    market = dp.Market(np.exp([power_trend(jnp.zeros(())), gas_trend(jnp.zeros(()))]), RATE, RATE)
    engine = dp.MonteCarlo(0, paths=2000, steps=DAYS, pathwise=True)
    for heat_rate, printed in PRINTED.items():
        option = dp.PathPayoff(plant(heat_rate), YEARS, DAYS)

        def value(
            correlation: float, option: dp.PathPayoff = option
        ) -> tuple[jax.Array, dp.Result]:
            result = dp.evaluate(option, PowerAndGas(1.315, correlation), market, engine)
            return result.value, result

        slope, result = jax.jacfwd(value, has_aux=True)(0.1912)
        print(
            f"Heat rate {heat_rate}: ${result.value:,.0f} ({result.error:,.0f}), "
            f"against {printed:,}. A correlation 0.1 higher adds {0.1 * slope:,.0f}."
        )


if __name__ == "__main__":
    main()
