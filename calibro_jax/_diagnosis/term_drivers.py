"""What a missing term may be made from, over one period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._emulator.propagation import output_means
from calibro_jax._emulator.surrogate import Blended, Surrogate
from calibro_jax._time.clock import elapsed_steps, seconds_per_step

_NUDGE = 1e-3  # prior sds: far above an emulator's rounding, and far below its curvature
_LONGEST_PAUSE = 4  # steps between two periods, over which the term's state is carried on


@dataclass(frozen=True, eq=False)
class Drivers:
    """The boundary conditions, and what the simulator makes of them at the best fit."""

    conditions: dict[str, np.ndarray]  # each (N, 1), or (N, 2) for a direction
    output: np.ndarray  # (N,)
    slopes: np.ndarray  # (N, P), per prior sd
    time: pd.Index

    def elapsed(self, step: float | None) -> np.ndarray:
        """Before each row, in steps of so many seconds, or in its own if either has no unit."""
        elapsed, own = elapsed_steps(self.time)[0], seconds_per_step(self.time)
        return elapsed * (own / step if own and step else 1.0)

    def continued_by(self, later: "Drivers") -> "Drivers":
        """With its rows before a ``later`` period put in front, if that goes on from this one."""
        ours, theirs = self.time, later.time
        if not all(isinstance(t, pd.DatetimeIndex) for t in (ours, theirs)) or ours.tz != theirs.tz:
            return later
        pause = _LONGEST_PAUSE * pd.Timedelta(seconds=seconds_per_step(ours))
        if not ours[0] < theirs[0] <= ours[-1] + pause:
            return later
        first = np.asarray(ours < theirs[0])
        return Drivers(
            {k: np.vstack([c[first], later.conditions[k]]) for k, c in self.conditions.items()},
            np.append(self.output[first], later.output),
            np.vstack([self.slopes[first], later.slopes]),
            ours[first].append(theirs),
        )


def condition_columns(
    measured: Measurements, names: list[str], angles: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """As `Drivers` holds them."""
    columns = {name: measured.boundary[name][:, None] for name in names}
    return {
        name: np.hstack([np.cos(np.radians(c)), np.sin(np.radians(c))]) if name in angles else c
        for name, c in columns.items()
    }


def linearise(
    surrogate: Surrogate | Blended, z: np.ndarray, centre: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The series (N,) at z, and its slopes (N, P) per ``spread``, taken towards the priors' ``centre``."""
    way = np.where(z > centre, -_NUDGE, _NUDGE)
    points = np.vstack([z, z + np.diag(way * spread)])
    series = output_means(surrogate, points)
    return series[0], np.nan_to_num((series[1:] - series[0]).T / way)
