"""`Fleet`: the face of a `FleetModel`."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from calibro_jax._api.fit import Fit
from calibro_jax._api.fleet_members import fleet_data
from calibro_jax._api.sources import of_two_arguments, source_of
from calibro_jax._calibrator.sources import ONLY, Source, input_table
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._errors import InputError, Notice, did_you_mean, printable, warn
from calibro_jax._fleet.records import FleetModel
from calibro_jax._fleet.stages import FleetData
from calibro_jax._results.fleet import prediction, tables
from calibro_jax._results.fleet.member import member_model
from calibro_jax._results.fleet.period import fitted_data
from calibro_jax._results.naming import per_series
from calibro_jax._results.prediction import Prediction
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.estimate import Estimate

if TYPE_CHECKING:
    import arviz
    import xarray


def other_source(model: FleetModel, runs: Any) -> Source:
    """The fleet's own, or else other runs or another JAX function of the same parameters."""
    if runs is None:
        return model.simulator
    if callable(runs) and not hasattr(runs, "parameter_names"):
        return Source(model.priors, function=of_two_arguments(runs))
    found = source_of(runs, None, None)
    if set(found.priors.names) != set(model.priors.names):
        raise InputError(
            f"These runs vary {list(found.priors.names)}, and the fleet's parameters are {list(model.priors.names)}. "
            "Vary the same, and name any known inputs in `inputs` of the ensemble."
        )
    return replace(found, priors=model.priors)


