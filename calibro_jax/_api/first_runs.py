"""The first runs of a design beside the measurements, before the rest are paid for."""

from collections.abc import Mapping

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import check_readings
from calibro_jax._data.pairing import output_key, pair
from calibro_jax._data.readings import named_likelihood
from calibro_jax._errors import InputError
from calibro_jax._screening.unit_slips import gross_factor
from calibro_jax._simulators.runner.runs import SimulatedRuns


def check_runs(runs: Ensemble, series: Mapping[str, Measurements], count: int) -> None:
    """Refuse times or units that do not match, and a gross factor in the first ``count`` runs, if any."""
    for name, measured in series.items():
        key = output_key(name, list(runs._outputs), len(series) == 1)
        paired, outputs, *_ = pair(runs, key, measured)
        check_readings(paired)
        if paired._is_named:
            named_likelihood(paired)
        if (
            not paired._is_metered
            or paired.unit
            and runs._units[key]
            or callable(paired.likelihood)
        ):
            continue
        if count and (factor := gross_factor(paired.observed, outputs[:count])):
            raise InputError(
                f"The measurements of {name!r} are about {max(factor, 1 / factor):.2g} times "
                f"{'larger' if factor > 1 else 'smaller'} than the first {'runs' if count > 1 else 'run'}, as if in "
                "another unit. State the `unit` of both the simulator and the measurements. The runs are then "
                "converted, and this check is not made."
            )


def check_first_runs(
    made: SimulatedRuns, rows: np.ndarray, series: Mapping[str, Measurements]
) -> None:
    """Make the first of these runs (n, P), and then a few. Stop at times or units that do not match."""
    progress, made.runner.progress = made.runner.progress, False
    for alone in (True, False):
        if (runs := made.trial(rows, alone)) is not None:
            check_runs(runs, series, 1 if alone else len(runs))
    made.runner.progress = progress
