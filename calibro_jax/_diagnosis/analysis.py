"""What the residual of the best fit says: its causes, its structure, and how far to widen."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.candidates import candidate_causes, cause_values
from calibro_jax._diagnosis.changes import Change
from calibro_jax._diagnosis.confirmation import (
    LEVEL,
    SPARE_STEPS,
    STEPS_PER_COLUMN,
    Cause,
    CauseTests,
    effect_shape,
)
from calibro_jax._diagnosis.errors_in_time import ErrorModel
from calibro_jax._diagnosis.widening import (
    ABSORBS_ERROR,
    POINTS_PER_DIRECTION,
    STRUCTURED,
    widening,
)
from calibro_jax._model.observation import Observation

_HIDES_CAUSE = 1.5  # noise sd that a prior sd must move the series by, for the fit to hide a cause
_BEYOND = 10.0  # times its variance: an emulator's squared error is all but never so large
_PRESSED = 2.0  # sds of residual along a parameter's effect, which only a bound can leave there


@dataclass(frozen=True)
class RecordFault:
    """Something other than the model that would explain the residual."""

    code: str  # of its warning
    size: float  # steps for the clock and the warm-up; else in the series' unit
    finding: str
    remedy: str


@dataclass(frozen=True, eq=False)
class ResidualAnalysis:
    """The analysis of one series' residual. Variances are those of a step of weight 1."""

    residual: np.ndarray  # (N,), at the least-squares fit; NaN at a gap
    causes: tuple[Cause, ...]
    total_variance: float  # of the residual, corrected for what the fit took out
    white_variance: float
    slow_variance: float
    memory: float  # of the slow error, in typical steps
    structured: bool
    unexplained_sd: float  # of the slow error that no confirmed cause accounts for; else 0
    widened_variance: float  # what stands in for the noise's in the posterior; 0 if nothing does
    too_short: bool
    degrees_of_freedom: int
    beyond_emulator: bool = False  # the slow error is far more than the emulator's could be
    faults: tuple[RecordFault, ...] = ()  # The causes are those that would be left without these.
    widening: float = np.nan  # the weight, from 0 to 1, of the widened variance against the noise's
    # The share of the emulator's variance that the evidence integrates over. Where the model is plainly
    # wrong, that integral is ruled by the remote chance that the emulator's error cancels the model's.
    emulator_doubt: float = np.nan
    # A likelihood of independent errors has no other account of a slow error than the emulator's, and
    # would be drawn to where that is largest. So the emulator's variance counts only up to this: its
    # size at the best fit, over the probability that there is a slow error.
    emulator_ceiling: float = np.inf
    # The causes are those that these leave. None if they were not looked for.
    changes: tuple[Change, ...] | None = None
    # The rest are for bills alone.
    covariance: np.ndarray | None = (
        None  # (n, n), weighted; its mean diagonal is `widened_variance`
    )
    shift: np.ndarray | None = (
        None  # (N,), added to the bills so that the posterior keeps their total
    )
    share: float = (
        0.0  # the sd of a bill's error, over its level; 0 if it is the same for all bills
    )
    floor: float = 0.0  # of that level, as a share of the mean bill
    estimated: tuple[int, ...] = ()  # the steps whose closing read looks estimated

    def __post_init__(self) -> None:
        if np.isnan(self.widening):  # Saved fits before format 4 have all or none of both.
            object.__setattr__(self, "widening", float(self.widened_variance > 0))
            object.__setattr__(self, "emulator_doubt", float(not self.beyond_emulator))


