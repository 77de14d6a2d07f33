"""The result of an estimation."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from calibrate.fitting.coordinates import Coordinates, element_names, parameter_values


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """A process estimated from a time series, or a copula from a sample.

    Attributes:
        model: The process or the copula, with the estimated parameters.
        covariance: Of the parameters, in the order of `parameters`. It is 0 for a fixed one, and
            infinite for one that the data do not identify.
        converged: Whether the estimating equations were solved.
        observations: How many there were.
        warnings: Reasons to doubt the standard errors.
    """

    model: Any
    covariance: Float[np.ndarray, "parameters parameters"]
    converged: bool
    observations: int
    warnings: tuple[str, ...] = ()

    @property
    def parameters(self) -> dict[str, float]:
        """Each number by its name."""
        values = parameter_values(self.model).tolist()
        return dict(zip(element_names(self.model), values, strict=True))

    @property
    def standard_errors(self) -> dict[str, float]:
        """For large samples."""
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals, from the normal law."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}.")
        reach, errors = float(ndtri(0.5 + 0.5 * level)), self.standard_errors
        return {
            name: (value - reach * errors[name], value + reach * errors[name])
            for name, value in self.parameters.items()
        }

    def __repr__(self) -> str:
        errors, name = self.standard_errors, type(self.model).__name__
        lines = [f"{name} estimated from {self.observations:,} observations"]
        lines += [] if self.converged else ["It did not converge. Try another start."]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        lines += ["", f"{'parameter':>14} {'value':>11} {'std error':>10}"]
        lines += [f"{key:>14} {x:11.5g} {errors[key]:10.2g}" for key, x in self.parameters.items()]
        return "\n".join(lines)


def sandwich(
    template: Any,
    coordinates: Coordinates,
    values: np.ndarray,
    slopes: Float[np.ndarray, "steps conditions free"],
    scores: Float[np.ndarray, "steps free"],
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The covariance and any warnings, from the conditions' slopes and each step's pull."""
    free, names = coordinates.free, np.array(list(element_names(template)))
    scale = np.linalg.norm(slopes, axis=(0, 1)) + 1e-300
    sizes, axes = np.linalg.eigh(np.einsum("tmp,tmq->pq", slopes / scale, slopes / scale))
    solid = sizes > 1e-12
    inverse = (axes[:, solid] / sizes[solid]) @ axes[:, solid].T
    influence = scores / scale @ inverse / scale
    covariance = np.zeros((len(values),) * 2)
    covariance[np.ix_(free, free)] = influence.T @ influence

    vague = np.flatnonzero(free)[np.sum(axes[:, ~solid] ** 2, axis=1) > 1e-6]
    covariance[vague, vague] = np.inf
    warnings = [
        f"{name} is not identified. Fix it, or for `gmm` raise `order`." for name in names[vague]
    ]
    warnings += [
        f"{name} ended on its bound, where the standard errors do not hold."
        for name in names[coordinates.on_bound(values)]
    ]
    return covariance, tuple(warnings)
