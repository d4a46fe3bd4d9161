"""A fitted series, set up for the search for changes of its parameters."""

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._diagnosis.candidates import TREND, candidate_causes, harmonics
from calibro_jax._diagnosis.changes import Changes, Explained, Linearise, find_changes
from calibro_jax._diagnosis.error_size import even_weights
from calibro_jax._diagnosis.term_drivers import linearise
from calibro_jax._emulator.surrogate import Surrogate
from calibro_jax._emulator.training import Training
from calibro_jax._priors.priors import Priors
from calibro_jax._time.clock import SECONDS_PER_YEAR, elapsed_steps, seconds_per_step

_READINGS_PER_COLUMN = 6  # of the causes: a change needs what is left of a short record
_SEASONS_AGAIN, _SEASONAL_HARMONICS = 1.5, 4  # years, from which a season can be told from an event


def within_runs(surrogate: Surrogate, ranges: np.ndarray, spread: np.ndarray) -> Linearise:
    """The series and its slopes. Beyond the ``ranges`` (2, P) that are known, it goes straight on."""

    def at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = np.clip(z, *ranges)
        output, slopes = linearise(surrogate, inside, ranges.mean(0), spread)
        return output + slopes @ ((z - inside) / spread), slopes

    return at


def known_ranges(training: Training | None, ranges: np.ndarray) -> np.ndarray:
    """The priors' ``ranges`` (2, P), as far as an emulator's runs reach."""
    if training is None:
        return ranges
    near = np.clip(ranges, training.design.min(0), training.design.max(0))
    return np.where(near[0] < near[1], near, ranges)


def emulator_error(training: Training | None, steps: int) -> np.ndarray:
    """Columns (N, Q) whose standard normal amounts make its typical error."""
    if training is None:
        return np.empty((steps, 0))
    return training.basis * np.sqrt(np.median(training.loo_variance, axis=0))


def cause_columns(measured: Measurements, causes: list[str]) -> np.ndarray:
    """A constant, and the columns (N, k) of those causes. A trend is no cause here, but a rival of a change."""
    candidates, room = candidate_causes(measured), measured._usable.sum() // _READINGS_PER_COLUMN
    own = [candidates[name] for name in causes if name != TREND and name in candidates]
    columns = [each.columns[:, : max(each.fewest, room // len(own))] for each in own]
    return np.nan_to_num(np.column_stack([np.ones(len(measured)), *columns]))


def conditions_of(measured: Measurements) -> list[np.ndarray]:
    """The columns (N, k) of each boundary condition and part of the calendar, and of any seasons that come again."""
    found = [each.columns for name, each in candidate_causes(measured).items() if name != TREND]
    years = (
        np.cumsum(elapsed_steps(measured._index)[0])
        * (seconds_per_step(measured.time) or 0)
        / SECONDS_PER_YEAR
    )
    found += [harmonics(years, _SEASONAL_HARMONICS)] * bool(years[-1] > _SEASONS_AGAIN)
    return [np.nan_to_num(each) for each in found]


def changes_in(
    measured: Measurements,
    surrogate: Surrogate,
    training: Training | None,
    priors: Priors,
    best_fit: np.ndarray,
    error: ResidualAnalysis,
) -> Changes | None:
    """None for a record with a fault that would pass for a change, such as its clock or its warm-up."""
    if any(fault.code != "sensor_offset" for fault in error.faults):
        return None
    record = Explained(
        observed=measured._transformed,
        weight=even_weights(measured, error.residual),
        elapsed=elapsed_steps(measured._index)[0],
        linearise=within_runs(surrogate, known_ranges(training, priors.ranges), priors.spread),
        names=priors.names,
        spread=priors.spread,
        free=cause_columns(measured, [each.boundary for each in error.causes if each.confirmed]),
        conditions=conditions_of(measured),
        emulator_error=emulator_error(training, len(measured)),
    )
    return find_changes(record, best_fit, ~priors.table.discrete)
