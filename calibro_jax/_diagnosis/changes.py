"""Which parameter changed during a record, when, by how much, and whether it came back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from calibro_jax._diagnosis.change_evidence import (
    Located,
    Regression,
    Scan,
    Stretch,
    beside_rivals,
    during,
)
from calibro_jax._diagnosis.confirmation import LEVEL
from calibro_jax._diagnosis.errors_in_time import ErrorFit, ErrorModel
from calibro_jax._diagnosis.widening import STRUCTURED

FEWEST_READINGS = 12  # Fewer cannot show a level on both sides of a date, and the noise too.
_MOST_CHANGES = 3
_PRIOR_ODDS = (
    0.5  # that a record holds a further change. It is reported from a probability of a half.
)
_COARSE_DATES = 3.0  # nats that a first look may fall short by, since it has few dates and no lag
# In nats: what a slow error's size and memory cost for being fitted, as if each could take seven values
_FITTED_NOISE = 4.0
_FREELY = 30.0  # times the residual's RMS: the prior sd of an amount that is left free
_FARTHEST = 4.0  # prior sds: the sd of the prior on a change, once it is found
_NEWTON_STEPS, _SETTLED = 6, 0.1  # The second is in posterior sds.
_LEAST_SDS = (
    3.0  # A change that the simulator itself puts at less was a figment of its linear form.
)
_FEWEST_TO_EVEN, _NEIGHBOURS = 48, 7  # readings, to judge how loud the errors are near each
# Times the size that four errors in five stay below: chance seldom makes a stretch so loud, or one error so large.
_LOUDER, _SPIKE = 1.25, 3.0
# Where the model is still wrong: the factor on the odds against a change, and the share of the errors' variance that
# each may leave, in all or in means over a part of the record. They were chosen on real meters, wells and rivers.
_DOUBTED, _MOST_LEFT, _RUNNING = 20.0, 0.5, 24
_HOPELESS = 10.0  # Where it leaves so many times the lasting error that it takes, no change could be credible.
_ALIKE = 0.1  # A parameter that is this likely to be the one that changed is named too.
_DRIFT_WAVES, _WANDERING_WAVES = 6, 12  # as free columns, to find the noise that would go with them

# From parameters (P,): the series (N,), and its slopes (N, P) per prior sd
Linearise = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Change:
    """Rows are among all the steps of a record, and values are in the user's units."""

    parameter: str
    start: int
    starts: tuple[int, int]  # its 95% interval
    end: int | None  # the last row, unless it lasts
    before: float
    amount: float
    sd: float  # of the amount
    probability: float  # that anything changed there
    alike: tuple[str, ...]  # other parameters whose change would look the same


@dataclass(frozen=True, eq=False)
class Changes:
    """Those of one series, and the fit that has them."""

    found: tuple[Change, ...]
    residual: np.ndarray  # (N,), NaN at a gap
    effects: np.ndarray  # (N, k), what each adds to the series; 0 at a gap
    slopes: np.ndarray  # (N, k), likewise by its amount, in the user's units


@dataclass(frozen=True, eq=False)
class Explained:
    """A series on the fitted scale, and what else may explain it."""

    observed: np.ndarray  # (N,)
    weight: np.ndarray  # (N,), in inverse proportion to the error's sd; 0 at a gap
    elapsed: np.ndarray
    linearise: Linearise
    names: tuple[str, ...]
    spread: np.ndarray  # (P,), of the priors
    free: np.ndarray  # (N, k), columns of any amount
    conditions: Sequence[np.ndarray]  # each (N, k), that a parameter might follow
    emulator_error: np.ndarray  # (N, Q), columns of standard normal amounts


