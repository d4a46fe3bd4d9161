"""One member of a fleet as an ordinary fit, whose prior is what the other members say."""

from dataclasses import replace

import jax
import numpy as np

from calibro_jax._calibrator.problem import NAMED, Member
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import LEAST_STEPS
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._fleet.records import FleetModel
from calibro_jax._inference.assembly import assemble
from calibro_jax._inference.attribution import attribute_each
from calibro_jax._inference.emulation import emulate_plainly
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.inputs import Variant, run_simulator, variant_of
from calibro_jax._inference.integrals import Integrals, moments_under
from calibro_jax._inference.known_inputs import emulated_at
from calibro_jax._inference.residuals import Diagnosis, diagnose, reweighted
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.usable_runs import pair_runs
from calibro_jax._priors.priors import Priors, make_priors
from calibro_jax._results.diagnostics import with_diagnosis
from calibro_jax._results.predictive import with_bands
from calibro_jax._sampling.ais import AnnealedSample

_PRIOR_DRAWS = 4000
# What a single fit says of these rests on its being alone, or is said in the member's row.
_SUPERSEDED = ("short_series", "uninformed", "low_ess", "worse_than_least_squares", "misses_total")


def _priors(model: FleetModel, place: int) -> Priors:
    if model.population is None or not model.belongs[place]:
        return model.priors
    mean, root = (each[place] for each in model.cavities)
    draws = model.parameters(
        mean + np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, len(mean))) @ root.T
    )
    others = model.priors.as_earlier_fit(draws, np.full(_PRIOR_DRAWS, 1 / _PRIOR_DRAWS))
    return replace(make_priors({others.names: others}), descriptions=model.priors.descriptions)


def _plain(measured: Measurements) -> Measurements:
    """At its fitted steps, with nothing left to pair, convert or set aside."""
    return measured._with(
        _settings=RecordSettings("keep"),
        _raw=None,
        _bins=None,
        _notices=[],
        _steps=np.arange(len(measured)),
    )


def _source(
    model: FleetModel, row: int, member: Member, priors: Priors, measured: dict[str, Measurements]
) -> tuple[Ensemble, Snapshot | None]:
    """The emulated runs at the member's inputs and steps, or the simulator with its ``x``."""
    batch, count = model.within(row)[0], len(priors.names)
    own = {name: index for index, name in enumerate(model.names) if name in measured}
    if (function := model.simulator.function) is not None:

        def simulate(z: jax.Array) -> dict[str, jax.Array]:
            output = function(z, member.inputs)
            found = ((name, model.series[index].settings.key) for name, index in own.items())
            return {
                name: (output if key is None else output[key]).reshape(-1)[: len(measured[name])]
                for name, key in found
            }

        simulator = Snapshot(simulate, priors.names)
        return run_simulator(simulator, priors), simulator
    outputs, design = {}, np.empty(0)
    for name, index in own.items():
        training, record, steps = batch.trainings[index], member.records[index], len(measured[name])
        assert training is not None
        design = design if design.size else training.design[:, :count]
        values = record.offset + emulated_at(training, design, member.inputs) @ record.basis.T
        outputs[name] = model.series[index].settings.transform.restore(values[:, :steps])
    runs = Ensemble._with_priors(dict(zip(priors.names, design.T)), outputs, priors)
    runs._notices = []
    return runs, None


def _without_diagnosis(
    variant: Variant, best: np.ndarray, residuals: list[np.ndarray], sds: list[np.ndarray]
) -> Diagnosis:
    """For a record too short to say anything of its own error, which is then the fleet's."""
    errors = []
    for residual, sd in zip(residuals, sds):
        variance = float(np.mean(sd**2))
        errors.append(
            ResidualAnalysis(
                residual, (), variance, variance, 0.0, 1.0, False, 0.0, variance, True, 1
            )
        )
    return Diagnosis(best, variant.priors.table.to_unbounded(best[None], np), errors)


def member_model(model: FleetModel, row: int) -> FittedModel:
    """Its draws and its evidence are the fleet's. Its residual is analysed as any fit's is."""
    place, (batch, at) = model.places[row], model.within(row)
    member = jax.tree.map(lambda leaf: leaf[at], batch.members)
    priors, measured = (
        _priors(model, place),
        {name: _plain(each) for name, each in model.measured[row].items()},
    )
    runs, simulator = _source(model, row, member, priors, measured)
    pairing = pair_runs(runs, measured, simulator is not None, least_steps=1)
    variant = reweighted(variant_of(runs, simulator, priors, pairing, emulate_plainly))

    positions = [each[place].astype(float) for each in model.positions]
    draws, owns, first, block = model.parameters(positions[0]), {}, len(priors.names), 0
    for name, series, record in zip(model.names, model.series, member.records):
        if series.settings.kind == NAMED:
            x = positions[0][:, first : (first := first + len(series.centre))]
        else:
            x = np.resize(positions[block := block + 1], (len(draws), len(series.centre)))
        owns[name] = series.own(record, x, np)
    if min(each._usable.sum() for each in pairing.measured.values()) > LEAST_STEPS:
        diagnosis = diagnose(variant)
    else:
        fitted = [
            (each, batch.fitted[model.names.index(name)]) for name, each in pairing.measured.items()
        ]
        residuals = [
            m._transformed - own.expected[at][np.isfinite(own.expected[at])][: len(m)]
            for m, own in fitted
        ]
        diagnosis = _without_diagnosis(
            variant,
            draws.mean(0),
            residuals,
            [np.nan_to_num(own.error_sd[at, : len(m)]) for m, own in fitted],
        )

    def sample(names: list[str]) -> AnnealedSample:
        value, count = model.log_evidences[place], len(draws)
        return AnnealedSample(
            positions=np.hstack(
                [*(owns[name] for name in names), priors.table.to_unbounded(draws, np)]
            ),
            log_weights=np.full(count, value),
            temperatures=np.array([0.0, 1.0]),
            path_log_evidence=np.array([0.0, value]),
            path_efficiency=np.ones(2),
            evaluations=count,
            ess_wanted=1,
            normaliser_variance=float(model.log_evidence_sds[place] ** 2),
        )

    named = [name for name, each in measured.items() if each._is_named]
    posterior, settings = sample(named), Settings(seed=model.seed, solver="skip")
    moments = moments_under(variant, posterior, np.random.default_rng(model.seed))[1]
    integrals = Integrals(
        posterior, moments, sample(list(measured)) if len(named) < len(measured) else None
    )
    attributions = attribute_each(variant, settings, only_shares=True)
    found = with_diagnosis(
        with_bands(assemble(variant, diagnosis, integrals, attributions, settings))
    )
    notices = (each for each in found.notices if each.code not in _SUPERSEDED)
    return replace(found, several=model.several, notices=(*model.notes.get(row, ()), *notices))
