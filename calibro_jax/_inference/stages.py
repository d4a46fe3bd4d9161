"""The default method, in order. `published` has the paper's, from the same parts."""

from collections.abc import Callable, Mapping
from functools import partial

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._inference.assembly import assemble
from calibro_jax._inference.attribution import attribute_each, compile_attribution_ahead
from calibro_jax._inference.correction import with_correction
from calibro_jax._inference.emulation import emulate
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.inputs import variant_of
from calibro_jax._inference.integrals import compile_ahead, integrate
from calibro_jax._inference.posterior import limit_widening
from calibro_jax._inference.residuals import diagnose, reweighted
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.steady_variance import checked_over_priors, steadied
from calibro_jax._inference.usable_runs import pair_runs
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.threads import in_background


def fit_robustly(
    runs: Ensemble,
    simulator: Snapshot | None,
    priors: Priors,
    measured: Mapping[str, Measurements],
    settings: Settings,
    on_stage: Callable[[str], object],
) -> FittedModel:
    """Calibrate one variant, allowing for a model that is wrong."""
    on_stage("emulator")
    pairing = pair_runs(runs, measured, simulator is not None)
    compile_attribution_ahead(pairing, settings.solver)
    variant = variant_of(runs, simulator, priors, pairing, partial(emulate, priors.table))
    variant = reweighted(variant)
    attribute = partial(attribute_each, variant, settings, only_shares=True)
    with in_background(attribute) as attributions:
        on_stage("residual")
        quick = steadied(variant)
        compile_ahead(quick)
        diagnosis = diagnose(variant)

        on_stage("posterior")
        quick = checked_over_priors(quick, diagnosis.errors)
        generator = settings.stream("posterior")
        diagnosis = limit_widening(quick, diagnosis, generator, settings.effort.budget)
        integrals = integrate(variant, quick, diagnosis, generator, settings, on_stage)

        on_stage("discrepancy")
        model = assemble(variant, diagnosis, integrals, attributions(), settings)
    on_stage("correction")
    return with_correction(model, settings.stream("correction"), settings.effort)
