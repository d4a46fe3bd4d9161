"""A study's tables, read and checked before the first fit."""

from dataclasses import dataclass

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import pair
from calibro_jax._errors import InputError
from calibro_jax._reading.logs import read_measurements
from calibro_jax._reading.runs import read_outputs, read_parameters
from calibro_jax._studies.simulating import check_fresh
from calibro_jax._studies.study_file import Study, Variant


@dataclass(frozen=True)
class Inputs:
    """A study's tables, read and checked."""

    ensembles: dict[str, Ensemble]
    fitted: dict[str, Measurements]
    held_out: dict[str, Measurements]


def _ensemble(variant: Variant, notes: list[str]) -> Ensemble:
    check_fresh(variant)
    table = read_parameters(variant.parameters, variant.settings, notes, variant.priors)
    outputs = {
        key: read_outputs(source, table.index, variant.settings, notes)
        for key, source in variant.outputs.items()
    }
    try:
        return Ensemble(table, outputs, variant.priors)
    except InputError as error:
        raise InputError(f"Model {variant.name!r} ({variant.parameters}): {error}") from None


def read_inputs(study: Study) -> Inputs:
    """Read everything, so that a slip in the last file shows before the first fit."""
    ensembles = {variant.name: _ensemble(variant, study.notes) for variant in study.variants}
    series = {}
    for source in study.series:
        lengths = [runs._outputs[source.name].shape[1] for runs in ensembles.values()]
        measured = series[source.name] = read_measurements(source, lengths, study.notes)
        covered = {}
        for variant in study.variants:
            try:
                covered[variant.name] = pair(ensembles[variant.name], source.name, measured)[0]
                if not source.holdout:
                    noise_prior(covered[variant.name], False)
            except InputError as error:
                raise InputError(
                    f"{source.path} and {variant.outputs[source.name].path}: {error}"
                ) from None
        steps = {name: int(each._usable.sum()) for name, each in covered.items()}
        if not source.holdout and len(set(steps.values())) > 1:
            raise InputError(
                f"The models cover different numbers of the steps of {source.name!r} ({steps}), so they "
                "cannot be compared. Simulate the same period for all, or cut the measurements to it."
            )
    held = {source.name for source in study.series if source.holdout}
    return Inputs(
        ensembles,
        {name: each for name, each in series.items() if name not in held},
        {name: each for name, each in series.items() if name in held},
    )