def _directions(columns: np.ndarray, noise_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors, and the singular values in noise sd."""
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left, singular / noise_sd


def _with_shape(
    cause: Cause, measured: Measurements, o: Observation, residual: np.ndarray
) -> Cause:
    if cause.delay is None:
        return cause
    delayed, usable = cause_values(measured, cause.boundary, cause.delay), o.weight > 0
    return replace(
        cause, shape=effect_shape(delayed[usable], measured._in_own_units(residual)[usable])
    )


def _unexplained_sd(model: ErrorModel, effects: np.ndarray) -> float:
    """The sd of the slow error that the effects leave, or 0 if they leave none."""
    count = len(model.residual)
    if effects.shape[1] >= count - SPARE_STEPS:
        return 0.0
    ratio, rest = model.structure(effects)
    excess = np.sum(model.left_by(effects) ** 2) / (count - rest.columns) - rest.white_variance
    return float(np.sqrt(max(excess, 0.0))) if ratio > STRUCTURED else 0.0


def analyse_residual(
    observation: Observation,
    measured: Measurements,
    residual: np.ndarray,
    sensitivity: np.ndarray,
    emulator_variance: np.ndarray,
    tests: int,
    names: tuple[str, ...],
) -> ResidualAnalysis:
    """``tests`` counts all conditions.

    ``sensitivity`` is the Jacobian (N, P) by ``names``, times each prior's sd, and then any free columns.
    """
    o, usable = observation, observation.weight > 0
    weight, count = o.weight[usable], int(usable.sum())
    weighted, room = weight * residual[usable], count // STEPS_PER_COLUMN
    if not weighted.any():  # A perfect fit has no scale of its own.
        weighted = 1e-9 * o.noise_sd * np.cos(np.arange(count) ** 2)
    noise_sd, columns = (
        min(float(o.noise_sd), weighted.std()),
        weight[:, None] * sensitivity[usable],
    )
    left, sizes = _directions(columns, noise_sd)
    directions = left[:, : max(1, min(int(np.sum(sizes > ABSORBS_ERROR)), count - SPARE_STEPS + 1))]
    # The emulator's own error is no fault of the simulator, so no condition is blamed for it.
    uncertain = emulator_variance > np.mean(weighted**2)
    emulator_error = weight[:, None] * o.surrogate.basis[usable][:, uncertain]
    model = ErrorModel(weighted, weight, np.diff(np.cumsum(o.elapsed)[usable], prepend=0))
    # A constant offset is model error too, unless the parameters can take it up.
    ratio, slow = model.structure(np.column_stack([directions, emulator_error])[:, : max(1, room)])
    if ratio <= STRUCTURED:
        # A parameter that the data press against a bound explains nothing more. Under a slow
        # error it may be the drift that presses, so there every parameter keeps its say.
        pressure = np.abs(weighted @ columns) / (np.linalg.norm(columns, axis=0) + 1e-300)
        columns = columns * (pressure < _PRESSED * weighted.std())
    left, hiding = _directions(columns, noise_sd)
    explained = np.column_stack([weight, left[:, hiding > _HIDES_CAUSE], emulator_error])[
        :, : max(2, room)
    ]
    conditions = candidate_causes(measured)
    scalable = {name: each / noise_sd for name, each in zip(names, columns.T) if each.any()}
    cause_tests = CauseTests(model, explained, conditions, o.weight, o.elapsed, scalable)
    causes = [_with_shape(cause, measured, o, residual) for cause in cause_tests.causes(tests)]
    causes += [Cause(name) for name in measured.boundary if name not in conditions]
    causes = [cause for cause in causes if cause.confirmed or measured.boundary]
    confirmed = [cause.boundary for cause in causes if cause.confirmed]

    structured = bool(confirmed) or ratio > STRUCTURED
    effects = cause_tests.effects(confirmed) if confirmed else directions
    free = count - directions.shape[1]
    total = float(weighted @ weighted / free)
    own = emulator_variance.sum() + np.sum(getattr(o.surrogate, "truncation", 0.0))
    too_short = count < POINTS_PER_DIRECTION * directions.shape[1]
    # A cause is evidence of structure too, and as strong as `STRUCTURED` where it is just confirmed.
    least_p = max(min((cause.p_value for cause in causes), default=1.0), 1e-300)
    strength = max(ratio, STRUCTURED + 2 * np.log(LEVEL / least_p))
    widened, widening_weight = widening(directions, sizes, weighted, float(o.noise_sd), strength)
    beyond = count * (total - slow.white_variance) / (_BEYOND * own + 1e-300)
    slow_chance = special.expit(strength - STRUCTURED)
    certain = slow_chance * np.clip(beyond - 0.5, 0, 1)
    return ResidualAnalysis(
        residual=np.where(usable, residual, np.nan),
        causes=tuple(causes),
        total_variance=total,
        white_variance=float(slow.white_variance) if structured else total,
        slow_variance=float(slow.white_variance * np.exp(slow.log_ratio)),
        memory=float(np.exp(slow.log_memory)),
        structured=structured,
        unexplained_sd=_unexplained_sd(model, effects) if structured else 0.0,
        widened_variance=widened,
        too_short=too_short,
        degrees_of_freedom=free,
        beyond_emulator=bool(structured and beyond > 1),
        widening=widening_weight,
        emulator_doubt=float(1 - certain),
        emulator_ceiling=float(emulator_variance.sum() / slow_chance) or np.inf,
    )