class Fleet:
    """What `calibrate_fleet` returns. ``fleet[name]`` is that member's `Fit`, and iterating gives the names
    of those that have one.

    Example:
        >>> worst = fleet.members.sort_values("cv_rmse").index[-1]
        >>> means = fleet.summary()["mean"].unstack()
    """

    def __init__(self, model: FleetModel) -> None:
        self._model = model

    def __reduce__(self) -> tuple[Any, ...]:
        return Fleet, (self._model,)

    def __getitem__(self, member: Hashable) -> Fit:
        with fitting():
            return Fit(member_model(self._model, self._model.row_of(member)))

    def __iter__(self) -> Iterator[Hashable]:
        return (self._model.labels[row] for row in self._model.places)

    def __len__(self) -> int:
        return len(self._model.places)

    def __contains__(self, member: Hashable) -> bool:
        return self._model.rows_by_label.get(member) in self._model.places

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that were fitted."""
        return self._model.priors.names

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings that were raised."""
        return self._model.notices

    @property
    def log10_evidence(self) -> Estimate:
        """log10 of the density of all the members' readings under this variant."""
        return self._model.log_evidence._in_log10()

    @property
    def population(self) -> pd.DataFrame:
        """A row per parameter: the typical member's ``median``, the ``sd`` between members, and each covariate's effect
        as ``per_NAME``. Each has a 95% interval, from ``_low`` to ``_high``."""
        return self._population.copy()

    @cached_property
    def _population(self) -> pd.DataFrame:
        return tables.population(self._model)

    @property
    def members(self) -> pd.DataFrame:
        """A row per member: its ``status``, how well it fits, how ``unusual`` it is, its ``warnings``, and
        their ``reason``."""
        return tables.members(self._model)

    @property
    def attribution(self) -> pd.DataFrame:
        """A row per boundary condition, input and part of the calendar, the likeliest cause of the members'
        errors first."""
        return tables.attribution(self._model)

    @property
    def effects(self) -> pd.DataFrame:
        """The mean error (measured minus simulated, in its own sds) against each confirmed cause, in bins."""
        return tables.effects(self._model)

    @property
    def ensemble(self) -> Ensemble | dict[str, Ensemble] | None:
        """The runs that it was fitted to, those of ``max_runs`` included. None for a JAX simulator."""
        return self._model.ensembles.get(ONLY, self._model.ensembles or None)

    def summary(self) -> pd.DataFrame:
        """The posterior of each member's parameters.

        Returns:
            The columns of `Fit.summary`, indexed by member and parameter. A member that failed has no row.

        Example:
            >>> table = fleet.summary().xs("tau", level="parameter")
        """
        return tables.summary(self._model)

    def as_prior(self, names: Sequence[str] | None = None) -> dict[str | tuple[str, ...], object]:
        """The population, with the doubt about it, as the ``priors`` of a further member.

        Args:
            names: The parameters to keep. The default is all.

        Returns:
            A dict with one entry, under the tuple of their names.

        Raises:
            InputError: A name is not among them, or the members were not pooled.

        Example:
            >>> priors = fleet.as_prior()
        """
        wanted = [names] if isinstance(names, str) else names or self.parameter_names
        for name in (name for name in wanted if name not in self.parameter_names):
            raise InputError(
                f"The simulator has no parameter {name!r}. {did_you_mean(name, self.parameter_names)}"
            )
        earlier = tables.as_prior(self._model, wanted)
        return {earlier.names: earlier}

    def predict(
        self, runs: Any = None, measured: Any = None, *, inputs: pd.DataFrame | None = None
    ) -> Prediction | dict[str, Prediction]:
        """Predict the members' series with 95% bands. With no argument, those are the fitted ones.

        Args:
            runs: Runs or a JAX function for other conditions, as `calibrate_fleet` takes them. The default is the
                fleet's own, which serve any steps and inputs that they span.
            measured: By member, the steps to predict. Their readings are scored, and never fitted to. The default
                is every step of the runs.
            inputs: A row per member, whose values replace those of the fit. A name that is new is a member with no
                readings, drawn from the population.

        Returns:
            A `Prediction` whose table is indexed by member and time, or a dict of them by series.

        Raises:
            InputError: The runs vary other parameters, or no member can be predicted.

        Example:
            >>> fleet.predict().scores["coverage"] > 0.9
            True
        """
        model = self._model
        if runs is None and measured is None and inputs is None:
            found = {
                name: prediction.with_fleet_totals(each, model, None, fitted_data(model))
                for name, each in prediction.predict_fitted(model).items()
            }
        else:
            source = other_source(model, runs)
            with fitting():
                found = prediction.predict_elsewhere(
                    model, source, self._later(source, measured, inputs)
                )
            warn(notice for each in found.values() for notice in each.warnings)
        return per_series(tuple(found) if model.several else None, found.values())

    def _later(self, source: Source, measured: Any, inputs: Any) -> FleetData:
        model, data = self._model, None if measured is None else fleet_data(measured, None)
        labels = data.labels if data else tuple(getattr(inputs, "index", self))
        new, old = (
            input_table(inputs, labels),
            model.inputs.reindex(input_table(None, labels).index),
        )
        known = [*old, *source.inputs, "ensemble"]
        for name in (name for name in new if name not in known and source.function is None):
            raise InputError(f"The fleet has no input {name!r}. {did_you_mean(name, known)}")
        table = (
            new.combine_first(old)[[*dict.fromkeys([*old, *new])]].loc[old.index]
            if new.shape[1]
            else old
        )
        if data is None:
            return FleetData(
                labels, prediction.steps_of_the_runs(model, source, table), {}, table, model.several
            )
        if not data.several and len(model.names) == 1:
            data = replace(
                data,
                measured={
                    row: dict(zip(model.names, own.values())) for row, own in data.measured.items()
                },
            )
        return replace(data, inputs=table)

    def to_arviz(self) -> "arviz.InferenceData | xarray.DataTree":
        """The members' and the population's draws, in ArviZ's groups.

        Returns:
            An ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under ArviZ 1. Each parameter has the dimension
            ``member``, and the population has ``NAME_median`` and ``NAME_sd``.

        Example:
            >>> posterior = fleet.to_arviz().posterior
        """
        from calibro_jax._storage.arviz_export import in_container
        from calibro_jax._storage.fleet_export import fleet_groups

        return in_container(fleet_groups(self._model))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. `load` restores the fleet.

        Args:
            path: The file, whose folder is made if need be.

        Raises:
            OSError: The file cannot be written. Any old one is left as it was.

        Example:
            >>> fleet.save("fleet.nc")
        """
        from calibro_jax._storage.saved_fit import save

        save(self._model, path)

    def _repr_html_(self) -> str:
        from calibro_jax._report.notebook import fleet_fragment

        return fleet_fragment(self._model)

    def __repr__(self) -> str:
        model, evidence = self._model, self.log10_evidence
        counts = self.members["status"].value_counts()
        causes = ", ".join(cause.name for cause in model.causes if cause.confirmed) or "none"
        statuses = ", ".join(f"{count} {status}" for status, count in counts.items())
        table = self.population[["median", "median_low", "median_high", "sd"]]
        return printable(
            f"Fleet of {len(model.labels)} members ({statuses}), "
            f"log10 evidence {evidence.estimate:.1f} ± {evidence.se:.1f}\n"
            f"{table.to_string(float_format='{:.4g}'.format)}\n"
            f"Confirmed causes of error: {causes}"
        )


def fleet_models(fleets: Mapping[str, Any]) -> dict[str, FleetModel] | None:
    """The models behind a user's dict of fleets, or None if it holds none."""
    if not isinstance(fleets, Mapping) or not any(
        isinstance(each, Fleet) for each in fleets.values()
    ):
        return None
    if not all(isinstance(each, Fleet) for each in fleets.values()):
        raise InputError(
            "A fleet's evidence cannot be compared with a single fit's. Pass only fleets."
        )
    return {name: each._model for name, each in fleets.items()}
