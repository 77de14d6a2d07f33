"""How well a local volatility and a leverage meet whole chains, and where a quote's vega lies."""

import argparse
from pathlib import Path

import numpy as np

import calibrate as cal
import diffprice as dp
from experiments.benchmarks import inputs, leverage

SAMPLED = 200


def vega_shares(fit: cal.Fit) -> tuple[float, float]:
    """The shares of quotes with Black's vega to 2%, and with 90% of it on their own expiry."""
    surface, market = fit.surface, fit.market
    logs = np.log(surface.strike / market.forward(surface.maturity))
    near = np.flatnonzero(abs(logs) < 2 * surface.implied_vol * np.sqrt(surface.maturity))
    places = np.random.default_rng(0).permutation(near)[:SAMPLED]
    options = dp.European(surface.strike[places], surface.maturity[places], logs[places] >= 0)
    vols = (surface.implied_vol + fit.residuals)[places]
    black = np.asarray(dp.greeks(options, dp.BlackScholes(vols), market).vega)
    risk = np.asarray(fit.quote_risk(options))
    own = np.where(surface.maturity == surface.maturity[places, None], risk, 0).sum(axis=1)
    return np.mean(abs(risk.sum(axis=1) / black - 1) < 0.02), np.mean(own > 0.9 * black)


def leverage_errors(fit: cal.Fit) -> tuple[float, float, float]:
    """In vol points RMS: the fit from the middles, and a simulation from those and from the fit."""
    own = fit.residuals[leverage.counted(fit.surface)]
    simulated = leverage.simulated_gaps(fit, fit.model.leverage)
    return leverage.rms(own), leverage.rms(simulated), leverage.rms(simulated - own)


def main() -> None:
    """Print a row for each chain."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="full option chains; the default is simulated")
    chains = {Path(path).name: cal.read_quotes(path) for path in parser.parse_args().files}
    for name, chain in (chains or {"Simulated": inputs.chain_with_spreads()}).items():
        local = cal.fit(dp.LocalVol, chain)
        shares = (f"{share:.1%}" for share in (local.inside_spread, *vega_shares(local)))
        mixed = cal.fit(dp.StochasticLocalVol, leverage.in_forwards(chain))
        errors = (f"{error:.2f}" for error in leverage_errors(mixed))
        print(f"| {' | '.join([name, f'{len(chain):,}', *shares, *errors])} |", flush=True)


if __name__ == "__main__":
    main()
