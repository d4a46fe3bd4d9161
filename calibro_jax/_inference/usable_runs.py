"""The runs that can be used, beside each measured series."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import LEAST_STEPS, check_readings
from calibro_jax._data.pairing import output_key
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.offsets import fitted_offsets, likeliest_readings
from calibro_jax._inference.working import Working, working_at, working_record
from calibro_jax._runtime.limits import check_limit, fewest_runs
from calibro_jax._screening.preparation import prepare_record
from calibro_jax._screening.record import Record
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
    records: dict[str, Record]
    notices: list[Notice]

    @cached_property
    def working(self) -> dict[str, Working | None]:
        """Each named likelihood, near its best run."""
        return {name: working_at(m, self.outputs[name]) for name, m in self.measured.items()}

    @cached_property
    def gaussian(self) -> dict[str, Measurements]:
        """Each series' `working_record`."""
        return {name: working_record(m, self.working[name]) for name, m in self.measured.items()}

    @cached_property
    def _likeliest(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {
            name: likeliest_readings(measured, self.records[name], self.outputs[name])
            for name, measured in self.gaussian.items()
        }

    @property
    def readings(self) -> dict[str, np.ndarray]:
        """The outputs as the sensors would read them, at the offsets that suit each run best."""
        return {name: readings for name, (readings, _) in self._likeliest.items()}

    @property
    def offsets(self) -> np.ndarray:
        """(M, k): those of these offsets that are fitted."""
        columns = [self._likeliest[o.series][1][:, o.kind] for o in fitted_offsets(self.records)]
        return np.reshape(columns, (len(columns), len(self.design))).T

    @property
    def misses(self) -> list[Misses]:
        """Of each series."""
        return [Misses.of(self.gaussian[name], each) for name, each in self.readings.items()]


def pair_runs(
    runs: Ensemble, series: Mapping[str, Measurements], direct: bool, least_steps: int = LEAST_STEPS
) -> Pairing:
    """Check every series, and set aside the runs that blew up. ``direct`` runs are a JAX simulator's."""
    notices, keys, paired, scaled, records = [], {}, {}, {}, {}
    blown = np.zeros(len(runs), bool)
    for name, given in series.items():
        key = keys[name] = output_key(name, list(runs._outputs), len(series) == 1)
        found = prepare_record(name, runs, key, given)
        measured, outputs, records[name] = found.measured, found.outputs, found.record
        steps = len(measured), np.sum(~measured._replicates)
        if direct and runs._outputs[key].shape[1] not in steps:
            raise InputError(
                f"The simulator must give a finite value at each of the {len(given)} steps of {name!r}."
            )
        paired[name], scaled[name] = measured, measured._transform.simulated(outputs)
        if np.ptp(scaled[name], axis=0).max() == 0:
            raise InputError(
                f"Every run gives the same {name!r}. Check that the parameters reach the simulator."
            )
        check_readings(measured, least_steps)
        notices += found.notices
        blown |= blown_up(
            scaled[name], None if callable(measured.likelihood) else measured._transformed
        )
    check_limit("steps", sum(map(len, paired.values())))
    design = runs._design.to_numpy()
    blown &= np.sum(~blown) >= fewest_runs(design.shape[1])
    if not direct:
        notices += blown_up_notices(list(runs.parameters.index[blown]), len(runs))
    failed = np.vstack([runs._failed_design, design[blown]])
    scaled = {name: outputs[~blown] for name, outputs in scaled.items()}
    return Pairing(design[~blown], failed, keys, paired, scaled, records, notices)
