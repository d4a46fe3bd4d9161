"""A fit as a plain, immutable record. Every result is a function of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibro_jax._data.likelihood_settings import FUNCTION
from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._emulator.sensor import Sensor
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Blended, Surrogate
from calibro_jax._emulator.training import Training
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.choice import posterior_term
from calibro_jax._inference.correction_records import Correction
from calibro_jax._inference.discrepancy import DiscrepancyFit, gather
from calibro_jax._inference.inputs import direct_surrogate
from calibro_jax._inference.loop_records import ConfirmingRuns, KeptRuns, SearchRecord
from calibro_jax._inference.offsets import fitted_offsets, read_by, sensor_of
from calibro_jax._inference.working import Working, working_record
from calibro_jax._model.observation import Term
from calibro_jax._model.solvers import DiscrepancyData
from calibro_jax._priors.priors import Priors
from calibro_jax._sampling.ais import AnnealedSample
from calibro_jax._sampling.estimate import Estimate
from calibro_jax._sampling.weights import resample
from calibro_jax._screening.record import Record


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """What was found for one measured series."""

    name: str
    key: str | None  # among the simulator's outputs; None if it has only one
    measured: Measurements
    training: Training | None  # None where the simulator was called directly
    basis: np.ndarray  # K (N, Q)
    offset: np.ndarray  # (N,)
    error: ResidualAnalysis
    discrepancy: DiscrepancyFit | None
    mean: np.ndarray  # (N,), of the simulator over the posterior
    variance: np.ndarray  # (N,), likewise, with the emulator's own
    overview: Training | None = None  # of all the runs, where ``training`` has only the nearest
    record: Record = Record()
    simulated_unit: str | None = None  # that the runs had, where it was stated
    evidence_likelihood: str = ""  # its name; that of a file before format 4 is set on loading
    # The rest are for a likelihood that the user named.
    working: Working | None = None  # at the best fit, unless the likelihood is Gaussian already
    own: np.ndarray | None = None  # its own coordinates, a row for each of the posterior's
    own_values: dict[str, np.ndarray] = field(default_factory=dict)  # the same, by name
    bands: dict[str, np.ndarray] = field(default_factory=dict)  # columns of its prediction

    @cached_property
    def gaussian(self) -> Measurements:
        """The `working_record`, whose residual ``error`` is about."""
        return working_record(self.measured, self.working)

    def as_read(self, values: np.ndarray) -> np.ndarray:
        """Simulated series (..., N) on the fitted scale, as readings with no error would give them."""
        if self.working is not None:
            values = self.working.link[0] + self.working.link[1] * values
        values = self.measured._transform.restore(values)
        return np.clip(values, *self.measured.limits) if self.measured.limits else values

    @property
    def fitted_values(self) -> np.ndarray:
        """``mean`` in the user's units. It and ``variance`` are on the scale of any transform."""
        return self.as_read(self.mean)

    @property
    def stretch(self) -> float:
        """What turns a small error on the fitted scale into a typical one in the user's units."""
        return float(np.sqrt(np.mean(self.measured._transform.stretch(self.mean) ** 2)))

    @property
    def loo_rmse(self) -> float | None:
        """The emulator's leave-one-out error per step, in the user's units."""
        return None if self.training is None else self.stretch * self.training.loo_rmse


@dataclass(frozen=True, eq=False)
class FittedModel:
    """One variant, calibrated. All of it but the simulator is what a saved fit holds."""

    method: str
    seed: int
    priors: Priors
    several: bool  # whether the series came as a dict
    series: tuple[FittedSeries, ...]
    best_fit: np.ndarray  # (P,), by least squares
    posterior: AnnealedSample  # positions in the priors' unbounded coordinates
    evidence: AnnealedSample | None  # of "auto", which integrates a density of its own
    log_evidence: Estimate
    notices: tuple[Notice, ...]
    versions: dict[str, str]
    source: str = ""  # a digest of the inputs, by which a study knows a finished fit
    simulator: Snapshot | None = None  # where it was called directly
    evidence_emulator_sd: float = 0.0  # nats, beside the Monte Carlo error
    runs: KeptRuns | None = None  # where they were made for this fit
    search: SearchRecord | None = None  # likewise
    confirming: ConfirmingRuns | None = None  # where the simulator could be run
    correction: Correction | None = None  # where a cause is confirmed

    @property
    def paper(self) -> bool:
        """Whether the preset is the method as published."""
        return self.method == "paper"

    @property
    def keys(self) -> tuple[str, ...] | None:
        """The series' names if they came as a dict."""
        return tuple(series.name for series in self.series) if self.several else None

    @property
    def records(self) -> dict[str, Record]:
        """What was done to each series' record."""
        return {series.name: series.record for series in self.series}

    @property
    def simulator_priors(self) -> Priors:
        """Without those of any fitted offsets, which come last."""
        count = len(self.priors.names)
        return self.priors.only(np.arange(count) < count - len(fitted_offsets(self.records)))

    def sensor(self, series: FittedSeries) -> Sensor | None:
        """None unless an offset of this series is left to the model."""
        return sensor_of(series.name, series.measured, self.records, len(self.priors.names))

    @property
    def draws(self) -> np.ndarray:
        """The weighted draws (n, P) in the user's units."""
        return self.priors.table.to_parameters(self.posterior.positions, np)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Equally weighted draws (count, P) in the user's units."""
        positions = self.posterior.resampled(count, np.random.default_rng(seed))
        return self.priors.table.to_parameters(positions, np)

    def sample_own(self, series: FittedSeries, count: int, seed: int = 0) -> np.ndarray:
        """The coordinates of a series' likelihood that go with those draws."""
        if series.own is None:
            return np.empty((count, 0))
        return series.own[resample(self.posterior.log_weights, count, np.random.default_rng(seed))]

    @property
    def corrected(self) -> "FittedModel":
        """With the corrected posterior in place of its own."""
        assert self.correction is not None
        return replace(self, posterior=self.correction.posterior)

    @property
    def can_simulate(self) -> bool:
        """False for a loaded fit of a JAX simulator that was not passed again."""
        return self.simulator is not None or self.series[0].training is not None

    @property
    def has_likelihoods(self) -> bool:
        """Likewise, for a likelihood that is a function."""
        return all(series.measured.likelihood != FUNCTION for series in self.series)

    def surrogate(self, series: FittedSeries) -> Surrogate:
        """The emulator of a series, or the simulator itself, as its sensor reads it."""
        reading = self.sensor(series), len(fitted_offsets(self.records))
        if series.training is not None:
            return read_by(series.training.emulator, *reading)
        if self.simulator is None:
            raise InputError(
                "This fit called a JAX simulator, and a file holds no code. Load it with "
                "cj.load(path, simulator=function)."
            )
        return read_by(direct_surrogate(self.simulator, series.key, series.measured), *reading)

    def everywhere(self, series: FittedSeries) -> Surrogate | Blended:
        """Like `surrogate`, but good over all of the priors."""
        if series.training is None or series.overview is None:
            return self.surrogate(series)
        sensor = self.sensor(series)
        return Blended(
            *(read_by(t.emulator, sensor, 0) for t in (series.training, series.overview))
        )

    def term(self, series: FittedSeries) -> Term:
        """A series' factor in the posterior."""
        basis = (series.training or series).basis
        return posterior_term(
            series.measured,
            self.surrogate(series),
            basis,
            series.error,
            series.mean,
            series.working,
        )

    def outside_basis(self, series: FittedSeries) -> DiscrepancyData:
        """What a series' discrepancy was fitted to."""
        return gather(series.gaussian, series.basis, series.offset)
