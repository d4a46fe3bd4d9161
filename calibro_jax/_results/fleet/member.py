"""One member of a fleet as an ordinary fit, whose prior is what the other members say."""

from dataclasses import replace

import jax
import numpy as np

from calibro_jax._calibrator.problem import NAMED, Member
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import LEAST_STEPS
from calibro_jax._data.readings import bills_of
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._emulator.basis import MOST_BASIS_VECTORS
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.training import train
from calibro_jax._fleet.records import FleetModel
from calibro_jax._inference.assembly import assemble
from calibro_jax._inference.attribution import attribute_each
from calibro_jax._inference.emulation import Trained, resolution
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.inputs import run_simulator, variant_of
from calibro_jax._inference.integrals import Integrals, moments_under
from calibro_jax._inference.known_inputs import emulated_at
from calibro_jax._inference.residuals import Diagnosis, diagnose, reweighted
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.usable_runs import Pairing, pair_runs
from calibro_jax._likelihoods.bills import MEDIANS
from calibro_jax._priors.priors import Priors, make_priors
from calibro_jax._results.diagnostics import with_diagnosis
from calibro_jax._results.predictive import with_bands
from calibro_jax._sampling.ais import AnnealedSample

_PRIOR_DRAWS = 4000
_FINE = 100  # The basis resolves at least this share of the runs' spread.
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


def _emulated(pairing: Pairing) -> tuple[Trained, None]:
    """The fleet has judged the noise, so the basis need leave no room for that."""
    levels = {name: resolution(each)[0] or 0.0 for name, each in pairing.gaussian.items()}
    return {
        name: (
            train(
                pairing.design,
                outputs,
                min(levels[name], outputs.std(0).mean() / _FINE),
                min(outputs.shape[1], MOST_BASIS_VECTORS),
            ),
            None,
        )
        for name, outputs in pairing.outputs.items()
    }, None


def _fleets_error(measured: Measurements, expected: np.ndarray, sd: np.ndarray) -> ResidualAnalysis:
    """For a record too short to say anything of its own error."""
    variance, usable = float(np.mean(sd**2)), measured._usable
    residual = np.where(usable, measured._transformed - expected, np.nan)
    error = ResidualAnalysis(
        residual, (), variance, variance, 0.0, 1.0, False, 0.0, variance, True, 1
    )
    if (bills := bills_of(measured)) is None:
        return error
    share = float(np.mean(sd / bills.levels(expected, MEDIANS[-1])))
    return replace(
        error, covariance=np.diag(sd[usable] ** 2), share=share, floor=float(MEDIANS[-1])
    )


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
    variant = reweighted(variant_of(runs, simulator, priors, pairing, _emulated))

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
        errors = []
        for name, each in pairing.measured.items():
            index = model.names.index(name)
            steps = np.flatnonzero(np.isfinite(member.records[index].offset[: len(measured[name])]))
            errors.append(
                _fleets_error(
                    each,
                    batch.fitted[index].expected[at, steps],
                    batch.fitted[index].error_sd[at, steps],
                )
            )
        diagnosis = Diagnosis(
            draws.mean(0), priors.table.to_unbounded(draws.mean(0)[None], np), errors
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
