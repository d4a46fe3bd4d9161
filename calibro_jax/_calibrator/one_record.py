"""A problem that is set up for one record's steps, so that any readings at those steps can be put in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._calibrator.members import arrange
from calibro_jax._calibrator.problem import Member, Problem
from calibro_jax._calibrator.sources import Source, input_table
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._errors import InputError, Notice
from calibro_jax._runtime.arrays import Array
from calibro_jax._screening.preparation import prepare_alone


def _whole(name: str, measured: Measurements) -> tuple[Measurements, np.ndarray]:
    """With a reading at every step, since its gaps are not those of other records; and which steps count."""
    settings, known = measured._settings, np.flatnonzero(np.isfinite(measured.observed))
    if settings.outliers == "set_aside" or settings.clock_offset or settings.sensor_offset:
        raise InputError(
            f"A calibrator takes the readings of {name!r} as they are. Leave out `outliers`, `clock_offset` and "
            "`sensor_offset`, and correct each record first. NaN leaves a reading out."
        )
    nearest = known[np.searchsorted(known, np.arange(len(measured))).clip(max=len(known) - 1)]
    noise = measured.noise_sd
    if isinstance(noise, np.ndarray):
        noise = np.where(noise > 0, noise, noise[nearest])
    whole = measured._with(
        observed=measured.observed[nearest],
        noise_sd=noise,
        _settings=replace(settings, outliers="keep"),
    )
    counted = (
        np.isfinite(prepare_alone(name, whole).measured.observed)
        if settings.given
        else nearest >= 0
    )
    return whole._with(_settings=RecordSettings()), counted


def set_up(
    source: Source, series: Mapping[str, Measurements], inputs: Any
) -> tuple[Problem, Member, list[Notice]]:
    """``inputs`` are the ``x`` of a JAX simulator, or a one-row table of those that an emulator spans."""
    wholes = {name: _whole(name, each) for name, each in series.items()}
    table = input_table(None if source.function else inputs, [0])
    given = inputs if source.function else None
    found = arrange(
        source, {0: {name: whole for name, (whole, _) in wholes.items()}}, table, given=given
    )
    if found.reasons:
        raise InputError(found.reasons[0])
    member = found.batches[0][0].members
    for record, (_, counted) in zip(member.records, wholes.values()):
        record.observed[np.flatnonzero(~counted)] = np.nan
    runs = [each for runs in source.ensembles.values() for each in runs._notices]
    return found.batches[0].problem, member, [*runs, *found.notices, *found.notes[0]]


def with_readings(member: Member, observed: Sequence[Array], xp: Array = jnp) -> Member:
    """Each series (N,) in place of the member's own. A step that does not count stays a gap."""
    records = []
    for record, values in zip(member.records, observed):
        padded = xp.pad(values, (0, len(record.observed) - len(values)))
        records.append(
            record._replace(observed=xp.where(xp.isnan(record.observed), np.nan, padded))
        )
    return member._replace(records=tuple(records))


def as_floats(tree: Any) -> Any:
    """A user's inputs as float64 arrays, in the same containers."""
    try:
        return jax.tree.map(
            lambda leaf: np.asarray(leaf, float), tree, is_leaf=lambda each: isinstance(each, list)
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"inputs must be numbers or arrays, or a dict of those, but: {error}"
        ) from None
