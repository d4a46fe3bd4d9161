"""`Fit`: the face of a `FittedModel`."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from calibro_jax._api.corrected import CorrectedFit
from calibro_jax._api.emulator import Emulator, emulator_of
from calibro_jax._api.later_runs import later_runs
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, Notice, check_whole, warn
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._model.discrepancy import DiscrepancyDensity
from calibro_jax._report.text import describe_fit
from calibro_jax._results import tables
from calibro_jax._results.calibration_check import CalibrationCheck, check_calibration
from calibro_jax._results.carrying_over import prior_from
from calibro_jax._results.changes import change_table
from calibro_jax._results.densities import (
    Likelihood,
    LogDensity,
    discrepancy_density,
    likelihood_of,
)
from calibro_jax._results.derived import Derived, derive
from calibro_jax._results.expectation import ExpectedRMSE, expected_rmse
from calibro_jax._results.gradients import EvidenceGradient, evidence_gradient
from calibro_jax._results.guideline import guideline14
from calibro_jax._results.mode import Mode, mode_of
from calibro_jax._results.naming import per_series
from calibro_jax._results.noise import likelihood_name, noise_table
from calibro_jax._results.prediction import Prediction, fitted_with_totals, predict_held_out
from calibro_jax._results.proposals import propose_runs
from calibro_jax._results.search import Search, ensemble_of, search_of
from calibro_jax._results.sensitivity import Sobol, sobol_by_series
from calibro_jax._results.tables import draw_table
from calibro_jax._results.verification import Verification, verification_of
from calibro_jax._runtime.transformable import outside_traces
from calibro_jax._sampling.estimate import Estimate

if TYPE_CHECKING:
    import arviz
    import xarray

# Methods import NumPyro, xarray and Jinja when first called, since each is slow to load.


class Fit:
    """What `calibrate` and `load` return.

    When the measurements came as a dict, each value that belongs to a series is a dict by series.
    P is the number of parameters, and N that of a series' steps. A loaded fit of a JAX simulator
    raises `InputError` for whatever needs the simulator, unless that was passed to `load`.

    Example:
        >>> means = fit.summary()["mean"]
        >>> causes = fit.attribution.query("confirmed")["boundary"]
    """

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._model,)

    @property
    def method(self) -> str:
        """``"robust"`` or ``"paper"``."""
        return self._model.method

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of the parameters in every vector z. Any fitted offsets come last."""
        return self._model.priors.names

    @property
    def measured(self) -> Measurements | dict[str, Measurements]:
        """The measurements as they were fitted: at the runs' steps, with gaps for what was left out."""
        return self._each(lambda series: series.measured)

    @property
    def likelihood(self) -> str | dict[str, str]:
        """The name of the likelihood. For ``"auto"``, that of the one whose errors it found."""
        return self._each(likelihood_name)

    @property
    def noise(self) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """A row per parameter of the likelihood itself: ``mean``, ``sd``, ``hdi_low`` and ``hdi_high``."""
        return self._each(lambda series: noise_table(self._model, series))

    @property
    def suspect(self) -> pd.DataFrame:
        """A row per suspect reading: ``series``, ``column``, ``step``, ``time``, ``value``, ``reason``."""
        return tables.suspects(self._model)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings that were raised."""
        return self._model.notices

    @property
    def log10_evidence(self) -> Estimate:
        """log10 of the density of the measurements under this variant."""
        return self._model.log_evidence._in_log10()

    @property
    def ess(self) -> float:
        """The effective number of posterior draws."""
        return self._model.posterior.ess

    @property
    def rmse(self) -> float | dict[str, float]:
        """The error of the simulator's posterior mean, with no discrepancy added."""
        return self._each(tables.rmse)

    @cached_property
    def corrected(self) -> CorrectedFit | None:
        """The parameters with a term for the confirmed causes allowed for. None if none is confirmed."""
        return None if self._model.correction is None else CorrectedFit(self._model)

    @cached_property
    def verification(self) -> Verification | None:
        """The simulator's own RMSE at the best estimate, and the emulator's error. None for a fixed ensemble."""
        return verification_of(self._model)

    @cached_property
    def expected_rmse(self) -> ExpectedRMSE:
        """The RMSE to expect from the simulator itself, and the runs that would confirm it."""
        return expected_rmse(self._model)

    @property
    def guideline14(self) -> pd.DataFrame:
        """By series, ASHRAE Guideline 14's ``cv_rmse`` and ``nmbe`` as fractions, their limits, and ``passes``."""
        return guideline14(self._model)

    @cached_property
    def search(self) -> Search | None:
        """How the runs of ``max_runs`` were spent, and why they stopped. None without it."""
        return search_of(self._model)

    @cached_property
    def ensemble(self) -> Ensemble | None:
        """Every run that was made under ``max_runs``. None without it."""
        kept = self._model.runs
        return None if kept is None else ensemble_of(kept, self._model.simulator_priors)

    def summary(self) -> pd.DataFrame:
        """The posterior of each parameter.

        Returns:
            A row per parameter: ``mean``, ``sd``, the 95% interval ``hdi_low`` to ``hdi_high``,
            the bound that it is piled against in ``at_bound``, and its ``prior``. If any is discrete,
            ``probabilities`` has a dict by option, and options that are texts have no mean.

        Example:
            >>> crack = fit.summary().loc["crack_area", "mean"]
        """
        return tables.summary(self._model)

    @property
    def attribution(self) -> pd.DataFrame:
        """A row per boundary condition and part of the calendar, the likeliest cause of error first."""
        return tables.attribution(self._model)

    @property
    def effects(self) -> pd.DataFrame:
        """The mean error (measured minus simulated) against each confirmed cause, in bins."""
        return tables.effects(self._model)

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior's draws, (n, P). Use them with `weights`."""
        return draw_table(self._model, self._model.draws)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of `draws`, (n,). They sum to one."""
        return self._model.posterior.weights

    def sample(self, count: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Equally weighted draws of the parameters.

        Args:
            count: How many. Beyond `ess`, they repeat rather than add information.
            seed: The same seed gives the same draws.

        Returns:
            (count, P).

        Raises:
            InputError: ``count`` is not a positive whole number.

        Example:
            >>> correlations = fit.sample(500).corr()
        """
        check_whole("count", count, 1)
        return draw_table(self._model, self._model.sample(count, seed))

    def probabilities(self, name: str) -> pd.Series:
        """The posterior of a discrete parameter.

        Args:
            name: One whose prior is a `Choice`, or a distribution of whole numbers.

        Returns:
            The probability of each option.

        Raises:
            InputError: It is not discrete.

        Example:
            >>> priors = {"glazing": cj.Choice(["single", "double"]), "k": (1, 2)}
            >>> table = cj.design(priors, 20)
            >>> outputs = [k + np.arange(9.0) * (g == "single") for g, k in table.to_numpy()]
            >>> level = cj.Measurements(1.5 + np.sin(np.arange(9) * 2) / 9)
            >>> chances = cj.calibrate(cj.Ensemble(table, outputs, priors), level).probabilities("glazing")
        """
        return tables.probabilities(self._model, name)

    def as_prior(self, names: Sequence[str] | None = None) -> dict[str | tuple[str, ...], object]:
        """This posterior, with its correlations, as the ``priors`` of a fit to other measurements.

        An ensemble takes the parameters that it shares. A prior that is added to the dict replaces
        this one's for that parameter.

        Args:
            names: The parameters to keep. The default is all of the simulator's.

        Returns:
            A dict with one entry, under the tuple of their names.

        Raises:
            InputError: A name is not among them.

        Example:
            >>> priors = fit.as_prior() | {"occupants": (0, 4)}
        """
        return prior_from(self._model, names)

    def derive(
        self, function: Callable[[Mapping[str, Any]], Any], *, count: int = 1000
    ) -> Derived | dict[str, Derived]:
        """The posterior of a function of the parameters, which need not be JAX.

        Args:
            function: From one draw, as a dict by name, to a number or a dict of numbers.
            count: How many draws it is called on.

        Returns:
            A `Derived`, or a dict of them.

        Raises:
            InputError: The function gives an array, or a number that is not finite.

        Example:
            >>> resistance = fit.derive(lambda p: 0.06 / p["wall_ins_k"])
        """
        return derive(self.sample(count), function)

    def predict(
        self,
        runs: Any = None,
        measured: Measurements | Mapping[str, Measurements] | None = None,
        **running: Any,
    ) -> Prediction | dict[str, Prediction]:
        """Predict the fitted series, or a held-out one, with 95% bands.

        Args:
            runs: The held-out experiment: an ensemble over the same parameters, a JAX function of
                them, or any simulator that `simulate` takes, which is run at posterior draws.
            measured: Its measurements, to score the prediction by. They are never fitted to.
            **running: For a simulator that is run: the number of ``draws``, which by default is 40 or
                three for each parameter, and ``folder``, ``fixed``, ``files``, ``timeout``, ``workers``,
                ``client``, ``progress``, ``interpolate`` and ``unit`` as for `calibrate`.

        Returns:
            A `Prediction`, or a dict of them for a dict of series.

        Raises:
            InputError: The runs vary other parameters, or do not match the measurements.

        Example:
            >>> later = testbox.weather(seed=1, heated=False)
            >>> prediction = fit.predict(testbox.ensemble("M3", later), testbox.measurements(later))
        """
        if runs is None:
            if measured is not None or running:
                raise InputError(
                    "To score held-out measurements, pass the runs that predict them too."
                )
            return self._each(lambda series: fitted_with_totals(self._model, series))
        runs = later_runs(self._model, runs, measured, running)
        found = predict_held_out(self._model, runs, measured)
        warn(notice for prediction in found.values() for notice in prediction.warnings)
        alone = isinstance(measured, Measurements) or None in found
        return per_series(None if alone else tuple(found), found.values())

    def changes(self) -> pd.DataFrame:
        """Which parameter changed during the record, when, by how much, and whether it came back.

        Returns:
            A row per change, the likeliest first, and none if nothing changed. ``start`` is the first
            step with the new value, with a 95% interval from ``start_low`` to ``start_high``, and
            ``end`` is the last, or missing if it lasts. The ``parameter`` went from ``before`` to
            ``after``, a difference that is known to within ``sd``. ``alike`` names any others whose
            change would look the same. ``probability`` is that of some change there, in that ``series``.

        Example:
            >>> fit.changes().empty
            True
        """
        return change_table(self._model)

    def sobol(self, *, seed: int = 0) -> Sobol | dict[str, Sobol]:
        """First-order and total Sobol indices over the priors.

        Args:
            seed: Scrambles the points.

        Returns:
            A `Sobol`, with the indices overall and at each step.

        Example:
            >>> ranking = fit.sobol().overall["total"].sort_values()
        """
        return per_series(self._model.keys, sobol_by_series(self._model, seed).values())

    def check_calibration(self, count: int = 200, *, seed: int = 0) -> CalibrationCheck:
        """Simulation-based calibration: whether this set-up's intervals hold the truth as often as they say.

        Parameters are drawn from the priors, records are simulated with the errors that this fit found, and each is
        calibrated as `calibrator` would. It checks the method on these steps and priors, and not the simulator.

        Args:
            count: How many records.
            seed: The same seed gives the same result.

        Returns:
            A `CalibrationCheck`, with a table and a ``plot()``.

        Raises:
            InputError: The fit has the paper's preset, a discrete parameter or a fitted offset.

        Example:
            >>> fit.check_calibration(20).table["coverage"].shape  # doctest: +SKIP
            (6,)
        """
        check_whole("count", count, 10)
        check_whole("seed", seed, 0)
        found = check_calibration(self._model, count, seed)
        warn(found.warnings)
        return found

    def propose_runs(self, count: int = 10, *, seed: int = 0) -> pd.DataFrame:
        """Parameters for further runs, where they would improve the emulated posterior most.

        Args:
            count: How many.
            seed: The same seed gives the same runs.

        Returns:
            (count, P).

        Raises:
            InputError: The fit calls a JAX simulator, and has no emulator to improve.

        Example:
            >>> further = fit.propose_runs(5)
        """
        return self._model.priors.labelled(propose_runs(self._model, count, seed))

    @cached_property
    @outside_traces
    def emulator(self) -> Emulator:
        """A pytree from the parameters (P,) to the series (N,)."""
        return emulator_of(self._model)

    @cached_property
    @outside_traces
    def log_likelihood(self) -> Likelihood:
        """A pytree from ``(z, observed=None, noise_sd=None)`` to a scalar."""
        return likelihood_of(self._model)

    @cached_property
    @outside_traces
    def log_density(self) -> LogDensity:
        """A pytree from the parameters (P,) to their unnormalised log posterior."""
        return LogDensity(self.log_likelihood, self._model.priors.table)

    @cached_property
    @outside_traces
    def discrepancy_log_density(
        self,
    ) -> DiscrepancyDensity | None | dict[str, DiscrepancyDensity | None]:
        """A pytree over the discrepancy's hyperparameters; None where they were not sampled."""
        return self._each(lambda series: discrepancy_density(self._model, series))

    @cached_property
    @outside_traces
    def mode(self) -> Mode:
        """A pytree from ``(observed=None, noise_sd=None)`` to the posterior's mode (P,)."""
        return mode_of(self._model, self.log_density)

    def evidence_gradient(self) -> EvidenceGradient:
        """The derivatives of ln evidence, as means over the draws.

        Returns:
            An `EvidenceGradient`: by each measurement (N,), and by the noise level.

        Example:
            >>> noise_is_understated = fit.evidence_gradient().noise_sd > 0
        """
        return evidence_gradient(self._model)

    def numpyro_model(self, observed: Any = None, noise_sd: Any = None) -> jax.Array:
        """A NumPyro model with a site per parameter.

        Args:
            observed: (N,), in place of the fit's measurements.
            noise_sd: A scalar, in place of the fit's.

        Returns:
            The parameters (P,), for a model that calls this one.

        Raises:
            InputError: A shape or a series' name is wrong.

        Example:
            >>> from numpyro.infer import NUTS
            >>> kernel = NUTS(fit.numpyro_model, dense_mass=True)
        """
        from calibro_jax._results.numpyro_export import sample_parameters

        return sample_parameters(
            self._model.priors, lambda z: self.log_likelihood(z, observed, noise_sd)
        )

    def to_arviz(self) -> "arviz.InferenceData | xarray.DataTree":
        """The fit in ArviZ's groups.

        Returns:
            An ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under ArviZ 1.

        Example:
            >>> import arviz
            >>> table = arviz.summary(fit.to_arviz())
        """
        from calibro_jax._storage.arviz_export import groups, in_container

        return in_container(groups(self._model))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. ArviZ opens it, and `load` restores the fit.

        Args:
            path: The file, whose folder is made if need be.

        Raises:
            OSError: The file cannot be written. Any old one is left as it was.

        Example:
            >>> fit.save("fit.nc")
        """
        from calibro_jax._storage.saved_fit import save

        save(self._model, path)

    def __repr__(self) -> str:
        return describe_fit(self._model)

    def _repr_html_(self) -> str:
        from calibro_jax._report.notebook import fit_fragment

        return fit_fragment(self._model)

    def _each(self, function: Callable[[FittedSeries], Any]) -> Any:
        return per_series(self._model.keys, map(function, self._model.series))


def models_of(fits: Mapping[str, Fit]) -> dict[str, FittedModel]:
    """The models behind a user's dict of fits."""
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise InputError('Pass a dict of fits, such as {"sealed": fit_a, "leaky": fit_b}.')
    return {name: fit._model for name, fit in fits.items()}
