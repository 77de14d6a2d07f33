"""From a finished run to the evidence for its model."""

import numpy as np

from calibrate.fitting.coordinates import build_model, element_names
from calibrate.fitting.evidence import Evidence, Setup
from calibrate.fitting.loop import Run, Stop
from calibrate.fitting.losses import Terms
from calibrate.fitting.objective import unpack
from calibrate.fitting.uncertainty import assess
from calibrate.surface import Surface
from diffprice.models.base import Model

_MESSAGES = {
    Stop.CONVERGED: "Converged: no step would lower the loss further.",
    Stop.FLAT: "Converged: the loss has stopped falling, in a valley of nearly equal fits.",
    Stop.STEP_LIMIT: "Stopped at the step limit. Raise `max_steps`, or fit again from this model.",
    Stop.STUCK: "Stopped: no step lowered the loss. Try another start, or fix a parameter.",
    Stop.NOT_FINITE: "Stopped: the loss was not finite. Try another start, or smaller steps.",
}
# A model volatility is reported as unresolved if its error may exceed a hundredth of a vol point.
_VOL_RESOLUTION = 1e-4


def conclude(
    run: Run, model: Model, surface: Surface, order: np.ndarray, terms: Terms, setup: Setup
) -> Evidence:
    """Put a run's results back in the surface's order, and judge them."""
    by_quote = unpack(np.asarray(run.last.quotes), len(surface))
    vols, vol_errors, errors = by_quote[:, np.argsort(order)]
    values, information = np.asarray(run.best.values), np.asarray(run.last.information)
    names = list(element_names(model))
    uncertainty = assess(
        names, values, setup.coordinates, information, errors, terms.weight, setup.loss.cost
    )

    stop, warnings = Stop(int(run.stop)), uncertainty.warnings
    converged, message = stop in (Stop.CONVERGED, Stop.FLAT), _MESSAGES[stop]
    if failed := np.count_nonzero(~np.isfinite(vol_errors)):
        converged, message = False, f"The engine could not price {failed} quotes at the last model."
    elif floored := np.count_nonzero(vol_errors >= vols):
        warnings.append(
            f"The model's price is too small to resolve for {floored} far-wing quotes. Their "
            "volatilities are upper bounds, so their errors may be larger than shown."
        )
    if vague := np.count_nonzero((vol_errors > _VOL_RESOLUTION) & (vol_errors < vols)):
        warnings.append(
            f"The engine may be off by more than 0.01 vol points on {vague} quotes, and by up to "
            f"{100 * vol_errors[vol_errors < vols].max():.2g}."
        )
    return Evidence(
        model=build_model(model, values),
        surface=surface,
        residuals=vols - surface.implied_vol,
        converged=converged,
        message=message,
        loss_history=np.asarray(run.history)[: int(run.steps)],
        standard_errors=dict(zip(names, uncertainty.standard_errors.tolist(), strict=True)),
        correlation_matrix=uncertainty.correlation,
        warnings=tuple(warnings),
        setup=setup,
    )
