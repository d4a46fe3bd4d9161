"""Whether the runs reach the measurements at all."""

import numpy as np

from calibro_jax._errors import Notice
from calibro_jax._model.observation import Observation

_NOISE_MARGIN = 4  # sds: noise alone puts no measurement this far outside
_TOLERATED_SHARE = 0.05  # A few stray readings do not mean wrong units or priors.


def envelope_notices(
    name: str, outputs: np.ndarray, observation: Observation, white_variance: float
) -> list[Notice]:
    """A warning if many measurements lie well outside the range of the runs (M, N)."""
    usable = observation.weight > 0
    outputs, observed = outputs[:, usable], observation.observed[usable]
    # Runs near the edge of the priors are rare, so the envelope is given their sd as slack.
    margin = _NOISE_MARGIN * np.sqrt(white_variance) / observation.weight[usable] + outputs.std(0)
    outside = np.mean((observed < outputs.min(0) - margin) | (observed > outputs.max(0) + margin))
    if outside <= _TOLERATED_SHARE:
        return []
    message = (
        f"{outside:.0%} of the measurements of {name!r} lie outside the range of all the runs. "
        "No parameters within the priors can fit those. "
        "Check the units and the alignment in time, then widen the priors or add what the "
        "model lacks."
    )
    return [Notice("outside_envelope", message, float(outside))]
