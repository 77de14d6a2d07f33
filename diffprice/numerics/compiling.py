"""Compiler options for programs that loop over small arrays, as Fourier prices and fits do."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state

_Function = TypeVar("_Function", bound=Callable[..., Any])

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
SMALL_STEPS = _WIDE_VECTORS | {
    # Handing such a step to a second thread costs more than it saves. On JAX 0.10, the passes over
    # loops take half of the compilation, and gain nothing.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,while-loop-invariant-code-motion,simplify-while-loops"
    ),
}

with eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def for_small_steps(function: _Function, *static_argnames: str, heavy: bool = False) -> _Function:
    """A jitted function with those options. Under a transformation, the caller's own apply.

    Steps that are `heavy` with derivatives keep their threads, and the passes that drop dead ones.
    """
    if get_opaque_trace_state() != _UNTRANSFORMED:
        return function
    return _with_options(function, static_argnames, heavy)


@functools.cache
def _with_options(
    function: Callable[..., Any], static_argnames: tuple[str, ...], heavy: bool
) -> Any:
    options = accepted(_WIDE_VECTORS if heavy else SMALL_STEPS)
    return jax.jit(function, static_argnames=static_argnames, compiler_options=options)


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options if this version of XLA knows them and runs on the CPU, and otherwise none."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
