"""What the members' records of one series have in common: their settings, and the scale of their noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calibro_jax._calibrator.problem import (
    BILLS,
    LOG,
    NAMED,
    Record,
    Series,
    SeriesSettings,
    error_model,
    readings_in,
)
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import LEAST_STEPS, estimate_sd
from calibro_jax._data.readings import named_likelihood
from calibro_jax._data.transforms import Transform
from calibro_jax._errors import InputError
from calibro_jax._time import clock

_JUDGED = 200  # members, which fix a median well enough
_PRIOR_DRAWS = 512  # They only set the origin and the unit of a coordinate.
_NOISE_PER_SD = 0.1  # of the readings, where no record is long enough to show its noise


def some(items: Sequence[Any], count: int = _JUDGED) -> Sequence[Any]:
    """At most so many, evenly spaced."""
    return items[:: -(-len(items) // count) or 1]


def _described(measured: Measurements) -> dict[str, Any]:
    return {
        "likelihood": measured._likelihood_name,
        "transform": measured.transform,
        "limits": measured.limits,
        "noise_sd": "stated" if measured.noise_sd is not None else None,
        "noise_confidence": measured.noise_confidence,
    }


def _is_monthly(measured: Measurements) -> bool:
    if measured.periods is None:
        return clock.is_monthly(measured.time)
    return bool(
        np.median(np.asarray(measured.periods.length / np.timedelta64(1, "s")))
        >= clock.SHORTEST_MONTH
    )


def settings_of(name: str, key: str | None, members: Mapping[Any, Measurements]) -> SeriesSettings:
    """Which all ``members`` must share, since their errors are pooled."""
    (label, first), every = next(iter(members.items())), list(members.values())
    wanted = _described(first)
    for other, each in members.items():
        if (own := _described(each)) != wanted:
            setting = next(key for key in own if own[key] != wanted[key])
            raise InputError(
                f"The `{setting}` of {name!r} is {wanted[setting]!r} for the member {label!r}, and "
                f"{own[setting]!r} for {other!r}. Give all members the same, or calibrate them as two fleets."
            )
    transform = Transform(first.transform, min(each._transform.smallest for each in every))
    low, high = (
        None if each is None else float(transform.measured(np.float64(each)))
        for each in first.limits or (None, None)
    )
    monthly = np.mean([_is_monthly(each) for each in some(every, 15)]) > 0.5
    stated = first.noise_sd is not None
    return SeriesSettings(
        key=key,
        kind=NAMED if first._is_named else BILLS if monthly else LOG,
        transform=transform,
        limits=(low, high),
        stated=stated,
        confidence=first.noise_confidence,
        known=first._is_named and stated and first.noise_confidence is None,
        summed=first.aggregate == "sum",
    )


def stated_noise(measured: Measurements) -> tuple[float, np.ndarray | float]:
    """The RMS of the stated level, and that over each step's own."""
    if not isinstance(each := measured.noise_sd, np.ndarray):
        return float(each or 0), 1.0
    sd = float(np.sqrt(np.mean(each[np.isfinite(measured.observed)] ** 2)))
    return sd, np.where(each > 0, sd / np.where(each > 0, each, 1), 1.0)


def typical_noise(members: Sequence[Measurements]) -> float:
    """The median of the stated levels, or else of those that the records show. It is on the fitted scale."""
    judged = some(members)
    if judged[0].noise_sd is not None:
        return float(np.median([stated_noise(each)[0] for each in judged]))
    values = [each._transformed[np.isfinite(each.observed)] for each in judged]
    found = [estimate_sd(each) for each in values if len(each) >= LEAST_STEPS]
    every = np.concatenate(values)
    return (
        float(np.median(found) if found else 0)
        or _NOISE_PER_SD * (every.std() or np.abs(every).mean())
        or 1.0
    )


def series_of(settings: SeriesSettings, measured: Measurements, record: Record) -> Series:
    """With no emulator yet. The likelihood's own parameters are standardised under a typical record's prior."""
    none = np.zeros(0)
    series, medians = Series(None, None, none, none, none, settings), []
    if settings.kind == NAMED:
        series = replace(
            series, named=named_likelihood(measured, readings_in(record, settings, np))
        )
    for factor in (np.e, 1.0):
        readings = readings_in(record._replace(noise_sd=factor * record.noise_sd), settings, np)
        likelihood = error_model(series, record, readings, np)
        draws = likelihood.sample_prior(readings, np.random.default_rng(0), _PRIOR_DRAWS)
        low, middle, high = (
            np.quantile(draws, [0.025, 0.5, 0.975], axis=0) if draws.size else [none] * 3
        )
        medians.append(middle)
    slope = medians[0] - medians[1]
    return replace(
        series, centre=middle - slope * np.log(record.noise_sd), slope=slope, scale=(high - low) / 4
    )
