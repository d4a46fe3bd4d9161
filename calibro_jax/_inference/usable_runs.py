"""The runs that can be used, beside each measured series."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.limits import check_limit, fewest_runs
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import gap_notices, output_key, pair
from calibro_jax._errors import InputError, Notice
from calibro_jax._search.failures import blown_up, blown_up_notices
from calibro_jax._search.misses import Misses


@dataclass(frozen=True, eq=False)
class Pairing:
    """Runs and measurements at the same steps."""

    design: np.ndarray  # (M, P)
    failed: np.ndarray  # (n, P), the parameters of the runs that failed or blew up
    keys: dict[str, str | None]
    measured: dict[str, Measurements]
    outputs: dict[str, np.ndarray]  # (M, N), on the fitted scale
    notices: list[Notice]

    @property
    def misses(self) -> list[Misses]:
        """Of each series."""
        return [Misses.of(self.measured[name], self.outputs[name]) for name in self.measured]


def pair_runs(
    runs: Ensemble, series: Mapping[str, Measurements], paper: bool, direct: bool
) -> Pairing:
    """Check every series, and set aside the runs that blew up. ``direct`` runs are a JAX simulator's."""
    notices, keys, paired, scaled = [], {}, {}, {}
    blown = np.zeros(len(runs), bool)
    for name, given in series.items():
        key = keys[name] = output_key(name, list(runs._outputs), len(series) == 1)
        measured, outputs, lost = pair(runs, key, given)
        if direct and runs._outputs[key].shape[1] != len(measured):
            raise InputError(
                f"The simulator must give a finite value at each of the {len(given)} steps of {name!r}."
            )
        paired[name], scaled[name] = measured, measured._transform.simulated(outputs)
        if np.ptp(scaled[name], axis=0).max() == 0:
            raise InputError(
                f"Every run gives the same {name!r}. Check that the parameters reach the simulator."
            )
        noise_prior(measured, paper)
        notices += lost + gap_notices(name, measured)
        blown |= blown_up(outputs, measured.observed)
    check_limit("steps", sum(map(len, paired.values())))
    design = runs.parameters.to_numpy()
    blown &= np.sum(~blown) >= fewest_runs(design.shape[1])
    if not direct:
        notices += blown_up_notices(list(runs.parameters.index[blown]), len(runs))
    failed = np.vstack([runs._failed_design, design[blown]])
    return Pairing(
        design[~blown], failed, keys, paired, {n: o[~blown] for n, o in scaled.items()}, notices
    )
