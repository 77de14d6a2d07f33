"""A book's gradient to every number in its model, in one backward pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffprice.books import rates
from diffprice.books.problem import Problem
from diffprice.contracts.base import Contract
from diffprice.engines.base import Engine, Status
from diffprice.fields import with_fields
from diffprice.market import Market
from diffprice.models.base import Model
from diffprice.models.capabilities.tabulated import is_table
from diffprice.pricing import pose, raise_on_failure, solve
from diffprice.programs.program import Program


def model_gradient(
    contract: Contract,
    model: Model,
    market: Market,
    engine: Engine[Any, Any] | None,
    quantities: Float[np.ndarray, "*options"],
) -> Any:
    """A model that holds the derivatives of the book's value. It fails as `price` does.

    A table has those to its coefficients and to the spot that its forwards start from.
    """
    problem = pose(contract, model, market.until(contract.maturity), engine)
    if rates.is_plain(market) and not any(market.field_shapes().values()):
        problem = problem._replace(market=rates.as_curves(problem.market, {"rate", "dividend"}))
    while True:
        gradient, status = _gradient(problem.with_host_work(), quantities)
        missed = engine is None and np.any(np.asarray(status) == Status.TOLERANCE_NOT_MET.value)
        if not missed or (finer := problem.engine.refined(*problem[:3])) is None:
            raise_on_failure(status, problem)
            return jax.tree.map(np.asarray, gradient)
        problem = problem._replace(engine=finer)


@Program
def _gradient(problem: Problem, quantities: Array) -> tuple[Any, Array]:
    def value(model: Model) -> tuple[Array, Array]:
        model = jax.tree.map(_mostly_held, model, is_leaf=is_table)
        result = solve(problem._replace(model=model))
        return jnp.sum(quantities * result.value), result.status

    return jax.grad(value, has_aux=True)(problem.model)


def _mostly_held(node: Any) -> Any:
    if not is_table(node):
        return node
    held = jax.lax.stop_gradient(node)
    return with_fields(
        held, squares=node.squares, market=with_fields(held.market, spot=node.market.spot)
    )
