"""What the stages found, put together as a `FittedModel`."""

from dataclasses import replace

import numpy as np

from calibro_jax._diagnosis.envelope import envelope_notices
from calibro_jax._inference.attribution import Attribution
from calibro_jax._inference.choice import likelihood_for_evidence
from calibro_jax._inference.discrepancy import solver_notices
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.inputs import Variant
from calibro_jax._inference.integrals import MOMENT_DRAWS, Integrals
from calibro_jax._inference.offsets import fitted_offsets, with_idle_columns
from calibro_jax._inference.residuals import Diagnosis
from calibro_jax._inference.settings import Settings
from calibro_jax._model.observation import own_parts
from calibro_jax._runtime.arrays import spread_over
from calibro_jax._sampling.ais import AnnealedSample
from calibro_jax._search.failures import failure_notices
from calibro_jax._version import versions


def _with_held(model: FittedModel, variant: Variant) -> FittedModel:
    """Inert parameters were left out of the sampling, and now get their priors."""
    assert variant.focus is not None
    priors, active, pairing = variant.every_prior, variant.active, variant.pairing
    design = with_idle_columns(pairing.design[variant.focus.runs], fitted_offsets(pairing.records))
    generator = np.random.default_rng([model.seed, 0])

    def with_prior_draws(run: AnnealedSample) -> AnnealedSample:
        first, count = run.positions.shape[1] - active.sum(), len(run.positions)
        drawn = priors.table.sample_unbounded(generator, count)
        parameters = spread_over(run.positions[:, first:], active, drawn)
        return replace(run, positions=np.hstack([run.positions[:, :first], parameters]))

    return replace(
        model,
        priors=priors,
        series=tuple(
            replace(each, training=each.training and each.training.with_idle_inputs(design, active))
            for each in model.series
        ),
        best_fit=spread_over(model.best_fit, active, priors.table.marginal_quantile([0.5])[0]),
        posterior=with_prior_draws(model.posterior),
        evidence=model.evidence and with_prior_draws(model.evidence),
    )


def assemble(
    variant: Variant,
    diagnosis: Diagnosis,
    integrals: Integrals,
    attributions: list[Attribution],
    settings: Settings,
) -> FittedModel:
    """With the warnings that the stages raised."""
    pairing, posterior, evidence = variant.pairing, integrals.posterior, integrals.evidence
    notices = variant.runs._notices + pairing.notices + posterior.shortfall("the posterior")
    notices += evidence.shortfall("the evidence") if evidence else []
    terms = tuple(each.term() for each in variant.series)
    *owns, positions = own_parts(terms, posterior.positions)
    fitted = []
    for index, each in enumerate(variant.series):
        error, found, term = diagnosis.errors[index], attributions[index], terms[index]
        if found.discrepancy:
            notices += solver_notices(each.name, found.discrepancy, each.measured._as_published)
        notices += envelope_notices(each.name, each.outputs, each.observation, error.white_variance)
        fitted.append(
            FittedSeries(
                name=each.name,
                key=each.key,
                measured=each.measured,
                training=each.training,
                basis=each.basis,
                offset=each.offset,
                error=replace(error, causes=tuple(map(found.label, error.causes))),
                discrepancy=found.discrepancy,
                mean=integrals.moments[index][0],
                variance=integrals.moments[index][1],
                overview=each.overview,
                record=pairing.records[each.name],
                simulated_unit=variant.runs._units.get(each.key),
                evidence_likelihood=likelihood_for_evidence(each.measured),
                working=each.working,
                own=owns[index] if each.measured._is_named else None,
                own_values=term.likelihood.own_values(term.readings, owns[index]),
            )
        )
    model = FittedModel(
        method=settings.method,
        seed=settings.seed,
        priors=variant.priors,
        several=len(fitted) > 1,
        series=tuple(fitted),
        best_fit=diagnosis.best,
        posterior=replace(posterior, positions=positions),
        evidence=evidence,
        log_evidence=(evidence or posterior).log_evidence,
        notices=(),
        versions=versions(),
        simulator=variant.simulator,
        evidence_emulator_sd=integrals.evidence_emulator_sd,
    )
    model = model if variant.active.all() else _with_held(model, variant)
    if variant.simulator is None:
        draws = model.sample(MOMENT_DRAWS)[:, : pairing.design.shape[1]]
        notices += failure_notices(pairing.design, pairing.failed, draws)
    return replace(model, notices=tuple(notices))
