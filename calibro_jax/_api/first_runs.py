"""The first runs of a design beside the measurements, before the rest are paid for."""

from collections.abc import Mapping

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import output_key, pair
from calibro_jax._data.readings import named_likelihood
from calibro_jax._errors import InputError
from calibro_jax._screening.unit_slips import gross_factor
from calibro_jax._simulators.runner.campaign import Campaign


def _check(runs: Ensemble, series: Mapping[str, Measurements], count: int) -> None:
    for name, measured in series.items():
        key = output_key(name, list(runs._outputs), len(series) == 1)
        paired, outputs, *_ = pair(runs, key, measured)
        noise_prior(paired)
        if paired._is_named:
            named_likelihood(paired)
        if (
            not paired._is_metered
            or paired.unit
            and runs._units[key]
            or callable(paired.likelihood)
        ):
            continue
        if factor := gross_factor(paired.observed, outputs[:count]):
            raise InputError(
                f"The measurements of {name!r} are about {max(factor, 1 / factor):.2g} times "
                f"{'larger' if factor > 1 else 'smaller'} than the first {'runs' if count > 1 else 'run'}, as if in "
                "another unit. State the `unit` of both the simulator and the measurements. The runs are then "
                "converted, and this check is not made."
            )


def check_first_runs(
    campaign: Campaign, rows: np.ndarray, series: Mapping[str, Measurements]
) -> None:
    """Make the first of these runs (n, P), and then a few. Stop at times or units that do not match."""
    progress, campaign.runner.progress = campaign.runner.progress, False
    for alone in (True, False):
        if (runs := campaign.trial(rows, alone)) is not None:
            _check(runs, series, 1 if alone else len(runs))
    campaign.runner.progress = progress
