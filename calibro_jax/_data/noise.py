"""The prior on the measurement noise. It depends on the measurements alone, never on a variant."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError

_DEFAULT_CONFIDENCE = 0.1  # A stated level counts for a tenth of the record, so data can move it.
_LEAST_STEPS = 4  # for one third difference
_LEAST_SHAPE = 2.0  # the paper's bound, c ≥ 2/N
MAD_TO_SD = 1.4826  # of a normal distribution
_ROUNDED_SHARE = 0.2  # A series with this many zero differences is coarsely rounded.
_LEAST_SD = 1e-4  # of the series' own, so that a noiseless one still has a proper prior
# Differences can only overstate the noise, so the prior of an estimated level counts for one
# measurement, and is centred five times lower.
_WIDE_SHAPE, _WIDE_RATE = 0.5, 0.5 / 5**2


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
    typical = MAD_TO_SD * np.median(np.abs(differences))
    if (
        np.mean(np.abs(differences) <= 1e-9 * values.std()) > _ROUNDED_SHARE
    ):  # The median misses it.
        typical = np.sqrt(np.mean(differences**2))
    return float(max(typical, _LEAST_SD * values.std()))


def noise_prior(measured: Measurements) -> Noise:
    """The prior of λ* (Monari, section 2.2, Covariance functions and hyper parameters).

    It has ``a* = Nc`` and ``b* = a* var(noise)``, or is wide if no level is stated.
    """
    usable = measured._usable
    values = measured._transformed[usable]
    if len(values) < _LEAST_STEPS:
        raise InputError(
            f"Only {len(values)} steps of {measured.name!r} have a measurement and all of its "
            f"boundary conditions, and at least {_LEAST_STEPS} are needed. Add data, or leave out "
            "the boundary condition with the most gaps."
        )
    if values.min() == values.max():
        raise InputError(
            f"Every measurement of {measured.name!r} is {measured.observed[usable][0]:g}. "
            "Check the column and the sensor."
        )
    weight, confidence = usable.astype(float), measured.noise_confidence
    if measured.noise_sd is None:
        sd = estimate_sd(values)
        if confidence is None and not measured._as_published:
            return Noise(sd, _WIDE_SHAPE, _WIDE_RATE, weight, False)
        confidence = confidence or 0.0
    else:
        each = np.broadcast_to(measured.noise_sd, usable.shape)[usable]
        sd = float(np.sqrt(np.mean(each**2)))
        weight[usable] = sd / each
    shape = max(
        _LEAST_SHAPE, len(values) * (_DEFAULT_CONFIDENCE if confidence is None else confidence)
    )
    return Noise(sd, shape, shape, weight, measured.noise_sd is not None)
