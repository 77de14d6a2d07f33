"""Cutting a book into blocks of a fixed size, on the host.

A compiled program serves one set of shapes. So a book is flattened, its options are grouped by the
fields that the engine wants them to share, and each group goes through the program a block at a
time. The other fields are the rows of one table, whose last block is padded.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from diffprice.books.plan import Form, Plan
from diffprice.books.problem import Problem, Verb
from diffprice.engines.base import Blocks
from diffprice.engines.batching import even_share
from diffprice.programs.program import Program
from diffprice.programs.threads import in_threads

# More groups than this, with fewer options each than the second, do better side by side.
_MANY_GROUPS, _SMALL_GROUP = 3, 8
_MOST_PLANS = 1024

_plans: dict[Any, Plan] = {}


def in_blocks(verb: Verb[Any], problem: Problem, more: tuple[Any, ...]) -> Any:
    """What `verb(problem, *more)` gives, on the host. It is `None` for an empty book."""
    if problem.market.cash is not None:
        problem = problem._replace(market=problem.market.until(problem.contract.maturity))
    book, engine = _Book(verb, problem, more, verb.shares_work), problem.engine
    if not book.size:
        return None
    groups = book.groups()
    if len(groups) > max(_MANY_GROUPS, book.size // _SMALL_GROUP) and engine.side_by_side != 1:
        book = _Book(verb, problem, more, shared=False)
        groups = book.groups()
    plan = book.plan
    capacity = plan.capacity(math.ceil(book.size / len(groups)))

    def arguments(block: tuple[Any, Any]) -> tuple[Any, ...]:
        shared, table = book.numbers(*block, capacity)
        if not plan.blocks.by_maturity:
            return shared, table, None
        maturity = table[plan.form.places[plan.maturity].start]
        return shared, table, engine.prepare_block(maturity, len(block[1]))

    blocks = [(group[0], places) for group in groups for places in _cut(group, capacity)]
    first = arguments(blocks[0])
    program = _one_block.bound(plan.options, *first, form=plan.form)

    def run(index: int) -> list[np.ndarray]:
        found = program(*(arguments(blocks[index]) if index else first))
        return [np.asarray(leaf)[: len(blocks[index][1])] for leaf in found]

    results = in_threads(run, len(blocks), plan.blocks.threads)
    return program.structure.unflatten(book.gathered([x for _, x in blocks], results))


def _cut(group: Any, capacity: int) -> list[Any]:
    """Into equal blocks, so that threads finish together."""
    size = even_share(len(group), capacity)
    return [group[start : start + size] for start in range(0, len(group), size)]


@Program
def _one_block(
    shared: Float[Array, " numbers"],
    table: Float[Array, "rows capacity"],
    prepared: Any,
    *,
    form: Form,
) -> Any:
    problem, more = form.restore(shared, table)
    found = form.verb(problem._replace(prepared=prepared), *more)
    return found if table.shape[1] > 1 else jax.tree.map(lambda x: x[None], found)


def _plan(verb: Verb[Any], problem: Problem, more: tuple[Any, ...], shared: bool) -> Plan:
    leaves, structure = jax.tree.flatten((problem[:4], more))
    key = verb, structure, shared, *[getattr(leaf, "shape", ()) for leaf in leaves]
    if (plan := _plans.get(key)) is None:
        blocks = problem.engine.blocks(*problem[:3])
        if not shared:
            unshared = Blocks.unshared(problem.engine.side_by_side)
            blocks = unshared._replace(at_maturity=blocks.at_maturity, threads=blocks.threads)
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        plan = _plans[key] = Plan.of(verb, problem, more, blocks)
    return plan


class _Book:
    """A problem's leaves. Those that differ between options have a row for each."""

    def __init__(self, verb: Verb[Any], problem: Problem, more: tuple[Any, ...], shared: bool):
        self.plan = plan = _plan(verb, problem, more, shared)
        contract, model, market, engine, _ = problem
        market = plan.convert(market, contract.maturity)
        self.leaves = jax.tree.leaves((contract, model, market, engine, more))
        self.size, self.columns = math.prod(plan.shape), {}
        for index in plan.varying:
            own, column = plan.form.shapes[index], np.asarray(self.leaves[index])
            if column.shape != (whole := plan.shape + own):
                column, given = np.empty(whole), column
                column[...] = given
            self.columns[index] = column.reshape(self.size, math.prod(own))

    def groups(self) -> list[Any]:
        """The places of the options that share every field outside the table."""
        plan = self.plan
        keys = [x for index, x in self.columns.items() if not plan.form.in_table[index]]
        time = self.columns.get(plan.maturity) if plan.blocks.by_maturity else None
        if not keys:
            if time is None or (time[1:] >= time[:-1]).all():
                return [range(self.size)]
            return [np.argsort(time[:, 0])]
        key = np.hstack(keys)
        order = np.lexsort(key.T if time is None else np.hstack([time, key]).T)
        changes = (key[order[1:]] != key[order[:-1]]).any(axis=1)
        return np.split(order, np.flatnonzero(changes) + 1)

    def numbers(self, member: int, places: Any, capacity: int) -> tuple[np.ndarray, np.ndarray]:
        """What a block's options share with a member of their group, and their table."""
        form, columns, count, places = self.plan.form, self.columns, len(places), _index(places)
        shared, table = np.empty(form.sizes[0]), np.empty((form.sizes[1], capacity))
        for index, leaf in enumerate(self.leaves):
            own, column = form.places[index], columns.get(index)
            if not form.in_table[index]:
                leaf = leaf if column is None else column[member]
                shared[own] = np.ravel(leaf) if form.shapes[index] else leaf
            elif column is None:
                table[own] = np.reshape(leaf, (-1, 1)) if form.shapes[index] else leaf
            else:
                table[own, :count] = column[places].T
        # Copies of the last option are no harder to price than the book is.
        table[:, count:] = table[:, count - 1, None]
        return shared, table

    def gathered(self, blocks: list[Any], results: list[list[np.ndarray]]) -> list[np.ndarray]:
        """Each leaf of the blocks' results, in the book's shape."""
        wholes = [np.empty((self.size, *x.shape[1:]), x.dtype) for x in results[0]]
        for places, leaves in zip(map(_index, blocks), results, strict=True):
            for whole, leaf in zip(wholes, leaves, strict=True):
                whole[places] = leaf
        return [x.reshape(self.plan.shape + x.shape[1:]) for x in wholes]


def _index(places: Any) -> Any:
    return slice(places.start, places.stop) if type(places) is range else places
