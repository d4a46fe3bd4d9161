"""The plain numbers that a fit consists of. They are what a saved fit holds."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._analysis.discrepancy import DiscrepancyFit
from calibro_jax._analysis.model_error import ModelError
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.priors import Priors
from calibro_jax._errors import Notice
from calibro_jax._model.training import Training
from calibro_jax._sampling.ais import Estimate, Run


@dataclass(frozen=True, eq=False)
class SeriesRecord:
    """What was found for one measured series."""

    name: str
    key: str | None  # among the simulator's outputs; None if it has only one
    measured: Measurements
    training: Training | None  # None where the simulator was called directly
    basis: np.ndarray  # K (N, Q)
    offset: np.ndarray  # (N,)
    error: ModelError
    discrepancy: DiscrepancyFit | None
    mean: np.ndarray  # (N,), of the simulator over the posterior
    variance: np.ndarray  # (N,), likewise, with the emulator's own


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A whole fit."""

    method: str
    seed: int
    priors: Priors
    several: bool  # whether the series came as a dict
    series: tuple[SeriesRecord, ...]
    best_fit: np.ndarray  # (P,), by least squares
    posterior: Run  # positions in the priors' unbounded coordinates
    evidence: Run | None  # of the robust preset, which integrates a density of its own
    log_evidence: Estimate
    notices: tuple[Notice, ...]
    versions: dict[str, str]
    source: str = ""  # a digest of the inputs, by which a study knows a finished fit

    @property
    def draws(self) -> np.ndarray:
        """The weighted draws (n, P) in the user's units."""
        return self.priors.table.to_parameters(self.posterior.positions, np)
