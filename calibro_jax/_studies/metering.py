"""A study's reporting periods, and their metered savings under the best model."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from calibro_jax._api.fleet_members import fleet_data
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._reading.logs import SeriesSource
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._results.metered.fleet import metered_fleet
from calibro_jax._results.metered.single import metered
from calibro_jax._results.metered.tables import SeriesSaving
from calibro_jax._storage.csv_export import write_or_remove
from calibro_jax._studies.fleet_records import FleetRecords, read_records
from calibro_jax._studies.study_file import Study

_TABLES = {"months": "metered_months", "events": "metered_events", "by_member": "metered_by_member"}


def study_metered(
    study: Study, model: FittedModel, runs: Ensemble, periods: Mapping[str, Measurements]
) -> dict[str, SeriesSaving]:
    """By reporting period."""
    found: dict[str, SeriesSaving] = {}
    for source in (each for each in study.series if each.baseline):
        name, typical = source.name, source.typical_year
        own, year = runs._only_output(name, name), typical and runs._only_output(typical, name)
        found |= metered(model, own, {name: periods[name]}, year, source.baseline)
    return found


def read_reporting_periods(study: Study) -> list[tuple[SeriesSource, FleetRecords]]:
    """Of a fleet."""
    return [(each, read_records(replace(study, series=(each,)))) for each in study.reporting]


def fleet_metered(
    model: FleetModel, periods: list[tuple[SeriesSource, FleetRecords]]
) -> dict[str, SeriesSaving]:
    """By reporting period, under the fleet's own runs."""
    found = {}
    for source, records in periods:
        later = {
            label: own if isinstance(own, InputError) else {source.baseline: own[source.name]}
            for label, own in records.measured.items()
        }
        data = fleet_data(later, model.inputs)
        found[source.name] = metered_fleet(model, model.simulator, data)[str(source.baseline)]
    return found


def write_metered(folder: Path, found: Mapping[str, SeriesSaving]) -> MeteredSavings | None:
    """Their tables. Gives them as the report takes them."""
    saved = MeteredSavings._of(found) if found else None
    details = {title: getattr(saved, part, None) for part, title in _TABLES.items()}
    write_or_remove(folder, {"metered_savings": saved} | details)
    return saved
