"""Bills padded with gaps to one length, so that any number of them share their compiled programs."""

from dataclasses import replace

from calibro_jax._emulator.surrogate import Emulated, Surrogate
from calibro_jax._likelihoods.bills import Bills
from calibro_jax._likelihoods.widened import Widened
from calibro_jax._model.observation import Term
from calibro_jax._runtime.arrays import pad, padded_size

_STEPS = 64  # Five years of bills fit, and longer records go to the next multiple.


def padded_emulator(surrogate: Surrogate) -> Surrogate:
    """With zeros after its last step. A simulator, or a sensor with a clock, has steps of its own."""
    if not isinstance(surrogate, Emulated) or surrogate.sensor is not None:
        return surrogate
    steps = padded_size(len(surrogate.offset), _STEPS)
    return replace(
        surrogate,
        offset=pad(surrogate.offset, steps),
        basis=pad(surrogate.basis, steps, surrogate.basis.shape[1]),
        truncation=pad(surrogate.truncation, steps),
    )


def padded_bills(term: Term) -> Term:
    """The same density. Any other series is left as it is."""
    readings, likelihood = term.readings, term.likelihood
    whitened = isinstance(likelihood, Widened) and likelihood.projection.whitener is not None
    if not (whitened or isinstance(likelihood, Bills)) or not isinstance(term.surrogate, Emulated):
        return term
    steps = len((surrogate := padded_emulator(term.surrogate)).basis)
    if isinstance(likelihood, Widened):
        own = likelihood.projection
        frame, whitener = pad(own.frame, steps, len(own.used)), pad(own.whitener, steps, steps)
        likelihood = replace(
            likelihood,
            projection=replace(own, frame=frame, whitener=whitener),
            shift=pad(likelihood.shift + 0 * readings.weight, steps),
            prediction_variance=pad(likelihood.prediction_variance, steps),
        )
    readings = replace(
        readings,
        observed=pad(readings.observed, steps),
        weight=pad(readings.weight, steps),
        elapsed=pad(readings.elapsed, steps, fill=1.0),
    )
    return Term(surrogate, readings, likelihood)
