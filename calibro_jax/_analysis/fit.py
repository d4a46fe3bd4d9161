"""The result of a calibration."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from calibro_jax._analysis import discrepancy, tables
from calibro_jax._analysis.inputs import make_direct, make_observation
from calibro_jax._analysis.pytrees import Emulator, Likelihood, LogDensity, Mode, per_series
from calibro_jax._analysis.records import FitRecord
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, Notice, check_whole
from calibro_jax._model.calibration import Observation
from calibro_jax._model.surrogate import Surrogate, condition
from calibro_jax._precision import borrowing
from calibro_jax._runtime import fitting
from calibro_jax._sampling.ais import Estimate
from calibro_jax._sampling.weights import resample

if TYPE_CHECKING:
    from calibro_jax._analysis.gradients import EvidenceGradient


class Fit:
    """What `calibrate` and `load` return. With several series, per-series values are dicts."""

    _record: FitRecord
    _simulate: Callable[..., Any] | None

    @classmethod
    def _of(
        cls,
        record: FitRecord,
        simulate: Callable[..., Any] | None = None,
        surrogates: tuple[Surrogate, ...] | None = None,
    ) -> "Fit":
        fit = cls()
        fit._record, fit._simulate = record, simulate
        if surrogates is not None:
            fit._surrogates = surrogates
        return fit

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit._of, (self._record, self._simulate)

    # What was found

    @property
    def method(self) -> str:
        """``"robust"`` or ``"paper"``."""
        return self._record.method

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of the parameters in every vector z."""
        return self._record.priors.names

    @property
    def measured(self) -> Any:
        """The measurements, at the steps that the runs cover."""
        return self._each(series.measured for series in self._record.series)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings that were raised, each with a ``code``, ``message`` and ``figure``."""
        return self._record.notices

    @property
    def log10_evidence(self) -> Estimate:
        """log10 of the density of the measurements under this variant."""
        return self._record.log_evidence._in_log10()

    @property
    def ess(self) -> float:
        """The effective number of posterior draws."""
        return self._record.posterior.ess

    @property
    def rmse(self) -> Any:
        """The error of the simulator's posterior mean, with no discrepancy added."""
        return self._each(map(tables.rmse, self._record.series))

    def summary(self) -> pd.DataFrame:
        """A row per parameter: mean, sd, 95% HDI, the bound it is piled against, and its prior."""
        return tables.summary(self._record)

    @property
    def attribution(self) -> pd.DataFrame:
        """A row per boundary condition, likeliest cause of the remaining error first."""
        return tables.attribution(self._record)

    @property
    def effects(self) -> pd.DataFrame:
        """The mean error (measured minus simulated) against each confirmed cause, in bins."""
        return tables.effects(self._record)

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior's draws, a column per parameter. Use them with `weights`."""
        return pd.DataFrame(self._record.draws, columns=list(self.parameter_names))

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of `draws`. They sum to one."""
        return self._record.posterior.weights

    def sample(self, count: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Equally weighted draws of the parameters."""
        check_whole("count", count, 1)
        chosen = resample(self._record.posterior.log_weights, count, np.random.default_rng(seed))
        return self.draws.iloc[chosen].reset_index(drop=True)

    # Beyond the data

    def derive(self, function: Callable[[Mapping[str, Any]], Any], *, count: int = 1000) -> Any:
        """The posterior of ``function(parameters)``, which gets one draw as a dict by name.

        The function returns a number, giving a `Derived`, or a dict of numbers, giving a dict.
        """
        from calibro_jax._analysis.prediction import derive

        return derive(self.sample(count), function)

    def predict(
        self,
        runs: Ensemble | Callable[..., Any] | None = None,
        measured: Measurements | Mapping[str, Measurements] | None = None,
    ) -> Any:
        """A `Prediction` with bands: of the fitted series, or of a held-out one.

        Args:
            runs: The held-out experiment, as an ensemble over the same parameters or as a JAX
                function of them.
            measured: Its measurements, to score the prediction by. They are never fitted to.
        """
        from calibro_jax._analysis.prediction import predict

        return predict(self, runs, measured)

    def sobol(self, *, seed: int = 0) -> Any:
        """First-order and total `Sobol` indices over the priors, per step and overall."""
        found = self.emulator.sobol(seed=seed)
        indices = found.values() if isinstance(found, dict) else [found]
        return self._each(
            i._indexed(s.measured._index) for i, s in zip(indices, self._record.series)
        )

    def propose_runs(self, count: int = 10, *, seed: int = 0) -> pd.DataFrame:
        """Parameters for further runs, where they would improve the emulated posterior most."""
        from calibro_jax._analysis.proposals import propose_runs

        return propose_runs(self, count, seed)

    # For JAX and NumPyro programs

    @cached_property
    def emulator(self) -> Emulator:
        """``emulator(z)`` and ``emulator.variance(z)``: a pytree from (P,) to (N,)."""
        series = self._record.series
        return Emulator(
            self._surrogates,
            self._record.priors.table,
            tuple(np.float64(s.training.loo_rmse if s.training else 0) for s in series),
            self.parameter_names,
            self._keys,
            tuple(s.basis.shape[1] for s in series),
        )

    @cached_property
    def log_likelihood(self) -> Likelihood:
        """``log_likelihood(z, observed=None, noise_sd=None)``: a pytree."""
        return Likelihood(self._observations, self.parameter_names, self._keys, self._paper)

    @cached_property
    def log_density(self) -> LogDensity:
        """``log_density(z)``, the unnormalised log posterior: a pytree."""
        return LogDensity(self.log_likelihood, self._record.priors.table)

    @cached_property
    def discrepancy_log_density(self) -> Any:
        """The unnormalised log posterior of the discrepancy's hyperparameters: a pytree.

        It takes ``(ln noise precision, ln amplitude, ln(-ln α) ...)``, with an α per boundary
        condition that varies, in their order, and a last one for the decoy. It is None for a
        series that had no discrepancy analysis.
        """
        with fitting():
            return self._each(
                s.discrepancy
                and discrepancy.build(
                    discrepancy.gather(o, s.measured, s.offset),
                    s.discrepancy.rank,
                    s.discrepancy.guide,
                )
                for s, o in zip(self._record.series, self._observations)
            )

    @cached_property
    def mode(self) -> Mode:
        """``mode(observed=None, noise_sd=None)``: a pytree, differentiated implicitly."""
        priors = self._record.priors
        draws = self.sample(256).to_numpy()
        with borrowing(self._simulate, len(priors.names)), fitting():
            start = draws[np.nanargmax(jax.vmap(self.log_density)(draws))]
        return Mode(self.log_density, start, priors.support, priors.spread)

    def evidence_gradient(self) -> "EvidenceGradient":
        """The derivatives of ln evidence by each measurement and by the noise level."""
        from calibro_jax._analysis.gradients import evidence_gradient

        with borrowing(self._simulate, len(self.parameter_names)):
            return evidence_gradient(self)

    def numpyro_model(self, observed: Any = None, noise_sd: Any = None) -> Any:
        """A NumPyro model with a site per parameter. Called inside another, it returns z (P,)."""
        from calibro_jax._analysis.numpyro_export import sample_parameters

        return sample_parameters(self, observed, noise_sd)

    # For other tools

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under ArviZ 1."""
        from calibro_jax._files.arviz_export import to_arviz

        return to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. ArviZ opens it, and `load` restores the fit."""
        from calibro_jax._files.saved_fit import save

        save(self, path)

    def __repr__(self) -> str:
        from calibro_jax._report.text import describe_fit

        return describe_fit(self)

    def _repr_html_(self) -> str:
        from calibro_jax._report.page import fit_fragment

        return fit_fragment(self)

    @property
    def _paper(self) -> bool:
        return self.method == "paper"

    @property
    def _keys(self) -> tuple[str, ...] | None:
        return tuple(s.name for s in self._record.series) if self._record.several else None

    def _each(self, values: Any) -> Any:
        return per_series(self._keys, values)

    @property
    def _can_simulate(self) -> bool:
        return self._simulate is not None or self._record.series[0].training is not None

    @cached_property
    def _surrogates(self) -> tuple[Surrogate, ...]:
        series, count = self._record.series, len(self.parameter_names)
        if self._simulate is not None:
            return tuple(make_direct(self._simulate, count, len(s.mean), s.key) for s in series)
        if not self._can_simulate:
            raise InputError(
                "This fit called a JAX simulator, and a file holds no code. Load it with "
                "cj.load(path, simulator=function)."
            )
        with fitting():
            return tuple(condition(s.training) for s in series if s.training)

    @cached_property
    def _observations(self) -> tuple[Observation, ...]:
        with fitting():
            return tuple(
                make_observation(
                    s.measured, surrogate, s.basis, self._paper, s.error.widened_variance
                )
                for s, surrogate in zip(self._record.series, self._surrogates)
            )
