"""Which engine serves a contract and a model."""

from typing import Any

from diffprice.contracts.base import Contract
from diffprice.engines.base import Engine
from diffprice.engines.closed_form import ClosedForm
from diffprice.engines.fourier.adaptive import Fourier
from diffprice.engines.fourier.cos import COS
from diffprice.engines.fourier.fft import FFT
from diffprice.engines.montecarlo.engine import MonteCarlo
from diffprice.engines.polynomial.expansion import Expansion
from diffprice.models.base import Model

DEFAULT_ENGINES: tuple[Engine[Any, Any], ...] = (ClosedForm(), Fourier(), COS(), FFT(), Expansion())
"""In order of preference."""


def select_engine(
    contract: Contract, model: Model, engine: Engine[Any, Any] | None = None
) -> Engine[Any, Any]:
    """The given engine if it serves the pair, or the best one that does if none is given."""
    if engine is not None and engine.serves(contract, model):
        return engine
    able = [candidate for candidate in DEFAULT_ENGINES if candidate.serves(contract, model)]
    if engine is None and able:
        return able[0]
    pair = f"{type(contract).__name__} under {type(model).__name__}"
    names = [type(candidate).__name__ for candidate in able]
    if MonteCarlo.serves(contract, model):
        names.append("MonteCarlo")
    if not names:
        raise ValueError(
            f"No engine can price {pair}: the model lacks a capability, such as a characteristic "
            "function or a simulation scheme, that an engine for this contract needs."
        )
    if engine is None:
        raise ValueError(
            f"Only simulation can price {pair}, and it needs a key: pass "
            "engine=MonteCarlo(jax.random.key(0))."
        )
    raise ValueError(
        f"{type(engine).__name__} cannot price {pair}. Engines that can: {', '.join(names)}."
    )
