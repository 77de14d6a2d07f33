"""Which numbers of a book go where in a block. It follows from the book's shapes alone.

A small call is mostly host work, so the plan is made once for each form of call, and speaks of a
problem's flattened leaves.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from diffprice.books import rates
from diffprice.books.problem import Problem, Verb
from diffprice.engines.base import Blocks
from diffprice.market import Market
from diffprice.programs.compiler import QUICK_BUILD, SMALL_STEPS, WIDE_VECTORS, Options

_Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Form:
    """All that a block's program depends on, but for its capacity."""

    verb: Any
    """A `Verb`, or for a part of its work the function, or `None` if all verbs share it."""
    structure: Any
    """Of the contract, model, market and engine, and the verb's further arguments."""
    shapes: tuple[_Shape, ...]
    """Each leaf's, for one option."""
    in_table: tuple[bool, ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.verb, self.structure, self.shapes, self.in_table))

    @functools.cached_property
    def places(self) -> list[slice]:
        """Each leaf's rows in the table, or else its span in the vector of shared numbers."""
        ends, places = [0, 0], []
        for shape, in_table in zip(self.shapes, self.in_table, strict=True):
            places.append(slice(ends[in_table], ends[in_table] + math.prod(shape)))
            ends[in_table] += math.prod(shape)
        return places

    @functools.cached_property
    def sizes(self) -> tuple[int, int]:
        """The length of the vector of shared numbers, and the table's rows."""
        rows = sum(map(math.prod, itertools.compress(self.shapes, self.in_table)))
        return sum(map(math.prod, self.shapes)) - rows, rows

    def restore(
        self, shared: Float[Array, " numbers"], table: Float[Array, "rows capacity"]
    ) -> tuple[Problem, tuple[Array, ...]]:
        """A block as a problem. With a capacity of 1, it is a single option."""
        options = table.shape[1:] if table.shape[1] > 1 else ()
        leaves = [
            table[place].T.reshape(options + shape) if in_table else shared[place].reshape(shape)
            for place, shape, in_table in zip(self.places, self.shapes, self.in_table, strict=True)
        ]
        parts, more = self.structure.unflatten(leaves)
        return Problem(*parts), more


# Equal forms are made one object, since comparing two takes as long as a small price.
_canonical = functools.lru_cache(maxsize=4096)(lambda form: form)


class Plan(NamedTuple):
    """How to run a verb on books of one shape."""

    blocks: Blocks
    convert: Callable[[Market, Any], Market]
    """From the market and the maturities, the market that the program takes."""
    form: Form
    shape: _Shape
    """Of the book."""
    varying: tuple[int, ...]
    """The leaves that differ between options."""
    maturity: int
    """Its leaf."""
    market: slice
    """The leaves that the market has before it is converted."""
    small_steps: bool

    @classmethod
    def of(cls, verb: Verb[Any], problem: Problem, more: tuple[Any, ...], blocks: Blocks) -> "Plan":
        """For any values in the shapes of these."""
        convert = _conversion(problem, blocks)
        market = slice(*(len(jax.tree.leaves(problem[:count])) for count in (2, 3)))
        problem = problem._replace(market=convert(problem.market, problem.contract.maturity))
        paths, structure = jax.tree.flatten_with_path((problem[:4], more))
        fields = [part.field_shapes() for part in problem.varying()]
        # The options' part of each leaf's shape, and whether the engine lets it vary in a block.
        outer, in_table, maturity = [], [], -1
        for index, ((kind, part, *names), leaf) in enumerate(paths):
            name = getattr(names[0], "name", None) if len(names) == 1 else None
            if kind.idx:
                outer.append(np.shape(leaf))
                in_table.append(True)
            elif part.idx < len(fields) and name in fields[part.idx]:
                outer.append(fields[part.idx][name])
                in_table.append(blocks[part.idx] is None or name in blocks[part.idx])
                maturity = index if (part.idx, name) == (0, "maturity") else maturity
            else:
                outer.append(())
                in_table.append(False)
        shapes = tuple(np.shape(x)[len(o) :] for (_, x), o in zip(paths, outer, strict=True))
        form = _canonical(Form(verb, structure, shapes, tuple(in_table)))
        shape = np.broadcast_shapes(problem.shape(), *map(np.shape, more))
        varying = tuple(itertools.compress(itertools.count(), outer))
        # With a model for each option, the steps are as wide as the block.
        small_steps = problem.engine.small_steps and blocks.model is not None
        return cls(blocks, convert, form, shape, varying, maturity, market, small_steps)

    def options(self, capacity: int) -> Options:
        """The compiler's. Only a small block's small steps run as well from a quick build."""
        if not self.small_steps:
            return ()
        quick = QUICK_BUILD if capacity < self.blocks.capacities[-1] else ()
        return (WIDE_VECTORS if self.form.verb.heavy else SMALL_STEPS) + quick

    def capacity(self, count: int) -> int:
        """The smallest that takes two blocks at most, or whose successor would be nearly empty."""
        for own, larger in itertools.pairwise(self.blocks.capacities):
            if count <= max(2 * own, larger // 8):
                return own
        return self.blocks.capacities[-1]


def _conversion(problem: Problem, blocks: Blocks) -> Callable[[Market, Any], Market]:
    """To a form that flat rates and curves have in common, if the engine takes both."""
    contract, model, market, engine, _ = problem
    if not rates.is_plain(market):
        return _as_it_is
    if blocks.at_maturity:
        return rates.at_maturity
    flat = {name for name, shape in market.field_shapes().items() if not shape}
    if engine.covers(contract, model, rates.as_curves(market, flat).without_cash()) is False:
        return _as_it_is
    return lambda market, _: rates.as_curves(market, flat)


def _as_it_is(market: Market, _: Any) -> Market:
    return market
