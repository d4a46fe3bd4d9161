"""One variant from its checked inputs to its diagnosed model, with a progress bar."""

from collections.abc import Mapping
from dataclasses import replace

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.inputs import run_simulator
from calibro_jax._inference.published import fit_as_published
from calibro_jax._inference.settings import STAGES, Settings
from calibro_jax._inference.stages import fit_robustly
from calibro_jax._priors.priors import Priors
from calibro_jax._results.diagnostics import with_diagnosis
from calibro_jax._results.predictive import with_bands
from calibro_jax._results.verification import confirm_directly
from calibro_jax._runtime.progress import progress_bar
from calibro_jax._runtime.threads import fitting

_PRESETS = {"robust": fit_robustly, "paper": fit_as_published}
_CREEP = 0.02  # of what is left of a stage, for each batch of draws: how many it takes is not known
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"


def calibrate_model(
    source: Ensemble | tuple[Snapshot, Priors],
    series: Mapping[str, Measurements],
    settings: Settings,
    progress: bool | str = False,
) -> FittedModel:
    """Fit an ensemble, or a JAX simulator under its priors. The warnings are kept, not raised."""
    with (
        fitting(),
        progress_bar(
            progress, "Calibrating", total=len(STAGES), miniters=0, bar_format=_LAYOUT
        ) as bar,
    ):
        done = 0

        def show(stage: str) -> None:
            nonlocal done
            bar.n = done = done + (stage != STAGES[0])
            bar.set_postfix_str(stage)

        def creep() -> None:
            bar.update((min(done + 1, len(STAGES)) - bar.n) * _CREEP)

        if progress:
            settings = replace(settings, effort=replace(settings.effort, on_batch=creep))
        fit_model = _PRESETS[settings.method]
        if isinstance(source, Ensemble):
            model = fit_model(source, None, source._priors, series, settings, show)
        else:
            model = fit_model(run_simulator(*source), *source, series, settings, show)
            model = replace(model, confirming=confirm_directly(model))
        model = with_diagnosis(with_bands(model))
        show("done")
    return model
