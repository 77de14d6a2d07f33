"""Fusai and Roncoroni (2008), table 14.4: three models under six losses, on FTSE 100 calls.

Five quotes of table 14.1 allow arbitrage as printed. They are moved here to the strikes that make
the smiles smooth, which is an inference. Quotes of 2.5 or less are left out, as in the book.
"""

import numpy as np

import calibrate as cal
import diffprice as dp

# Days to expiry: the lowest strike, the step between strikes, and the prices.
# fmt: off
CALLS = {
    37: (4125, 50, [370.5, 322.5, 276, 230.5, np.nan, 146, 107.5, 74.5, 49, 29, 16.5, 8.5, 4.5]),
    64: (4125, 50, [388.5, 343, 299.5, 256.5, 215, 176.5, 140.5, 108.5, 81.5, 58.5, 40, 27, 16.5,
                    9.5, 5]),
    92: (4125, 50, [415.5, 370, 326.5, 285, 245, 207, 170, 138.5, 109.5, 83.5, 61.5, 44.5, 32, 22,
                    15, 10, 6.5, 4]),
    153: (4125, 100, [444.5, np.nan, 286.5, 214.5, 153, 104.5, 67, np.nan, 21.5]),
    243: (4125, 100, [511.5, 434.5, 360.5, 290, 226, 172.5, 127.5, 89.5, 62.5]),
}
# fmt: on
MONTHS = np.array([1, 2, 3, 4, 6, 9, 12]) / 12
LIBOR = np.array([4.161, 4.270, 4.376, 4.428, 4.486, 4.552, 4.821]) / 100
MARKET = dp.Market(4485.4, dp.Curve(MONTHS, np.log1p(LIBOR * MONTHS) / MONTHS), np.log1p(0.03592))
# Each loss as the book sums it, for Black-Scholes, Heston and Bates.
PRINTED = {
    ("absolute", "price"): (1000.27, 224.55, 162.67),
    ("squared", "price"): (25080.6, 1385.3, 624.4),
    ("relative", "price"): (1.9055, 0.1333, 0.0894),
    ("absolute", "vol"): (1.5132, 0.3194, 0.2786),
    ("squared", "vol"): (0.0500, 0.0032, 0.0022),
    ("relative", "vol"): (2.1222, 0.0790, 0.0790),
}


def main() -> None:
    """Print each fit's summed loss, with the book's in brackets."""
    rows = [
        (first + step * i, days / 365, price)
        for days, (first, step, prices) in CALLS.items()
        for i, price in enumerate(prices)
        if price > 0
    ]
    strike, maturity, prices = np.array(rows).T
    vols = np.asarray(dp.implied_vol(prices, dp.European(strike, maturity), MARKET))
    surface = cal.Surface.from_implied_vols(strike, maturity, vols, MARKET)

    print("| Loss | On | BlackScholes | Heston | Bates |\n|---|---|---|---|---|")
    for (loss, on), printed in PRINTED.items():
        quoted, cells = prices if on == "price" else vols, []
        # The book's relative error is the call's, where `fit` takes the cheaper option's.
        settings = {"weights": quoted**-2.0} if loss == "relative" else {"loss": loss}
        for model, theirs in zip((dp.BlackScholes, dp.Heston, dp.Bates), printed, strict=True):
            fit = cal.fit(model, surface, on=on, **settings)
            errors = np.abs(np.asarray(cal.residuals(fit.model, surface, on=on)))
            terms = {"absolute": errors, "squared": errors**2, "relative": (errors / quoted) ** 2}
            cells.append(f"{terms[loss].sum():.4g} ({theirs:.4g}){'' if fit.converged else '*'}")
        print(f"| {loss} | {on} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
