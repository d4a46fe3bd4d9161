"""Doubts about the readings, in words."""

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import Notice
from calibro_jax._screening.interpolation import find_knots
from calibro_jax._screening.neighbours import stretches
from calibro_jax._screening.record import LeftOut, Record

_MOST_LISTED = 8  # stretches of one kind
_KINDS = {
    "spike": "spikes",
    "dropout": "dropouts",
    "stuck": "stuck",
    "clipped": "clipped at {:g}",
    "interpolated": "a straight line drawn across a gap",
}


def _steps(steps: np.ndarray) -> str:
    starts, lengths = stretches(steps - np.arange(len(steps)))
    parts = [
        f"{steps[start]}" + f" to {steps[start + length - 1]}" * int(length > 1)
        for start, length in zip(starts[:_MOST_LISTED], lengths)
    ]
    more = " and more" * (len(starts) > _MOST_LISTED)
    return f"step{'s' * (len(steps) > 1)} {', '.join(parts)}{more}"


def describe_suspects(group: LeftOut) -> str:
    """Their kind and their places."""
    kind = _KINDS[group.reason].format(group.values[0])
    if group.reason == "clipped" and np.ptp(group.values) > 0:
        kind += f" and {group.values[np.abs(group.values - group.values[0]).argmax()]:g}"
    column = "" if group.column is None else f" in {group.column!r}"
    first = (
        f"{group.time[0]:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
        if isinstance(group.time, pd.DatetimeIndex)
        else ""
    )
    return f"{kind}{column} ({_steps(group.steps)}{f', first on {first}' * bool(first)})"


def suspect_notices(name: str, record: Record) -> list[Notice]:
    """One warning for a series, if it has any suspect reading."""
    if not (count := sum(len(each.rows) for each in record.suspects)):
        return []
    driven = any(each.column is not None for each in record.suspects)
    many = f"{count} readings" if count > 1 else "One reading"
    message = (
        f"{many} in the record of {name!r} looked faulty and {'were' if count > 1 else 'was'} set "
        f"aside: {'; '.join(map(describe_suspects, record.suspects))}. Steps count from 0, and "
        '`fit.suspect` lists them all. If they are real, set outliers="keep".'
    )
    if any(each.column is None and each.reason == "clipped" for each in record.suspects):
        message += " If the instrument stops at that value, give it as `limits`, and those readings count too."
    if driven:
        message += (
            " A faulty condition is passed over only in the tests of causes, and the measurements beside it are"
            " still fitted. If the same conditions drove the simulator, mend them and run it again."
        )
    return [Notice("suspect_readings", message, float(count))]


def interpolation_notices(name: str, measured: Measurements) -> list[Notice]:
    """A warning if most of a series' values are no readings, since they would be counted as such."""
    known = np.isfinite(measured.observed)
    knots = find_knots(measured.observed[known], measured._index[known])
    if knots.spacing == 1:
        return []
    first = measured._steps[known][knots.positions[0]]
    message = (
        f"The values of {name!r} lie on straight lines between one step in {knots.spacing}, from "
        f"step {first} on. If they were interpolated, give only the original readings: the rest "
        "repeat their noise, which makes intervals too narrow and passes for an error of the model."
    )
    return [Notice("interpolated_readings", message, float(knots.spacing))]
