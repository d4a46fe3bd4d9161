"""Bringing runs and measurements to the same steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calibro_jax._data.clock import elapsed_steps, match
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.limits import check_limit
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.resampling import SAME_STEP, make_bins
from calibro_jax._errors import InputError, Notice, did_you_mean


def named_series(measured: Any) -> dict[str, Measurements]:
    """One `Measurements`, or a dict of them, as a dict."""
    series = dict(measured) if isinstance(measured, Mapping) else {None: measured}
    if not series or not all(isinstance(each, Measurements) for each in series.values()):
        raise InputError(
            "The measurements must be a cj.Measurements, or a dict of them for several series. "
            "Wrap the array: cj.Measurements(observed)."
        )
    return {each.name if key is None else str(key): each for key, each in series.items()}


def output_key(name: str, keys: list[Any], alone: bool) -> Any:
    """Which of the simulator's outputs (``[None]`` if it has one) belongs to a series."""
    if name in keys:
        return name
    if alone and len(keys) == 1:
        return keys[0]
    if keys == [None]:
        raise InputError("There are several measured series, so the outputs must be a dict too.")
    raise InputError(f"There are no outputs for the series {name!r}. {did_you_mean(name, keys)}")


def pair(
    runs: Ensemble, key: Any, measured: Measurements
) -> tuple[Measurements, Any, list[Notice]]:
    """The measurements at the steps that were simulated, and the outputs (M, N) at those steps."""
    check_limit("steps", len(measured))
    outputs, time, bins = runs._outputs[key], runs._times[key], measured._bins
    what = "the outputs" if key is None else f"the outputs {key!r}"
    if bins is not None:
        if time is not None and time.dtype.kind == "M":
            if elapsed_steps(time)[1] < SAME_STEP * elapsed_steps(bins.time)[1]:
                own = make_bins(time, bins.period)
                outputs, time = np.array([own.mean(run) for run in outputs]), own.time
        elif outputs.shape[1] == len(bins.of_row):
            outputs, time = np.array([bins.mean(run) for run in outputs]), None
    if time is not None and measured.time is not None:
        positions = match(measured.time, time, what)
        outputs = np.where(positions >= 0, outputs[:, positions], np.nan)
    elif outputs.shape[1] != len(measured):
        raise InputError(
            f"There are {len(measured)} measurements of {measured.name!r}, but {outputs.shape[1]} "
            f"steps in {what}. Give both the same steps, or give both time stamps to align them by."
        )
    elif time is not None:
        measured = measured._with(measured.observed, measured.boundary, measured.noise_sd, time)
    simulated = np.isfinite(outputs).all(0)
    if simulated.all():
        return measured, outputs, []
    lost = int(np.sum(~simulated))
    message = (
        f"{lost} of the {len(measured)} steps of {measured.name!r} were not simulated, the first at "
        f"{measured._index[simulated.argmin()]}, and were left out. Extend the runs to use them."
    )
    notices = [Notice("unsimulated_steps", message, float(lost))]
    return measured._at(np.flatnonzero(simulated)), outputs[:, simulated], notices


def gap_notices(name: str, measured: Measurements) -> list[Notice]:
    """Warnings for gaps, and for boundary conditions that never change."""
    usable, notices = measured._usable, []
    if not usable.all():
        columns = {"the measurements": measured.observed} | {
            repr(key): column for key, column in measured.boundary.items()
        }
        counts = {key: int(np.isnan(column).sum()) for key, column in columns.items()}
        where = ", ".join(f"{count} in {key}" for key, count in counts.items() if count)
        message = (
            f"{np.sum(~usable)} of the {len(usable)} steps of {name!r} have a gap ({where}). They "
            "were left out of the likelihood, and not filled."
        )
        notices.append(Notice("gaps", message, float(np.sum(~usable))))
    for key in measured.boundary:
        if key not in varying_conditions(measured):
            message = (
                f"The boundary condition {key!r} of {name!r} never changes, so these data cannot "
                "show whether it causes error. Measure while it varies to test it."
            )
            notices.append(Notice("constant_boundary", message))
    return notices


def varying_conditions(measured: Measurements) -> dict[str, np.ndarray]:
    """Each condition that varies, as points (N, 1) on [-0.5, 0.5], or (N, 2) on a circle."""
    usable, points = measured._usable, {}
    for key, column in measured.boundary.items():
        if key in measured.angles:
            circle = np.column_stack([np.cos(np.radians(column)), np.sin(np.radians(column))]) / 2
            if np.ptp(circle[usable], axis=0).max() > 1e-9:
                points[key] = circle
        elif np.ptp(column[usable]) > 1e-12 * np.abs(column[usable]).max():
            points[key] = (column[:, None] - column[usable].min()) / np.ptp(column[usable]) - 0.5
    return points
