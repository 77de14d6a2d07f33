"""One of each model and contract, with ordinary parameters."""

import diffprice as dp

HESTON = (0.04, 2.0, 0.06, 0.5, -0.7)
MODELS = [
    dp.BlackScholes(0.25),
    dp.Merton(0.2, 0.5, -0.1, 0.15),
    dp.Kou(0.16, 1.0, 0.4, 10.0, 5.0),
    dp.NIG(12.0, -4.0, 0.5),
    dp.VarianceGamma(0.2, 0.04, -0.2),
    dp.Meixner(0.3, -0.8, 1.0),
    dp.CGMY(0.5, 5.0, 12.0, 0.8),
    dp.LogStable(0.2, 1.7),
    dp.LognormalMixture(0.15, 0.3, 0.35, -0.2),
    dp.Heston(*HESTON),
    dp.Bates(*HESTON, 0.4, -0.1, 0.15),
    dp.SVCJ(*HESTON, 0.4, -0.1, 0.1, 0.05, -0.4),
    dp.SteinStein(0.25, 3.0, 0.2, 0.2, -0.5),
    dp.PiecewiseHeston(0.04, [2.0, 1.0], [0.06, 0.09], [0.5, 0.3], [-0.7, -0.2], [0.8]),
    dp.TwoFactorBates(
        [0.02, 0.03],
        [0.5, 4.0],
        [0.03, 0.02],
        [0.2, 0.6],
        [-0.3, -0.8],
        [0.1, 0.3],
        [5.0, 2.0],
        -0.1,
        0.1,
    ),
]
PROJECTED = [
    dp.Jacobi(0.04, 1.5, 0.05, 0.4, -0.6, 0.005, 0.3),
    dp.HullWhite(0.2, 2.0, 0.22, 0.1, 0.3, -0.5),
    dp.GarchDiffusion(0.04, 2.0, 0.05, -0.004, 0.8, 0.0),
]
CONTRACTS = [
    dp.European(82.0, 1.0),
    dp.Digital(82.0, 1.0),
    dp.AssetOrNothing(82.0, 1.0),
    dp.ForwardStart(1.05, 1.0, start=0.4),
    dp.PolynomialOption([-20, -5, 0.05], 1.0),
    dp.VarianceOption(0.04, 1.0),
    dp.VarianceSwap(0.04, 1.0, 4),
    dp.Asian(82.0, 1.0),
    dp.Barrier(82.0, 1.0, lower=70.0),
    dp.Lookback(82.0, 1.0),
    dp.Bermudan(82.0, 1.0, 4),
    dp.American(82.0, 1.0),
    dp.Swing(82.0, 1.0, 4),
    dp.BondOption(0.9, 1.0, [1.0], [2.0]),
    dp.PathPayoff(sum, 1.0, 4),
    dp.MultiDigital([80.0, 90.0], 1.0),
    dp.AsianDigital([80.0, 90.0], 1.0, 4),
    dp.TripleObligation([80.0, 90.0]),
    dp.Touch(1.0, lower=70.0),
    dp.Cliquet(1.0, 4, local_cap=0.05),
    dp.Autocallable(80.0, 1.0, 4, 0.02),
    dp.Basket(82.0, 1.0, [0.5, 0.5]),
    dp.Rainbow(82.0, 1.0),
]


def named(part):
    return type(part).__name__
