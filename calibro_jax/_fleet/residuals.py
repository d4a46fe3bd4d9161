"""The members' standardised residuals side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._calibrator.bands import Band
from calibro_jax._calibrator.problem import BILLS, Record, SeriesSettings
from calibro_jax._data.measurements import Measurements
from calibro_jax._time.clock import SECONDS_PER_YEAR


@dataclass(frozen=True, eq=False)
class Residuals:
    """One series of one batch. Arrays (n, N) are zero at a gap, and in units of each reading's error."""

    places: np.ndarray  # (n,)
    measured: Sequence[Measurements | None]
    settings: SeriesSettings
    seen: np.ndarray
    values: np.ndarray
    projected: np.ndarray  # less what each member's own parameters could take up
    slopes: np.ndarray  # (n, N, P), by the parameters in units of their priors
    emulator: np.ndarray  # (n, N, Q)
    seconds: (
        np.ndarray
    )  # since 1970 on the local clock, at the middle of any period; NaN with no dates
    step_seconds: np.ndarray  # (n, 1)

    @classmethod
    def of(
        cls,
        places: np.ndarray,
        measured: Sequence[Measurements | None],
        settings: SeriesSettings,
        record: Record,
        band: Band,
        roots: np.ndarray,
        counted: np.ndarray,
    ) -> "Residuals":
        """``roots`` (n, P, P) are those of the members' priors. One that is not ``counted`` has only gaps."""
        seen = (
            np.isfinite(record.observed)
            & counted[:, None]
            & np.isfinite(band.expected)
            & (band.error_sd > 0)
        )
        observed = settings.transform.measured(np.where(seen, record.observed, 1))
        expected = (
            np.clip(band.expected, *settings.limits)
            if any(e is not None for e in settings.limits)
            else band.expected
        )
        error_sd, seconds = np.where(seen, band.error_sd, np.inf), np.full(seen.shape, np.nan)
        step = SECONDS_PER_YEAR / record.per_year[:, None]
        for row, each in enumerate(measured):
            if each is not None and isinstance(each.time, pd.DatetimeIndex):
                wall = each.time if each.time.tz is None else each.time.tz_localize(None)
                seconds[row, : len(each)] = wall.values.astype("M8[s]").astype(float)
        return cls(
            places=places,
            measured=measured,
            settings=settings,
            seen=seen,
            values=np.where(seen, observed - expected, 0) / error_sd,
            projected=np.where(seen, np.nan_to_num(band.residual), 0),
            slopes=np.where(seen[:, :, None], band.slopes, 0) @ roots / error_sd[:, :, None],
            emulator=np.nan_to_num(band.emulator) / error_sd[:, :, None],
            seconds=seconds + (settings.kind == BILLS) * step / 2,
            step_seconds=step,
        )

    def column(self, name: str) -> np.ndarray:
        """A boundary condition (n, N), which is NaN where it or the reading is missing."""
        found = np.full(self.seen.shape, np.nan)
        for row, each in enumerate(self.measured):
            if each is not None and name in each.boundary:
                found[row, : len(each)] = each.boundary[name]
        return np.where(self.seen, found, np.nan)
