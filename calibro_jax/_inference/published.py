"""Monari's method as published: no widening, no correction, and an evidence in two factors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._inference.assembly import assemble
from calibro_jax._inference.attribution import attribute_each, compile_attribution_ahead
from calibro_jax._inference.emulation import emulate_plainly
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.inputs import variant_of
from calibro_jax._inference.integrals import Integrals, moments_under
from calibro_jax._inference.posterior import sample_posterior
from calibro_jax._inference.residuals import diagnose
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.targets import target_of
from calibro_jax._inference.usable_runs import pair_runs
from calibro_jax._likelihoods.paper import Published
from calibro_jax._model.observation import Term
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.arrays import Array, pad
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import in_background
from calibro_jax._sampling.estimate import Estimate


def white_log_evidence(term: Term, z: Array) -> Array:
    """The second factor of a series with no boundary condition. Which z it takes is immaterial."""
    assert isinstance(term.likelihood, Published)
    return term.likelihood.white_log_evidence(term.readings, term.surrogate.output(z))


def _evidence(model: FittedModel) -> Estimate:
    """The calibration's integral, times that of each discrepancy (Monari, section 2.4, equation 9)."""
    factors, white = [model.posterior.log_evidence], Program(white_log_evidence, optimised=False)
    for series in model.series:
        if series.discrepancy is None:
            term = model.term(series)
            factors.append(
                Estimate(float(white(term, pad(model.best_fit, term.surrogate.width))), 0.0)
            )
        else:
            factors.append(series.discrepancy.run.log_evidence)
    return Estimate(
        sum(f.estimate for f in factors), float(np.linalg.norm([f.se for f in factors]))
    )


def fit_as_published(
    runs: Ensemble,
    simulator: Snapshot | None,
    priors: Priors,
    measured: Mapping[str, Measurements],
    settings: Settings,
    on_stage: Callable[[str], object],
) -> FittedModel:
    """Calibrate one variant (Monari, section 2)."""
    on_stage("emulator")
    pairing = pair_runs(
        runs, {name: m._under("paper") for name, m in measured.items()}, simulator is not None
    )
    compile_attribution_ahead(pairing, settings.solver)
    variant = variant_of(runs, simulator, priors, pairing, emulate_plainly)
    with in_background(
        partial(attribute_each, variant, settings, only_shares=False)
    ) as attributions:
        on_stage("residual")
        target_of(variant.priors.table, [each.term() for each in variant.series]).compile_ahead()
        diagnosis, generator = diagnose(variant), settings.stream("posterior")

        on_stage("posterior")
        posterior = sample_posterior(variant, diagnosis, None, generator, settings.effort)
        integrals = Integrals(posterior, moments_under(variant, posterior, generator)[1])

        on_stage("evidence")
        on_stage("discrepancy")
        model = assemble(variant, diagnosis, integrals, attributions(), settings)
    on_stage("correction")
    return replace(model, log_evidence=_evidence(model))
