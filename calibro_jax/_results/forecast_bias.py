"""Where a model that misses is to be centred in a forecast, and the bias that it may have there."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from calibro_jax._data.noise import noise_prior
from calibro_jax._emulator.propagation import output_means
from calibro_jax._errors import Notice
from calibro_jax._results.forecast import Forecast
from calibro_jax._results.predictive import draws_for

_DRAWS = 256
# Of the error's sd: along a direction in which the posterior moves the whole fitted series by less, the record
# has no say, and least squares would stop anywhere.
_UNSEEN = 0.1
# Of the fitted series' sd, or of its mean if that is less: a level that is on average so far beyond the record's
# is warned of. It was chosen on real rivers.
_FAR = 0.1


def _is_automatic(forecast: Forecast) -> bool:
    """A likelihood that the user names is taken at its word, and so is the paper's."""
    return forecast.alike and not (forecast.source.measured._is_named or forecast.model.paper)


def _towards_least_squares(forecast: Forecast) -> np.ndarray:
    """How the forecast (N,) moves, over the posterior's draws, as the fitted series goes to that of least squares.

    A posterior that is widened for model error slides from the best fit, along curved ridges and away from bounds.
    The widening is meant to set the width alone.
    """
    model, series, held = forecast.model, forecast.source, forecast.held
    # This is the probability that the error is the model's own. Bills are already held to their total.
    missing = (1 - series.error.emulator_doubt) * (series.error.covariance is None)
    if not missing or not model.can_simulate:
        return np.zeros(len(forecast.simulated))
    draws = model.sample(min(_DRAWS, draws_for(len(series.mean) + len(forecast.simulated))))
    weight = noise_prior(series.gaussian).weight
    fitted = output_means(model.surrogate(series), np.vstack([model.best_fit, draws])) * weight
    later = output_means(held.surrogate, draws[:, held.order])
    fitted, later = fitted - fitted[1:].mean(0), later - later.mean(0)
    ridge = len(draws) * _UNSEEN**2 * series.error.total_variance
    gram = fitted[1:] @ fitted[1:].T + ridge * np.eye(len(draws))
    return missing * np.linalg.solve(gram, fitted[1:] @ fitted[0]) @ later


def _running_means(values: np.ndarray, steps: float) -> np.ndarray:
    """Near each end, that of the last whole window."""
    width = int(np.clip(round(steps), 1, len(values)))
    means = ndimage.uniform_filter1d(values, width)[width // 2 : len(values) - (width - 1) // 2]
    return np.pad(means, (width // 2, (width - 1) // 2), mode="edge")


def _beyond_the_record(forecast: Forecast) -> np.ndarray:
    """How far (N,) the simulator's running mean lies outside those that it had in the fit."""
    fitted, later, length = forecast.source.mean, forecast.simulated, forecast.length
    steps = min(len(fitted) / 2, len(later) * length)
    known, levels = length * _running_means(fitted, steps), _running_means(later, steps / length)
    return levels - levels.clip(known.min(), known.max())


def with_untested_level(forecast: Forecast) -> Forecast:
    """With the doubt about a level that lasts, and that the record never had, as in a drought.

    The model gets the swings within the record wrong by some share, and is taken to get this one wrong by the same.
    """
    if not _is_automatic(forecast):
        return forecast
    series, process = forecast.source, forecast.errors.process
    lasting = 1 - process.white.mean() / (process.variance + 1e-300)
    share = np.sqrt(lasting * np.nanvar(series.error.residual) / (series.mean.var() + 1e-300))
    return replace(
        forecast, biases=(*forecast.biases, min(share, 1) * _beyond_the_record(forecast))
    )


def level_notices(forecast: Forecast) -> list[Notice]:
    """A warning if a model that misses is asked about a level far from any that it was fitted to."""
    series = forecast.source
    if not _is_automatic(forecast) or not series.error.structured:
        return []
    has_zero = series.measured._is_amount and not series.measured.transform
    size = min(series.mean.std(), series.mean.mean() if has_zero else np.inf)
    beyond = _beyond_the_record(forecast)
    if np.abs(beyond).mean() <= _FAR * forecast.length * size:
        return []
    message = (
        f"The forecast of {series.name!r} stays {'higher' if beyond.mean() > 0 else 'lower'} for longer than it "
        "ever did in the fit, and the model does not follow even that record. The intervals are widened for "
        "this, but a total may still lie outside its own. Fit a record that has such a spell, or mend the model."
    )
    return [Notice("extrapolated", message, float(np.mean(beyond != 0)))]


def with_bias(forecast: Forecast) -> Forecast:
    """Centred, and with the doubt that the fit's own mean error and an untested level leave."""
    if not _is_automatic(forecast):
        return forecast
    left = 1.0 if forecast.added is None else 1 - forecast.added.weight
    series, shift = forecast.source, left * _towards_least_squares(forecast)
    residual = series.error.residual if forecast.left is None else forecast.left
    size = forecast.errors.size(forecast.mean, forecast.length)
    missed = np.nanmean(residual) / forecast.errors.size(series.mean).mean() * size
    centred = replace(forecast, simulated=forecast.simulated + shift, biases=(missed,))
    return with_untested_level(centred)
