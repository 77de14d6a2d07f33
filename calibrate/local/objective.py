"""The loss of a local volatility, and its derivatives, through Dupire's forward equation."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import diffprice as dp
from calibrate.local.mesh import Coefficients, Mesh, Roughness
from calibrate.local.targets import Misfit, Order, Targets
from diffprice.black.formula import black_vega
from diffprice.black.inverse import black_vol
from diffprice.engines.forward.dupire import Strikes
from diffprice.models.capabilities.tabulated import at_nodes
from diffprice.programs.compiler import SMALL_STEPS
from diffprice.programs.program import Program

_Column = Float[np.ndarray, " quotes"]

# Arrays are padded to multiples of these, so that most surfaces share compiled programs.
_EXPIRIES, _FEWEST_QUOTES, _QUOTES = 16, 1024, 2048
# A price below this share of the forward counts as this, so that it has a volatility.
_LEAST_PRICE = 1e-50


class Layout(NamedTuple):
    """A mesh and the quotes' places in it, padded, as the compiled programs take them."""

    basis: Float[Array, "expiries knots nodes"]
    roughness: Roughness
    ends: Float[Array, " rows"]
    core: Float[Array, ""]
    row_expiries: Int[Array, " rows"]
    quote_rows: Int[Array, " quotes"]

    def squares(self, logs: Coefficients) -> Float[Array, "rows nodes"]:
        """The table's coefficients."""
        return jnp.einsum("ek,ekn->en", jnp.exp(logs), self.basis)[self.row_expiries]


class Data(NamedTuple):
    """What the loss depends on, besides the coefficients."""

    layout: Layout
    targets: Targets
    counted: Float[Any, " quotes"]
    """1 for a quote that is fitted, and otherwise 0."""
    misfit: Misfit


class Point(NamedTuple):
    """The loss at some coefficients, and what a step from there needs."""

    logs: Coefficients
    loss: float
    gradient: Coefficients
    restoring: Coefficients
    """The roughness's part of the gradient."""
    vols: _Column
    prices_over_vegas: _Column
    time_values: Float[np.ndarray, "rows nodes"]

    def log_curvature(self) -> Coefficients:
        """What the logarithm adds to the Hessian's diagonal, where the roughness holds it up."""
        return np.maximum(-self.restoring, 0.0)


class Objective:
    """One surface's loss on one mesh. Its own arrays have no padding."""

    def __init__(self, mesh: Mesh, order: Order):
        self.mesh, self.order, self.basis = mesh, order, mesh.basis()
        self.roughness = roughness = mesh.roughness()
        self._expiries = _EXPIRIES * math.ceil(len(order.times) / _EXPIRIES)
        count = len(order.places)
        step = max(_QUOTES, 2 ** math.floor(math.log2(count)) // 4)
        self._quotes = _FEWEST_QUOTES if count <= _FEWEST_QUOTES else step * math.ceil(count / step)
        own, change, outside = map(self.padded, roughness[1:4])
        rows = np.searchsorted(mesh.ends, order.times)[order.expiry]
        self.layout = Layout(
            jax.device_put(self.padded(self.basis)),
            roughness._replace(own=own, change=change, outside=outside),
            *(mesh.ends, np.array(mesh.core), mesh.row_expiries(), self._repeated(rows)),  # pyright: ignore[reportArgumentType]
        )

    def padded(self, array: Any) -> Any:
        """With zeros for the expiries that are added."""
        added = np.zeros((self._expiries - len(array), *array.shape[1:]))
        return (np if isinstance(array, np.ndarray) else jnp).concatenate([array, added])

    def data(self, targets: Targets, counted: np.ndarray, misfit: Misfit) -> Data:
        """For `at` and `second_derivatives`."""
        counted = np.append(counted, np.zeros(self._quotes - len(counted)))
        return Data(self.layout, Targets(*map(self._repeated, targets)), counted, misfit)

    def at(self, logs: Coefficients, data: Data) -> Point:
        """One forward solve, and one backward."""
        loss, *by_knot, vols, ratios, values = map(np.asarray, _at(self.padded(logs), data))
        count, by_knot = len(self.order.places), (x[: len(logs)] for x in by_knot)
        return Point(logs, float(loss), *by_knot, vols[:count], ratios[:count], values)  # pyright: ignore[reportCallIssue]

    def second_derivatives(
        self,
        logs: Coefficients,
        data: Data,
        direction: Coefficients,
        gauss_newton: bool = False,
        shift: float = 0.0,
    ) -> tuple[Coefficients, Targets]:
        """How the gradients to the coefficients and to the targets move along a direction.

        All quotes move by `shift` too. Gauss-Newton's leave out the second derivatives of the
        quotes' volatilities.
        """
        logs, direction, expiries = self.padded(logs), self.padded(direction), len(logs)
        own, mixed = _second_derivatives(logs, data, direction, shift, float(gauss_newton))
        count = len(self.order.places)
        return np.asarray(own)[:expiries], Targets(*(np.asarray(x)[:count] for x in mixed))

    def _repeated(self, column: Any) -> Any:
        return column[np.minimum(np.arange(self._quotes), len(column) - 1)]


def total_loss(logs: Coefficients, data: Data) -> tuple[Array, tuple[Array, ...]]:
    """With the quotes' volatilities, their prices over their vegas, and the time values."""
    layout, moneyness = data.layout, data.targets.logs
    variances = at_nodes(layout.squares(logs))
    strikes = Strikes.of(layout.core, variances.shape[1] - 1)
    values = strikes.march(variances, jnp.diff(layout.ends, prepend=0.0))
    prices = strikes.read(values, layout.quote_rows, moneyness) + _LEAST_PRICE
    option = dp.European(jnp.exp(moneyness), layout.ends[layout.quote_rows], moneyness >= 0)
    vols = black_vol(prices, option, unit := dp.Market(1.0))
    loss = data.counted @ data.misfit(vols, data.targets) + layout.roughness(logs)
    return loss, (vols, prices / black_vega(vols, option, unit), values)


@functools.partial(Program, options=SMALL_STEPS)
def _at(logs: Coefficients, data: Data) -> tuple[Array, ...]:
    (loss, rest), gradient = jax.value_and_grad(total_loss, has_aux=True)(logs, data)
    return loss, gradient, jax.grad(data.layout.roughness)(logs), *rest


@functools.partial(Program, options=SMALL_STEPS)
def _second_derivatives(
    logs: Coefficients, data: Data, direction: Coefficients, shift: Array, gauss_newton: Array
) -> Any:
    def loss(logs: Coefficients, targets: Targets) -> Array:
        total, (vols, *_) = total_loss(logs, data._replace(targets=targets))
        # The volatilities' second derivatives enter times the misfit's slopes, which this cancels.
        slopes = jax.grad(lambda x: data.counted @ data.misfit(x, data.targets))
        return total - gauss_newton * slopes(jax.lax.stop_gradient(vols)) @ vols

    def gradients(logs: Coefficients, shift: Array) -> Any:
        moneyness, *vols = data.targets
        return jax.grad(loss, (0, 1))(logs, Targets(moneyness, *(x + shift for x in vols)))

    return jax.jvp(gradients, (logs, jnp.zeros(())), (direction, shift))[1]
