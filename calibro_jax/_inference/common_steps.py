"""Variants that set aside different readings, brought to the same ones so that they can be compared."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calibro_jax._inference.choice import likelihood_for_evidence
from calibro_jax._inference.evidence import sample_evidence
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._runtime.arrays import CHUNK
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.ais import Effort
from calibro_jax._screening.record import agreed_suspects, with_suspects, without


def _by_name(model: FittedModel) -> list[FittedSeries]:
    return sorted(model.series, key=lambda series: series.name)


def _same_record(group: tuple[FittedSeries, ...]) -> bool:
    whole = [with_suspects(series.measured, series.record).observed for series in group]
    return all(series.record.screened for series in group) and all(
        each.shape == whole[0].shape and np.allclose(each, whole[0], 1e-9, 0, equal_nan=True)
        for each in whole
    )


def evidence_anew(model: FittedModel) -> FittedModel:
    """With the evidence integrated again, for the measurements that its series now have."""
    generator, count = np.random.default_rng([model.seed, 0, 1]), len(model.priors.names)
    anchors = (model.evidence or model.posterior).resampled(CHUNK, generator)[:, -count:]
    with fitting():
        run = sample_evidence(
            [(series.measured, model.surrogate(series), series.working) for series in model.series],
            model.priors.table,
            [series.error for series in model.series],
            anchors[:1],
            anchors,
            generator,
            Effort(),
        )
    series = tuple(
        replace(each, evidence_likelihood=likelihood_for_evidence(each.measured))
        for each in model.series
    )
    return replace(model, series=series, evidence=run, log_evidence=run.log_evidence)


def on_common_steps(models: Mapping[str, FittedModel]) -> dict[str, FittedModel]:
    """Each with the evidence of the readings that all agree on. One that had those is returned as it is."""
    if any(m.paper for m in models.values()) or len({len(m.series) for m in models.values()}) > 1:
        return dict(models)
    changed: dict[str, dict[str, FittedSeries]] = {name: {} for name in models}
    for group in filter(_same_record, zip(*map(_by_name, models.values()))):
        agreed = agreed_suspects([series.record for series in group])
        bootstrapped = [series.measured.noise_sd for series in group if series.record.new_noise]
        for name, series in zip(models, group):
            own = [each for each in agreed if each.column in (None, *series.measured.boundary)]
            measured = without(with_suspects(series.measured, series.record), own)
            new_noise = bootstrapped and series.measured.noise_sd != min(bootstrapped)
            measured = measured._with(noise_sd=min(bootstrapped)) if new_noise else measured
            if new_noise or not np.array_equal(measured._usable, series.measured._usable):
                changed[name][series.name] = replace(series, measured=measured)
    return {
        name: evidence_anew(
            replace(model, series=tuple(changed[name].get(s.name, s) for s in model.series))
        )
        if changed[name]
        else model
        for name, model in models.items()
    }
