"""What the residual of the best fit says: its causes, its structure, and how far to widen."""

from dataclasses import dataclass, replace

import numpy as np

from calibro_jax._analysis.confirmation import Cause, Examination, delayed_condition, effect_shape
from calibro_jax._analysis.errors_in_time import ErrorModel
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._model.calibration import Observation

# Twice the log likelihood ratio of a slow error against white noise, at about the 0.5% level.
STRUCTURED = 8.0
_POINTS_PER_DIRECTION = 5
_WORST_RMSE = 1.15  # of the widened posterior's mean, over the least-squares fit's


@dataclass(frozen=True, eq=False)
class ModelError:
    """The analysis of one series' residual. Variances are those of a step of weight 1."""

    residual: np.ndarray  # (N,), at the least-squares fit; NaN at a gap
    causes: tuple[Cause, ...]
    total_variance: float  # of the residual, corrected for what the fit took out
    white_variance: float
    slow_variance: float
    memory: float  # of the slow error, in typical steps
    structured: bool
    unexplained_sd: float  # of the slow error that no confirmed cause accounts for; else 0
    widened_variance: float  # what each coefficient is given; 0 where the noise's serves
    too_short: bool
    degrees_of_freedom: int

    def reined_in(self, weight: np.ndarray, miss: np.ndarray) -> "ModelError":
        """Itself if a posterior mean that leaves ``miss`` (N,) fits well enough, else less widened."""
        excess = np.sum((weight * miss) ** 2) / np.nansum((weight * self.residual) ** 2) - 1
        allowed = _WORST_RMSE**2 - 1
        if self.widened_variance <= self.total_variance or not excess > allowed:
            return self
        narrower = self.widened_variance * 0.8 * allowed / excess
        return replace(self, widened_variance=float(max(narrower, self.total_variance)))


def hidden_variance(directions: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The error's variance along each orthonormal direction (N, k) that the fit has absorbed.

    It cannot be seen along a direction, but can along the same one shifted in time.
    """
    count = len(residual)
    # A fit that a bound holds back leaves some error along the directions, which is not hidden.
    residual = residual - directions @ (directions.T @ residual)
    spectra = np.fft.rfft(directions, axis=0)
    seen = np.fft.irfft(spectra.conj() * np.fft.rfft(residual)[:, None], count, axis=0)
    absorbed = [
        np.sum(np.fft.irfft(spectrum.conj()[:, None] * spectra, count, axis=0) ** 2)
        for spectrum in spectra.T
    ]
    # A direction that is all but constant is the same at every shift, and says nothing.
    return np.sum(seen**2, axis=0) / np.maximum(count - np.array(absorbed), 0.02 * count)


def analyse_residual(
    observation: Observation,
    measured: Measurements,
    residual: np.ndarray,
    sensitivity: np.ndarray,
    emulator_variance: np.ndarray,
    tests: int,
) -> ModelError:
    """``sensitivity`` (N, P) is the Jacobian times each prior's sd; ``tests`` counts all conditions."""
    o, usable = observation, observation.weight > 0
    weight, count = o.weight[usable], int(usable.sum())
    weighted = weight * residual[usable]
    if not weighted.any():  # A perfect fit has no scale of its own.
        weighted = 1e-9 * o.noise_sd * np.cos(np.arange(count) ** 2)
    noise_sd = min(float(o.noise_sd), weighted.std())
    left, singular, _ = np.linalg.svd(weight[:, None] * sensitivity[usable], full_matrices=False)
    directions = left[:, : max(1, min(int(np.sum(singular > noise_sd / 2)), count - 3))]
    # The emulator's own error is no fault of the simulator, so no condition is blamed for it.
    doubtful = (
        weight[:, None] * o.surrogate.basis[usable][:, emulator_variance > np.mean(weighted**2)]
    )
    model = ErrorModel(weighted, weight, np.diff(np.cumsum(o.elapsed)[usable], prepend=0))
    # A constant offset is model error too, unless the parameters can take it up.
    ratio, slow = model.structure(np.column_stack([directions, doubtful])[:, : max(1, count // 3)])
    columns = weight[:, None] * sensitivity[usable]
    if ratio <= STRUCTURED:
        # A parameter that the data press against a bound explains nothing more. Under a slow
        # error it may be the drift that presses, so there every parameter keeps its say.
        pressure = np.abs(weighted @ columns) / (np.linalg.norm(columns, axis=0) + 1e-300)
        columns = columns * (pressure < 2 * weighted.std())
    # Nor can a direction that the priors keep within the noise hide a cause.
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    explained = np.column_stack([weight, left[:, singular > 1.5 * noise_sd], doubtful])[
        :, : max(2, count // 3)
    ]
    conditions = varying_conditions(measured)
    examination = Examination(model, explained, conditions, o.weight, o.elapsed)
    causes = examination.causes(tests)
    confirmed = [cause.boundary for cause in causes if cause.confirmed]
    for index, cause in enumerate(causes):
        if cause.delay is not None:
            angle, column = cause.boundary in measured.angles, measured.boundary[cause.boundary]
            delayed = delayed_condition(column, angle, o.elapsed, cause.delay)
            causes[index] = replace(cause, shape=effect_shape(delayed[usable], residual[usable]))
    causes += [Cause(name) for name in measured.boundary if name not in conditions]

    structured = bool(confirmed) or ratio > STRUCTURED
    unexplained = 0.0
    if structured:
        effects = examination.effects(confirmed) if confirmed else directions
        if effects.shape[1] < count - 4:
            ratio, rest = model.structure(effects)
            excess = (
                np.sum(model.left_by(effects) ** 2) / (count - rest.columns) - rest.white_variance
            )
            unexplained = np.sqrt(max(excess, 0.0)) if ratio > STRUCTURED else 0.0

    free = count - directions.shape[1]
    total = float(weighted @ weighted / free)
    too_short = count < _POINTS_PER_DIRECTION * directions.shape[1]
    widened = 0.0
    if structured and not too_short:
        widened = max(total, hidden_variance(directions, weighted).max())
    elif total * free / (free + 3 * np.sqrt(2 * free)) > o.noise_sd**2:
        widened = total  # White, but louder than the prior on the noise would let it be.
    return ModelError(
        residual=np.where(usable, residual, np.nan),
        causes=tuple(causes),
        total_variance=total,
        white_variance=float(slow.white_variance) if structured else total,
        slow_variance=float(slow.white_variance * np.exp(slow.log_ratio)),
        memory=float(np.exp(slow.log_memory)),
        structured=structured,
        unexplained_sd=float(unexplained),
        widened_variance=float(widened),
        too_short=too_short,
        degrees_of_freedom=free,
    )
