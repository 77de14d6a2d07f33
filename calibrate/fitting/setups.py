"""What every kind of fit keeps, so that it can be differentiated at its optimum."""

from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from calibrate.fitting.coordinates import Coordinates
from calibrate.surface import Surface


class Response(Protocol):
    """How a fitted model moves with its surface. A `gradient` is a price's, to the model."""

    def tied(self, traced: Surface) -> Any:
        """The model, with the derivatives that fitting again would have."""

    def to_quotes(self, gradient: Any) -> Float[np.ndarray, " quotes"]:
        """That price's derivative to each quote's volatility, with its bid and ask."""
        ...

    def to_spot(self, gradient: Any) -> float:
        """Its derivative to the spot through the model, with every strike keeping its quote."""
        ...

    def to_parallel_shift(self) -> Any:
        """A model that holds each number's derivative to a shift of all the quotes together."""


class Setup(Protocol):
    """What a fit minimised."""

    @property
    def coordinates(self) -> Coordinates:
        """The bounds of the model's parameters."""
        ...

    def reasons(self, surface: Surface) -> Any:
        """Why each quote would be missed, as text."""

    def response(self, model: Any, surface: Surface) -> Response:
        """Of the optimum for a surface that is on the host."""
        ...

    def refitted(self, model: Any, surface: Surface) -> tuple[Any, bool]:
        """The optimum for the same options at other volatilities, and whether it was reached."""
        ...
