"""What every contract, model and engine must do together.

Each combination is compiled anew. Every one has its value checked, and a set that covers each
model, contract and engine has its derivatives checked too. Whatever the exact engines do not serve
is priced once here, against a value from elsewhere. `test_path_conformance.py` crosses the
contracts that depend on the path with every engine.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import densities
import exotics
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import peers
import pytest
import QuantLib as ql
import trades
from diffprice_tests.zoo import MODELS, PROJECTED, named
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from tables import tabulated

import diffprice as dp
from diffprice.contracts.base import Contract
from diffprice.engines.base import Engine
from diffprice.engines.selection import able_engines
from diffprice.models.base import Model

SPOT, RATE, DIVIDEND = 80.0, 0.05, 0.03
MARKET = dp.Market(SPOT, RATE, DIVIDEND)
TERMS = {"maturity": [0.5, 2.0, 2.0], "call": [False, True, True]}
STRIKES, ROOTS = [70.0, 82.0, 110.0], [60.0, 75.0, 90.0, 120.0]

CONTRACTS = [
    dp.European(STRIKES, **TERMS),
    dp.Digital(STRIKES, **TERMS),
    dp.AssetOrNothing(STRIKES, **TERMS),
    dp.ForwardStart([0.9, 1.0, 1.3], [1.0, 2.0, 2.0], TERMS["call"], start=0.5),
    dp.PolynomialOption(-1e-4 * np.poly(ROOTS)[::-1], TERMS["maturity"]),
]
ENGINES = [dp.ClosedForm(), dp.Fourier(), dp.COS(), dp.FFT()]

# A cosine series cannot hold a tail that falls as a power; a test of that engine covers it. Nor
# can the FFT's grid reach the tolerance on such a tail's high powers, which it flags.
VALID = [
    case
    for case in itertools.product(CONTRACTS, MODELS, ENGINES)
    if case[2].serves(*case[:2])
    and tuple(map(named, case[1:])) != ("LogStable", "COS")
    and tuple(map(named, case)) != ("PolynomialOption", "LogStable", "FFT")
]


def is_representative(contract, model, engine):
    if named(engine) in ("COS", "FFT"):
        # These differ from `Fourier` in their integrals alone: with a kink, and with each tilt.
        return named(model) == "Kou" and named(contract) in ("European", "PolynomialOption")
    usual = named(model) == ("BlackScholes" if named(engine) == "ClosedForm" else "Kou")
    return usual or (named(contract), named(engine)) == ("European", "Fourier")


CASES = [case for case in VALID if is_representative(*case)]


def each(cases):
    marked = [
        pytest.param(
            case,
            id="-".join(map(named, case)),
            marks=() if is_representative(*case) else pytest.mark.slow,
        )
        for case in cases
    ]
    return pytest.mark.parametrize("case", marked)


def expected_prices(contract, model):
    """Payoffs integrated against the density. Puts come by parity, as left tails can be heavy."""
    start, kind, prices = float(getattr(contract, "start", 0)), named(contract), []
    for i, maturity in enumerate(contract.maturity):
        law, forward = (
            densities.density(model, maturity, start),
            SPOT * np.exp((RATE - DIVIDEND) * maturity),
        )
        unit = SPOT * np.exp((RATE - DIVIDEND) * start) if start else 1.0

        def mean(payoff, low, high=60 * SPOT, law=law, forward=forward / unit, unit=unit):
            ends = np.log([low / forward, high / unit / forward])
            return densities.integral(lambda x: payoff(forward * np.exp(x)) * law(x), *ends)

        if kind == "PolynomialOption":
            polynomial = np.polynomial.Polynomial(contract.coefficients)
            value = mean(polynomial, *ROOTS[:2]) + mean(polynomial, *ROOTS[2:])
        else:
            strike = contract.strike[i]
            line = np.polynomial.Polynomial(
                {"Digital": [1], "AssetOrNothing": [0, 1]}.get(kind, [-strike, 1])
            )
            value = mean(line, strike)
            value = value if contract.call[i] else abs(line(forward / unit) - value)
        prices.append(np.exp(-RATE * maturity) * unit * value)
    return np.array(prices)


def scaled(part, factor):
    """The same shapes with other values. Flags stay as they are."""
    names = [name for name in part.field_shapes() if name != "call"]
    return dataclasses.replace(part, **{name: getattr(part, name) * factor for name in names})


class Other(NamedTuple):
    contract: Contract
    model: Model
    engine: Engine
    expected: Callable[[], float]
    tolerance: float
    market: dp.Market = MARKET


def exotic(formula):
    return lambda: formula(SPOT, 0.25, RATE, 0.0)


def black(maturity=1.0):
    forward = SPOT * np.exp((RATE - DIVIDEND) * maturity)
    return np.exp(-RATE * maturity) * exotics.black(82, forward, 0.0625 * maturity)


def both_above():
    distance = (np.log(np.array([80, 90]) / [82, 85]) + RATE - 0.03125) / 0.25
    return np.exp(-RATE) * multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(distance)


def by_grid(model):
    return lambda: dp.price(CALL, model, MARKET, dp.PDE())


FLAT, CALL, QUARTERS = dp.BlackScholes(0.25), dp.European(82.0, 1.0), [0.25, 0.5, 0.75, 1.0]
PAIR, SPOTS = dp.MultiBlackScholes([0.25, 0.25], [[1, 0.5], [0.5, 1]]), dp.Market([80, 90], RATE)
SOBOL, ELASTIC = dp.MonteCarlo(0, 2**14, sampler="sobol"), dp.CEV(2.0, 0.5)
BERMUDAN = exotic(exotics.bermudan_put(88, QUARTERS))

# fmt: off
OTHERS = [
    Other(dp.American(88.0, 1.0, False), FLAT, dp.FixedPoint(),
          lambda: peers.american(88.0, 1.0, False, 0.25, SPOT, RATE, DIVIDEND), 1e-6),
    Other(dp.Bermudan(88.0, 1.0, 4, False), FLAT, dp.Quadrature(), BERMUDAN, 1e-4),
    Other(dp.Swing(88.0, 1.0, 4, ups=0, downs=1), FLAT, dp.Quadrature(), BERMUDAN, 1e-4),
    Other(CALL, FLAT, dp.Lattice(), black, 1e-4),
    Other(dp.Barrier(78.0, 1.0, 65.0, 105.0, 4), FLAT, dp.PDE(),
          exotic(exotics.barrier(78, 65, 105, QUARTERS, True)), 1e-5),
    Other(dp.Lookback(90.0, 1.0), FLAT, dp.ClosedForm(), exotic(exotics.lookback_call(90)), 1e-9),
    Other(CALL, FLAT, dp.Laplace(), black, 1e-7),
    Other(CALL, dp.LocalVol(lambda spot, time: 0.25), dp.PDE(), black, 1e-5),
    Other(CALL, dp.LocalVol(tabulated(lambda *_: 0.25, MARKET)), dp.ForwardPDE(), black, 1e-4),
    # With no volatility of its own, the variance stays at 1.
    Other(CALL, dp.StochasticLocalVol(1.0, 1.0, 1.0, 0.0, 0.0, lambda spot, time: 0.25),
          dp.MonteCarlo(0, 2**14, 2, "sobol"), black, 2e-3),
    Other(dp.MultiDigital([82.0, 85.0], 1.0), dp.MultiAsset([FLAT, FLAT], PAIR.correlation),
          dp.MonteCarlo(0, 2**16, 1, "sobol"), both_above, 1e-3, SPOTS),
    Other(CALL, ELASTIC, dp.ClosedForm(), by_grid(ELASTIC), 1e-5),
    *(Other(CALL, model, dp.Fourier(), by_grid(model), 1e-3) for model in PROJECTED),
    # With these parameters the variance never moves.
    Other(dp.European(82.0, 0.02), dp.NGARCH(0.0625, 0.0, 1.0, 0.0, 0.0), dp.MonteCarlo(0, 2**18),
          lambda: black(0.02), 6e-3),
    # So deep in the money, it is the mean variance less the strike.
    Other(dp.VarianceOption(1e-4, 1.0), dp.Heston(0.04, 2.0, 0.06, 0.2, -0.7), dp.Expansion(),
          lambda: np.exp(-RATE) * (0.06 + 0.01 * np.expm1(-2.0) - 1e-4), 1e-7),
    Other(dp.VarianceSwap(0.04, 1.0), FLAT, dp.ClosedForm(), lambda: np.exp(-RATE) * 0.0225, 1e-15),
    Other(CALL, dp.RoughHeston(0.0625, 1.0, 0.0625, 0.0, 0.0, 0.1), dp.Fourier(), black, 1e-8),
    Other(dp.PathPayoff(lambda path: jnp.maximum(path[-1] - 82, 0), 1.0, 1), FLAT, SOBOL,
          black, 1e-2),
    Other(dp.MultiDigital([82.0, 85.0], 1.0), PAIR, dp.ClosedForm(), both_above, 1e-8, SPOTS),
    Other(dp.AsianDigital([82.0, 85.0], 1.0, 1), PAIR, SOBOL, both_above, 5e-4, SPOTS),
    # Every coupon is paid.
    Other(dp.TripleObligation([1.0, 1.0]), PAIR, dp.MonteCarlo(0, 256),
          lambda: np.exp(-RATE * np.array([1, 2])) @ [0.06, 1.06], 1e-12, SPOTS),
    # Linetsky (2004), whose price lies just above the lower bound.
    Other(dp.Asian(2.0, 1.0), dp.BlackScholes(0.5), dp.AsianApproximation(),
          lambda: 0.3062204, 4e-4, dp.Market(2.1, RATE)),
    Other(dp.BondOption(0.9, 1.0, [1.0], [2.0]), dp.CIR(0.1, 0.1, 0.1), dp.ClosedForm(),
          lambda: ql.CoxIngersollRoss(RATE, 0.1, 0.1, 0.1).discountBondOption(1, 0.9, 1.0, 2.0),
          1e-8),
]
# fmt: on


@pytest.mark.slow
@pytest.mark.parametrize("case", OTHERS, ids=lambda case: "-".join(map(named, case[:3])))
def test_what_the_exact_engines_do_not_serve(case):
    found = dp.price(case.contract, case.model, case.market, case.engine)
    assert abs(found - case.expected()) < case.tolerance


def test_every_public_class_is_covered():
    covered = {type(part) for case in CASES + OTHERS for part in case[:3]} | {dp.Scripted}
    for contract, _, model, market in trades.TRADES.values():
        covered |= {type(contract), *able_engines(contract, model, market)}
    public = [getattr(dp, name) for name in dp.__all__]
    kinds = {x for x in public if isinstance(x, type) and issubclass(x, Contract | Model | Engine)}
    assert {kind for kind in kinds if not kind.__abstractmethods__} <= covered


class TestEachCase:
    @each(VALID)
    def test_value_and_error_estimate(self, case):
        contract, model, engine = case
        result = dp.evaluate(contract, model, MARKET, engine)
        assert result.ok.all()
        assert_allclose(result.value, expected_prices(contract, model), atol=1e-10 * SPOT, rtol=0)
        assert (result.error <= 1e-10 * np.asarray(contract.size(MARKET.spot)) * 1.01).all()

    @each(CASES)
    def test_new_values_do_not_recompile(self, case, no_tracing):
        contract, model, engine = case
        before = dp.evaluate(contract, model, MARKET, engine).value
        regrouped = dataclasses.replace(contract, maturity=[3.0, 1.0, 0.75])
        with no_tracing():
            after = dp.evaluate(regrouped, scaled(model, 1.1), scaled(MARKET, 0.9), engine).value
        assert (after != before).all()

    @pytest.mark.slow
    @each(CASES)
    def test_reverse_mode_under_jit_and_vmap_matches_differences(self, case):
        contract, model, engine = case
        weights = np.array([1.0, -2.0, 3.0])
        points = [
            (contract, model, MARKET),
            (scaled(contract, 1.05), scaled(model, 1.05), scaled(MARKET, 1.05)),
        ]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *points)
        together = jax.jit(jax.vmap(jax.value_and_grad(lambda x: weights @ dp.price(*x, engine))))(
            batch
        )

        def eager(x):
            return weights @ np.asarray(dp.evaluate(*x, engine).value)

        assert_allclose(together[0], list(map(eager, points)), rtol=1e-10)
        leaves, structure = jax.tree.flatten(points[1])
        for i, (path, slopes) in enumerate(jax.tree.leaves_with_path(together[1])):
            for index in np.ndindex(leaves[i].shape):
                direction = [np.zeros_like(x) for x in leaves]
                direction[i][index] = 0 if "call" in str(path) else leaves[i][index]
                step = 1e-6 if "coefficients" in str(path) else 1e-3
                expected = oracles.difference(
                    eager, points[1], jax.tree.unflatten(structure, direction), step
                )
                found = np.asarray(slopes)[1][index] * leaves[i][index]
                assert_allclose(found, expected, rtol=1e-6, atol=1e-7, err_msg=str(path))
