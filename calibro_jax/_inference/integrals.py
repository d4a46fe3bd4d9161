"""The posterior and the evidence, side by side where they can be."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from calibro_jax._emulator.propagation import compile_moments_ahead, output_moments
from calibro_jax._inference.choice import evidence_term
from calibro_jax._inference.emulation import is_wide
from calibro_jax._inference.evidence import Series, emulator_sd, sample_evidence
from calibro_jax._inference.inputs import Variant
from calibro_jax._inference.offsets import fitted_offsets
from calibro_jax._inference.posterior import parameter_draws, sample_posterior
from calibro_jax._inference.residuals import Diagnosis
from calibro_jax._inference.ridges import ridge_draws
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.steady_variance import checked
from calibro_jax._inference.targets import target_of
from calibro_jax._runtime.threads import in_background
from calibro_jax._sampling.ais import AnnealedSample
from calibro_jax._sampling.mixture import crowding

_ANCHORS = 512  # posterior draws, which show the evidence's pilot where to look
MOMENT_DRAWS = 1024  # fix the simulator's posterior mean to 3% of its sd

Moments = tuple[np.ndarray, np.ndarray]  # of a series' output, under the posterior


@dataclass(frozen=True, eq=False)
class Integrals:
    """What the sampler finds. Positions have the likelihoods' own coordinates first."""

    posterior: AnnealedSample
    moments: list[Moments]
    evidence: AnnealedSample | None = None  # where that is not the posterior's own integral
    evidence_emulator_sd: float = 0.0


def _has_own_evidence(variant: Variant) -> bool:
    return any(each.measured._allows_for_model_error for each in variant.series)


def _for_evidence(variant: Variant) -> list[Series]:
    return [(each.measured, each.surrogate, each.working) for each in variant.series]


def compile_ahead(variant: Variant) -> None:
    """Once the emulators have their shapes, the later stages compile while the earlier ones run."""
    for each in variant.series:
        compile_moments_ahead(each.surrogate)
    target_of(variant.priors.table, [each.term() for each in variant.series]).compile_ahead()
    if _has_own_evidence(variant):
        terms = [evidence_term(*each) for each in _for_evidence(variant)]
        target_of(variant.priors.table, terms).compile_ahead()


def moments_under(
    variant: Variant, posterior: AnnealedSample, generator: np.random.Generator
) -> tuple[np.ndarray, list[Moments]]:
    """Equally weighted parameters (n, P), and each series' moments over them."""
    draws = parameter_draws(variant, posterior, MOMENT_DRAWS, generator)
    return draws, [output_moments(each.surrogate, draws) for each in variant.series]


def _anchors(
    variant: Variant, diagnosis: Diagnosis, generator: np.random.Generator
) -> list[np.ndarray | None]:
    """Rough draws where the density may be far from normal: first the posterior's, last the evidence's."""
    focus = variant.focus
    if focus is not None and not fitted_offsets(variant.pairing.records):
        return [particles[:, variant.active] for particles in focus.particles]
    if focus is None and not is_wide(variant.pairing):
        return [None]
    observations = [each.observation for each in variant.series]
    variances = [max(error.widened_variance, error.total_variance) for error in diagnosis.errors]
    return [
        ridge_draws(observations, variances, variant.priors.table, diagnosis.guesses[0], generator)
    ]


def integrate(
    variant: Variant,
    quick: Variant,
    diagnosis: Diagnosis,
    generator: np.random.Generator,
    settings: Settings,
    on_stage: Callable[[str], object],
) -> Integrals:
    """``quick`` is the variant with any emulator's variance held steady, for as long as that proves safe."""
    table, errors, anchors = (
        variant.priors.table,
        diagnosis.errors,
        _anchors(variant, diagnosis, generator),
    )

    def evidence(source: Variant, guide: AnnealedSample | None = None) -> AnnealedSample:
        stream = settings.stream("evidence")
        near = (
            anchors[-1]
            if guide is None
            else guide.resampled(_ANCHORS, stream)[:, -len(table.kind) :]
        )
        return sample_evidence(
            _for_evidence(source), table, errors, diagnosis.guesses, near, stream, settings.effort
        )

    # In many dimensions the evidence's pilot needs draws to guide it, and so must wait for them.
    beside = _has_own_evidence(variant) and (
        anchors[-1] is not None or crowding(len(table.kind)) <= 1
    )
    while True:  # Again, if the emulator proves less sure at the posterior than over the priors.
        with in_background(partial(evidence, quick) if beside else lambda: None) as wait:
            posterior = sample_posterior(quick, diagnosis, anchors[0], generator, settings.effort)
            draws, moments = moments_under(variant, posterior, generator)
            before, quick = quick, checked(quick, errors, draws)
            if quick is before:
                on_stage("evidence")
                run = wait()
                break
    if not _has_own_evidence(variant):
        return Integrals(posterior, moments)
    run = run or evidence(quick, posterior)
    return Integrals(
        posterior, moments, run, emulator_sd(_for_evidence(variant), table, errors, run)
    )
