"""The prior on the measurement noise. It depends on the measurements alone, never on a variant."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError

_DEFAULT_CONFIDENCE = 0.1
_LEAST_STEPS = 4


@dataclass(frozen=True, eq=False)
class Noise:
    """The precision of a step of weight 1 has the prior ``Gamma(shape, rate × sd²)``."""

    sd: float
    shape: float
    rate: float
    weight: np.ndarray  # (N,), 0 at a gap
    stated: bool


def estimate_sd(values: np.ndarray) -> float:
    """The white noise in a series, from third differences, which remove most of a smooth signal."""
    differences = np.diff(values, 3) / np.sqrt(20)
    typical = 1.4826 * np.median(np.abs(differences))
    # A coarsely rounded series has mostly zero differences, and the median misses its noise.
    if np.mean(np.abs(differences) <= 1e-9 * values.std()) > 0.2:
        typical = np.sqrt(np.mean(differences**2))
    return float(max(typical, 1e-4 * values.std()))


def noise_prior(measured: Measurements, paper: bool) -> Noise:
    """The paper's ``a* = Nc`` and ``b* = a* var(noise)``, or a wide prior if no level is stated."""
    usable = measured._usable
    values = measured.observed[usable]
    if len(values) < _LEAST_STEPS:
        raise InputError(
            f"Only {len(values)} steps of {measured.name!r} have a measurement and all of its "
            f"boundary conditions, and at least {_LEAST_STEPS} are needed. Add data, or leave out "
            "the boundary condition with the most gaps."
        )
    if values.min() == values.max():
        raise InputError(
            f"Every measurement of {measured.name!r} is {values[0]:g}. Check the column and the sensor."
        )
    weight, confidence = usable.astype(float), measured.noise_confidence
    if measured.noise_sd is None:
        sd = estimate_sd(values)
        if confidence is None and not paper:
            # Differences can only overstate the noise, so this prior reaches well below them.
            return Noise(sd, 0.5, 0.5 / 25, weight, False)
        confidence = confidence or 0.0
    else:
        each = np.broadcast_to(measured.noise_sd, usable.shape)[usable]
        sd = float(np.sqrt(np.mean(each**2)))
        weight[usable] = sd / each
    shape = max(2.0, len(values) * (_DEFAULT_CONFIDENCE if confidence is None else confidence))
    return Noise(sd, shape, shape, weight, measured.noise_sd is not None)