class _Model:
    """The parameters, and the amount by which one differs in each stretch. Both are in prior sds."""

    def __init__(
        self,
        record: Explained,
        values: np.ndarray,
        stretches: Sequence[Stretch],
        amounts: np.ndarray,
    ) -> None:
        self.record, self.values, self.amounts = record, values, amounts
        self.stretches, self.usable = list(stretches), record.weight > 0
        usable, place = self.usable, np.cumsum(record.elapsed)[self.usable]
        output, self.slopes = (each[usable] for each in record.linearise(values * record.spread))
        self.effects, self.by_amount = np.zeros((2, len(output), len(amounts)))
        by_value = self.slopes.copy()
        for k, (index, *span) in enumerate(stretches):
            changed = values + amounts[k] * (np.arange(len(values)) == index)
            other, slopes = record.linearise(changed * record.spread)
            moved = np.column_stack([other[usable] - output, slopes[usable] - self.slopes])
            moved = np.column_stack([moved, slopes[usable, index]])
            moved = np.hstack([during(each, place, *span) for each in moved.T])  # type: ignore[arg-type]
            self.effects[:, k], self.by_amount[:, k] = moved[:, 0], moved[:, -1]
            by_value += moved[:, 1:-1]
        self.residual = record.observed[usable] - output - self.effects.sum(1)
        weight = record.weight[usable]
        free = weight[:, None] * record.free[usable]
        free *= (
            _FREELY
            * np.linalg.norm(weight * self.residual)
            / np.linalg.norm(free, axis=0).clip(1e-300)
        )
        own = np.hstack([by_value, _FARTHEST * self.by_amount, record.emulator_error[usable]])
        # The amounts' prior is about no change, and the parameters' about where they are.
        errors = ErrorModel(
            weight * (self.residual + self.by_amount @ amounts), weight, np.diff(place, prepend=0)
        )
        self.regression = Regression(errors, np.hstack([weight[:, None] * own, free]))
        self.sds = np.full(len(amounts), np.nan)

    def refitted(self, stretches: Sequence[Stretch], noise: ErrorFit) -> "_Model":
        """By Gauss-Newton steps on the simulator or its emulator. Further stretches start from no change."""
        amounts = np.pad(self.amounts, (0, len(stretches) - len(self.amounts)))
        model, count = _Model(self.record, self.values, stretches, amounts), len(self.values)
        own, projected = slice(count, count + len(amounts)), model.regression.projected(noise)
        for _ in range(_NEWTON_STEPS):
            mean, covariance = projected.amounts()
            model.sds = _FARTHEST * np.sqrt(np.diag(covariance)[own])
            move = _FARTHEST * mean[own] - model.amounts
            sds = np.append(np.sqrt(np.diag(covariance)[:count]), model.sds)
            if np.all(np.abs(np.append(mean[:count], move)) < _SETTLED * sds):
                break
            trials = (
                _Model(
                    self.record,
                    model.values + s * mean[:count],
                    stretches,
                    model.amounts + s * move,
                )
                for s in (1.0, 0.3)
            )
            better = (t for t in trials if t._misfit(noise) < model._misfit(noise))
            if (found := next(better, None)) is None:
                break
            found.sds, model, projected = model.sds, found, found.regression.projected(noise)
        return model

    @property
    def is_right(self) -> bool:
        """Whether it leaves only noise, with no help from the free columns."""
        errors, free = self.regression.errors, self.record.free[self.usable]
        plain = replace(self.regression, known=self.regression.known[:, : -free.shape[1]])
        helped, alone = self.regression.white_noise(), plain.white_noise()
        count, added = len(errors.residual) - helped.columns, helped.columns - alone.columns
        ratio = (count + added) * alone.white_variance / helped.white_variance - count
        needed = added > 0 and special.fdtrc(added, count, ratio / added) < LEVEL
        return not needed and errors.structure(plain.effects())[0] <= STRUCTURED

    def variances(self) -> np.ndarray:
        """Of the errors that it leaves, and of their running mean."""
        left = self.regression.errors.left_by(self.regression.effects())
        return np.var([left, ndimage.uniform_filter1d(left, max(len(left) // _RUNNING, 1))], axis=1)

    def _misfit(self, noise: ErrorFit) -> float:
        """With only the linear columns free."""
        errors, known = self.regression.errors, self.regression.known
        plain = ErrorModel(errors.weight * self.residual, errors.weight, errors.elapsed)
        rest = known[:, len(self.values) + len(self.amounts) :]
        return -Regression(plain, rest).projected(noise).log_evidence


def _log_odds(model: _Model, scan: Scan, best: Located, noise: ErrorFit) -> float:
    """Of a change against none. Under either, the model may be right in all else, or have errors that last."""
    plain, column, level = scan.regression, scan.columns(best.stretch), np.ones(len(scan.effects))
    effect, weight = scan.effects[:, best.stretch.effect], plain.errors.weight
    conditions = [weight[:, None] * each[model.usable] for each in model.record.conditions]
    following = [own[:, None] * each for own in scan.effects.T for each in conditions]
    rivals = [*map(scan.waves, [level, *scan.effects.T]), *following]
    free = [rivals[0][:, :_DRIFT_WAVES], scan.waves(effect)[:, :_WANDERING_WAVES]]
    free += sorted(following, key=lambda each: plain.white_noise(each).white_variance)[:1]
    noises = noise, plain.noise(), *map(plain.noise, free)

    def log_evidence(regression: Regression) -> float:
        lasting = max(beside_rivals(regression.projected(each), rivals) for each in noises)
        right = regression.projected(regression.white_noise()).log_evidence
        return float(np.logaddexp(right, lasting - _FITTED_NOISE))

    changed, share = plain.with_change(column, noise)
    gain = log_evidence(changed) + share - log_evidence(plain)
    return gain - best.spare - np.log(scan.effects.shape[1] / _PRIOR_ODDS)


def _next_change(model: _Model, candidates: np.ndarray) -> tuple[_Model, Change] | None:
    scan, needed = (
        Scan(model.regression, model.slopes[:, candidates]),
        np.log(len(candidates) / _PRIOR_ODDS),
    )
    # A slow error would take up much of any change, so the first look is under white noise.
    looks = scan.first_look(model.regression.projected(model.regression.white_noise()))
    if not looks[0][0] > needed - _COARSE_DATES:
        return None
    noise = model.regression.noise(column := scan.columns(looks[0][1]))
    before, after = (model.regression.white_noise(*each).white_variance for each in ([], [column]))
    if after - noise.white_variance > _HOPELESS * (before - after):
        return None
    projected = model.regression.projected(noise)
    if not (looks := scan.first_look(projected))[0][0] > needed - _COARSE_DATES:
        return None
    found = [scan.locate(projected, each) for each in scan.rivals(looks)]
    found.sort(key=lambda each: -each.log_factor)
    if not found[0].log_factor > needed - np.log(len(found)):
        return None
    noise = model.regression.noise(scan.columns(found[0].stretch))
    total = special.logsumexp([each.log_factor for each in found]) - found[0].log_factor
    log_odds = _log_odds(model, scan, found[0], noise) + total
    if not log_odds > 0:
        return None

    stretches = [
        each.stretch._replace(effect=int(candidates[each.stretch.effect])) for each in found
    ]
    models = [model.refitted([*model.stretches, each], noise) for each in stretches]
    evidences = [m.regression.projected(noise).log_evidence for m in models]
    shares = special.softmax(np.array(evidences) - [each.spare for each in found])
    best, *others = np.argsort(-shares)
    if not abs(models[best].amounts[-1]) > _LEAST_SDS * models[best].sds[-1]:
        return None
    rows, (parameter, start, end, _) = np.flatnonzero(model.usable), stretches[best]
    return models[best], Change(
        parameter=model.record.names[parameter],
        start=int(rows[start]),
        starts=(int(rows[found[best].starts[0]]), int(rows[found[best].starts[1]])),
        end=None if end == len(rows) else int(rows[end - 1]),
        before=np.nan,
        amount=np.nan,
        sd=np.nan,
        probability=float(special.expit(log_odds)),
        alike=tuple(model.record.names[stretches[k].effect] for k in others if shares[k] > _ALIKE),
    )


def _with_sizes(change: Change, model: _Model, values: np.ndarray, place: int) -> Change:
    index, start, *_ = model.stretches[place]
    under_way = [each.effect == index and each.start < start < each.end for each in model.stretches]
    sizes = values[index] + model.amounts @ under_way, model.amounts[place], model.sds[place]
    before, amount, sd = (float(model.record.spread[index] * each) for each in sizes)
    return replace(change, before=before, amount=amount, sd=sd)


def _evened(record: Explained, model: _Model) -> Explained:
    """With less weight on each spike, and on each stretch in which the errors are louder.

    Both are judged about the median of a few neighbours, which a step leaves as it is.
    """
    errors, weight = model.regression.errors, record.weight.copy()
    if len(errors.residual) < _FEWEST_TO_EVEN:
        return record
    effects, factor = model.regression.effects(), np.ones(len(errors.residual))
    width = max(_NEIGHBOURS, len(factor) / 50)
    for _ in range(3):  # A large spike bends the first fit.
        amounts = np.linalg.lstsq(effects / factor[:, None], errors.residual / factor)[0]
        left = errors.residual - effects @ amounts
        sizes = np.abs(left - ndimage.median_filter(left, 5, mode="mirror"))
        typical = np.quantile(sizes, 0.8) + 1e-9 * np.abs(errors.residual).max() + 1e-300
        near = ndimage.percentile_filter(sizes, 80, min(int(4 * width), 200), mode="mirror")
        louder = np.maximum(ndimage.gaussian_filter1d(near, width / 2) / (_LOUDER * typical), 1)
        factor = louder * np.clip(sizes / (_SPIKE * typical * louder), 1, 100) ** 3
        if factor.max() < _SPIKE:
            break
    weight[model.usable] /= factor
    return replace(record, weight=weight)


def _credible(models: list[_Model], found: list[Change]) -> list[Change]:
    """The first so many. ``models`` have none of them, and then each further one.

    A model that is still wrong has errors that no hypothesis here describes, and some stretch of those will look like
    a change. So there each change must be far likelier than not, and take away a good part of the error.
    """
    for count in range(len(found), 0, -1):
        if models[count].is_right:
            return found[:count]
        odds = special.logit([each.probability for each in found[:count]]) - np.log(_DOUBTED)
        of_all, of_last = (
            np.min(models[count].variances() / models[k].variances()) for k in (0, count - 1)
        )
        if odds.min() > 0 and of_all <= _MOST_LEFT**count and of_last <= _MOST_LEFT:
            return [
                replace(each, probability=float(p)) for each, p in zip(found, special.expit(odds))
            ]
    return []


def find_changes(record: Explained, values: np.ndarray, candidates: np.ndarray) -> Changes:
    """One at a time, from a fit at ``values`` (P,). ``candidates`` (P,) is true for those that may change."""
    model, found = _Model(record, values / record.spread, [], np.zeros(0)), list[Change]()
    model = _Model(record := _evened(record, model), model.values, [], np.zeros(0))
    weight = record.weight[model.usable]
    size = np.linalg.norm(weight * model.residual) / np.sqrt(len(weight))
    visible = np.linalg.norm(weight[:, None] * model.slopes, axis=0) * _FARTHEST > size
    chosen = np.flatnonzero(candidates & visible)
    models = [model]
    while size and len(chosen) and len(found) < min(_MOST_CHANGES, len(weight) // FEWEST_READINGS):
        if (further := _next_change(models[-1], chosen)) is None:
            break
        models, found = [*models, further[0]], [*found, further[1]]
    found = _credible(models, found)
    model = plain = models[len(found)]
    if found:  # The free columns may have taken over from the parameters.
        plain = _Model(
            replace(record, free=record.free[:, :0]),
            models[0].values,
            model.stretches,
            model.amounts,
        )
        plain = plain.refitted(model.stretches, plain.regression.white_noise())
        model = plain if model.is_right else model
    residual = np.full(len(record.weight), np.nan)
    effects, slopes = np.zeros((2, len(residual), len(found)))
    residual[model.usable], effects[model.usable] = plain.residual, model.effects
    slopes[model.usable] = model.by_amount / record.spread[[s.effect for s in model.stretches]]
    final = tuple(_with_sizes(each, model, plain.values, place) for place, each in enumerate(found))
    return Changes(final, residual, effects, slopes)
