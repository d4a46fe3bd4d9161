"""The prior on the measurement noise. It depends on the measurements alone, never on a variant."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError
from calibro_jax._runtime.arrays import Array

_DEFAULT_CONFIDENCE = 0.1  # A stated level counts for a tenth of the record, so data can move it.
LEAST_STEPS = 4  # for one third difference
_LEAST_SHAPE = 2.0  # the paper's bound, c ≥ 2/N
MAD_TO_SD = 1.4826  # of a normal distribution
ROUNDED_SHARE = 0.2  # A series with this many zero differences is coarsely rounded.
LEAST_SD = 1e-4  # of the series' own, so that a noiseless one still has a proper prior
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
    if len(values) < LEAST_STEPS:  # as a member of a fleet may have
        return float(values.std() or np.abs(values).mean() or 1)
    differences = np.diff(values, 3) / np.sqrt(20)
    typical = MAD_TO_SD * np.median(np.abs(differences))
    if np.mean(np.abs(differences) <= 1e-9 * values.std()) > ROUNDED_SHARE:  # The median misses it.
        typical = np.sqrt(np.mean(differences**2))
    return float(max(typical, LEAST_SD * values.std()))


def precision_prior(
    count: Array, stated: bool, confidence: float | None, xp: Array = np
) -> tuple[Array, Array]:
    """The shape and the rate of a `Noise`, for so many readings."""
    if not stated and confidence is None:
        return _WIDE_SHAPE, _WIDE_RATE
    shape = xp.maximum(
        _LEAST_SHAPE, count * (_DEFAULT_CONFIDENCE if confidence is None else confidence)
    )
    return shape, shape


def check_readings(measured: Measurements, least_steps: int = LEAST_STEPS) -> None:
    """Refuse a series that is too short to fit by itself, or that never changes."""
    usable = measured._usable
    values = measured._transformed[usable]
    if len(values) < least_steps:
        raise InputError(
            f"Only {len(values)} steps of {measured.name!r} have a measurement and all of its "
            f"boundary conditions, and at least {least_steps} are needed. Add data, or leave out "
            "the boundary condition with the most gaps."
        )
    if len(values) > 2 and values.min() == values.max():
        raise InputError(
            f"Every measurement of {measured.name!r} is {measured.observed[usable][0]:g}. "
            "Check the column and the sensor."
        )


def noise_prior(measured: Measurements) -> Noise:
    """The prior of λ* (Monari, section 2.2, Covariance functions and hyper parameters).

    It has ``a* = Nc`` and ``b* = a* var(noise)``, or is wide if no level is stated.
    """
    usable = measured._usable
    values = measured._transformed[usable]
    check_readings(measured, 1)
    weight, confidence = usable.astype(float), measured.noise_confidence
    if measured.noise_sd is None:
        sd = estimate_sd(values)
        confidence = (confidence or 0.0) if measured._as_published else confidence
    else:
        each = np.broadcast_to(measured.noise_sd, usable.shape)[usable]
        sd = float(np.sqrt(np.mean(each**2)))
        weight[usable] = sd / each
    stated = measured.noise_sd is not None
    shape, rate = precision_prior(len(values), stated, confidence)
    return Noise(sd, float(shape), float(rate), weight, stated)
