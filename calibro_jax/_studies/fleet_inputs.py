"""A fleet study's runs beside its members, checked before the first fit."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from calibro_jax._api.calibrate_fleet import check_fleet_settings
from calibro_jax._api.fleet_members import fleet_data
from calibro_jax._calibrator.sources import ONLY, Source, member_inputs
from calibro_jax._data import units
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._errors import InputError
from calibro_jax._fleet.stages import FleetData, FleetSettings
from calibro_jax._priors.priors import Priors
from calibro_jax._studies.fleet_records import FleetRecords, read_records
from calibro_jax._studies.inputs import read_runs
from calibro_jax._studies.study_file import Study, Variant


@dataclass(frozen=True, eq=False)
class FleetInputs:
    """By model, its runs. A member that any of them cannot serve has an error in the ``records``."""

    sources: dict[str, Source]
    records: FleetRecords


def ensembles_of(variant: Variant, notes: list[str]) -> dict[str, Ensemble]:
    """By the name that members know each by."""
    return {
        key: read_runs(part, notes)[0]
        for key, part in (variant.ensembles or {ONLY: variant}).items()
    }


def settings_of(variant: Variant, priors: Priors, seed: int) -> FleetSettings:
    """Checked against the priors of the parameters that are fitted."""
    settings = FleetSettings(
        variant.pooling.pool, variant.pooling.shared, variant.pooling.covariates, seed
    )
    try:
        check_fleet_settings(settings, priors)
    except InputError as error:
        raise InputError(f"Model {variant.name!r}: {error}") from None
    return settings


def data_of(records: FleetRecords, variant: Variant) -> FleetData:
    """The members, as that model is fitted to them."""
    return fleet_data(records.measured, records.inputs_of(variant))


def without(
    records: FleetRecords, reasons: Mapping[str, Mapping[str, str]], models: int
) -> FleetRecords:
    """``reasons`` are by model and member. Variants can be compared only on the same members, so all lose them."""
    measured = dict(records.measured)
    for model, own in reasons.items():
        for name, reason in own.items():
            if not isinstance(measured[name], InputError):
                everywhere = sum(name in each for each in reasons.values()) == models
                why = f"The model {model!r} cannot take it, so it is left out of all, to compare them. "
                measured[name] = InputError(why * (not everywhere) + reason)
    if all(isinstance(each, InputError) for each in measured.values()):
        name = next(name for name, each in records.measured.items() if isinstance(each, dict))
        raise InputError(f"No member can be fitted. Of {name!r}: {measured[name]}")
    return replace(records, measured=measured)


def _unserved(source: Source, variant: Variant, records: FleetRecords) -> dict[str, str]:
    """Members beyond the runs' inputs, or in a unit of their own that nothing converts."""
    table = records.inputs_of(variant)
    found = {table.index[row]: reason for row, reason in member_inputs(source, table)[2].items()}
    for key in variant.outputs:
        if all(runs._units[key] for runs in source.ensembles.values()):
            continue
        own = {
            name: each[key].unit
            for name, each in records.measured.items()
            if isinstance(each, dict) and key in each
        }
        stated = Counter(filter(None, own.values()))
        for usual, _ in stated.most_common(1):
            others = {unit for unit in stated if unit != usual and not units.same_unit(unit, usual)}
            found |= {
                name: f"Its {key!r} is in {unit}, most members' is in {usual}, and the runs state no unit to convert "
                f"from. State their `unit` in the model {variant.name!r}."
                for name, unit in own.items()
                if unit in others
            }
    return found


def read_fleet_inputs(study: Study, ready: Mapping[str, Variant]) -> FleetInputs:
    """``ready`` are the models that have runs."""
    sources = {}
    for name, variant in ready.items():
        ensembles = ensembles_of(variant, study.notes)
        try:
            sources[name] = Source.of(ensembles)
        except InputError as error:
            raise InputError(f"Model {name!r}: {error}") from None
        settings_of(variant, sources[name].priors, study.seed)
    every = [runs for source in sources.values() for runs in source.ensembles.values()]
    timed = {
        each.name: all(runs._times[each.name] is not None for runs in every)
        for each in study.series
    }
    records = read_records(study, timed)
    reasons = {name: _unserved(source, ready[name], records) for name, source in sources.items()}
    return FleetInputs(sources, without(records, reasons, len(sources)))
