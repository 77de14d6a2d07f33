"""The script. Its argument is the number of strikes."""

import json
import sys

import jax
import numpy as np

import calibrate as cal
import diffprice as dp

count = int(sys.argv[1])
model, market = dp.Heston(0.04, 1.5, 0.05, 0.6, -0.7), dp.Market(100.0, 0.03, 0.01)
options, one = dp.European(np.linspace(90, 110, count), 1.0), dp.European(100.0, 1.0)

prices = dp.price(options, model, market)
dp.price(dp.European(np.linspace(90, 110, count + 2), 1.0), model, market)
dp.price(one, model, market)
vols = dp.implied_vol(prices, options, market)
greeks = dp.greeks(options, model, market)
slopes = jax.grad(lambda model: dp.price(one, model, market))(model)
fit = cal.fit(dp.Heston, cal.read_quotes())
fitted = dp.price(dp.European(np.linspace(3900, 4200, count), 0.2), fit.model, fit.market)

found = prices, vols, greeks.gamma, greeks.vega, slopes.rho, fit.rmse, fitted
print(json.dumps([np.asarray(x).item(0) for x in found]))
