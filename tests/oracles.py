"""Prices that share no code with the package: textbook formulas in mpmath, and QuantLib."""

import jax
import mpmath as mp
import numpy as np
import QuantLib as ql


def parameters(model):
    return {name: mp.mpf(float(getattr(model, name))) for name in model.parameters()}


def _heston(z, t, v0, kappa, theta, sigma, rho):
    b = kappa - rho * sigma * z
    d = mp.sqrt(b * b - sigma**2 * z * (z - 1))
    g, decay = (b - d) / (b + d), mp.exp(-d * t)
    a = kappa * theta * ((b - d) * t - 2 * mp.log((1 - g * decay) / (1 - g)))
    return (a + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / sigma**2


def _jumps(z, t, jump_rate, jump_mean, jump_std):
    def one(z):
        return mp.exp(z * jump_mean + (z * jump_std) ** 2 / 2) - 1

    return jump_rate * t * (one(z) - z * one(1))


def _bates(z, t, jump_rate, jump_mean, jump_std, **heston):
    return _heston(z, t, **heston) + _jumps(z, t, jump_rate, jump_mean, jump_std)


LOG_MOMENTS = {
    "BlackScholes": lambda z, t, vol: vol**2 * t * z * (z - 1) / 2,
    "Heston": _heston,
    "Bates": _bates,
}


def expectation(model, k, t, power, damping=0.5, tilt=0.0, breaks=None):
    """`E[(exp(X) - exp(k))**power; X > k]` by mpmath's quadrature, less residues if the damping is
    not right of the poles. `tilt` turns the contour, to follow slowly decaying integrands."""
    with mp.workdps(25):
        values, turn = parameters(model), mp.expj(tilt)

        def integrand(u):
            z = damping + 1j * u * turn
            moment = LOG_MOMENTS[type(model).__name__](z, mp.mpf(t), **values)
            return (turn * mp.exp(moment + (power - z) * k) / (z * (z - 1) ** power)).real

        edges = [0, *(2.0**n for n in range(-1, 11))] if breaks is None else breaks
        peak = abs(integrand(0))  # mpmath's tolerance is absolute.
        return float(
            peak * mp.quad(lambda u: integrand(u) / peak, edges, method="gauss-legendre") / mp.pi
        )


def price(kind, strike, t, call, model, spot, rate, dividend, **contour):
    """A European or Digital price, through Lewis's contour."""
    forward, discount = spot * np.exp((rate - dividend) * t), np.exp(-rate * t)
    k = float(np.log(strike / forward))
    if kind == "Digital":
        above = expectation(model, k, t, 0, **contour)
        return discount * (above if call else 1 - above)
    return discount * (
        forward * expectation(model, k, t, 1, **contour) + (forward if call else strike)
    )


def black(strike, t, vol, call, forward=1.0):
    """The undiscounted Black formula, to 400 digits."""
    with mp.workdps(400):
        strike, forward, sign = mp.mpf(strike), mp.mpf(forward), 1 if call else -1
        deviation = mp.mpf(vol) * mp.sqrt(t)
        d = mp.log(forward / strike) / deviation + deviation / 2
        return float(
            sign * (forward * mp.ncdf(sign * d) - strike * mp.ncdf(sign * (d - deviation)))
        )


def quantlib_heston_call(model, strike, days):
    """At spot 1 and no rates, by QuantLib's Andersen-Lake contour and a tight adaptive rule."""
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    values = map(float, parameters(model).values())
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(1.0)), *values)
    rule = ql.FourierIntegration.expSinh(1e-13)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days)
    )
    option.setPricingEngine(
        ql.AnalyticHestonEngine(ql.HestonModel(process), ql.AnalyticHestonEngine.OptimalCV, rule)
    )
    return option.NPV()


def difference(function, x, direction, step=1e-4):
    """The derivative along a direction of pytrees, by five-point differences."""

    def at(n):
        return np.asarray(function(jax.tree.map(lambda a, b: a + n * step * b, x, direction)))

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def check_gradient(function, inputs, rtol, step=1e-4, atol=1e-9):
    """Reverse mode against differences, along a seeded direction in each input but its flags."""
    slopes, generator = jax.jit(jax.grad(lambda x: function(*x)))(inputs), np.random.default_rng(0)

    def moving(path, leaf, part):
        flag = path[-1].name in ("call", "knock_in", "geometric", "last_is_free")
        return leaf * generator.uniform(0.5, 1.5) * (path[0].idx == part and not flag)

    for part in range(len(inputs)):
        direction = jax.tree.map_with_path(lambda *x, part=part: moving(*x, part), inputs)
        found = sum(map(np.vdot, jax.tree.leaves(slopes), jax.tree.leaves(direction)))
        expected = difference(lambda x: float(function(*x)), inputs, direction, step)
        np.testing.assert_allclose(found, expected, rtol, atol, err_msg=str(inputs[part]))
