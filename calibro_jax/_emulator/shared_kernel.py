"""A quick emulator whose components share one kernel, in NumPy.

It is fitted in a tenth of a second and compiles nothing. It chooses the warps and the kernel of
the real emulator, and steers the runs, where a new fit is needed after every batch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from calibro_jax._emulator.basis import most_components
from calibro_jax._emulator.kernels import SMOOTH, profile, squared_distances
from calibro_jax._emulator.scaling import Combination, features, warp
from calibro_jax._runtime.arrays import spread_over
from calibro_jax._runtime.descent import descend_on_host
from calibro_jax._runtime.gaussian import stable_cholesky

_FAINTEST = 0.01  # sd of a component that is kept, in the units of the values
_MOST_TUNING_RUNS = 256  # More would cost their cube, and hardly move the kernel.
# Of the inputs in units of their sd, and of the nugget over the amplitude.
_LOG_ROUGHNESS, _LOG_NUGGET = (-22.0, 1.0), (-26.0, 3.0)
_FIRST_ROUGHNESS, _FIRST_NUGGET = 0.05, 1e-4  # the first is summed over the inputs
_BROAD_ROUGHNESS = 0.03  # The correlation between the ends of a range is then about a quarter.
_WIDE_RATIO = 2.0  # Over a narrower range, a logarithm is all but a straight line.
_DEEPEST_KNEE = 1e-3  # of the largest value, for a range that reaches zero
_EVALUATIONS, _GAIN = 40, 2e-4  # of a search; its loss is per run
_COMBINATION_EVALUATIONS = 60
# Of a soft clip, in sds of the runs. One with both corners out there is a straight line.
_FARTHEST_CORNER, _LOG_SHARPNESS = 6.0, (-1.0, 2.5)


@dataclass(frozen=True, eq=False)
class Form:
    """A kernel, with the warp of each input."""

    kernel: str
    bend: np.ndarray  # (P,), as `warp` takes it
    roughness: np.ndarray  # (P,), of the warped inputs in units of their sd
    nugget: float
    broad: bool = False  # held to the broad trends, so that all finer detail goes to the nugget
    combination: Combination | None = None  # if any, ``roughness`` is of its columns

    def features(self, z: np.ndarray) -> np.ndarray:
        """Parameters (n, P) after the warps and any combination."""
        return features(z, self.bend, self.combination)

    def only(self, active: np.ndarray) -> "Form":
        """Of the inputs that are true in ``active``."""
        combination = self.combination and self.combination.only(active)
        return replace(
            self, bend=self.bend[active], roughness=self.roughness[active], combination=combination
        )

    @classmethod
    def first(cls, design: np.ndarray, warped: bool, kernel: str = SMOOTH) -> "Form":
        """Where a search starts. A ``warped`` one takes logarithms of the wide ranges."""
        count = design.shape[1]
        bend = warped * wide_inputs(design) / _knees(design)[0] / np.e
        return cls(kernel, bend, np.full(count, _FIRST_ROUGHNESS / count), _FIRST_NUGGET)


def wide_inputs(design: np.ndarray, ratio: float = _WIDE_RATIO) -> np.ndarray:
    """True for each input of one sign whose range spans more than this factor."""
    size = np.abs(design)
    one_sign = (design.min(0) >= 0) | (design.max(0) <= 0)
    return one_sign & (size.max(0) > ratio * size.min(0))


def _knees(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of ``1 / bend`` at which a warp has become a logarithm, and a straight line."""
    size = np.abs(design)
    largest = np.maximum(size.max(0), 1e-300)
    return np.where(size.min(0) > 0, size.min(0), _DEEPEST_KNEE * largest) / 8, 8 * largest


def _standardised(warped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sd = warped.std(0)
    return warped.mean(0), np.where(sd > 0, sd, 1.0)


def _loss(
    form: Form, inputs: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus ln likelihood per run, with the amplitude profiled out, and its gradients.

    The first is by the logarithms of the roughness (P,) and the nugget, and the second by the ``inputs`` (M, P).
    """
    runs, (centre, sd) = len(inputs), _standardised(inputs)
    x = (inputs - centre) / sd
    matrix, slope = profile(squared_distances(x, x, form.roughness, np), form.kernel, np)
    factor = stable_cholesky(matrix, form.nugget)
    solved = linalg.cho_solve((factor, True), values, check_finite=False)
    square = max(np.sum(values * solved), 1e-300)
    half = linalg.lapack.dpotri(factor, lower=1)[0]
    by_matrix = half + half.T - np.diag(np.diag(half)) - runs / square * solved @ solved.T
    by_square = by_matrix * slope
    np.fill_diagonal(by_square, 0)
    by_x = 8 * form.roughness * (by_square.sum(1)[:, None] * x - by_square @ x)
    own = np.append(np.sum(by_x * x, 0), form.nugget * np.trace(by_matrix)) / 2
    by_inputs = (by_x - by_x.mean(0) - x * np.mean(x * by_x, axis=0)) / sd
    value = runs / 2 * np.log(square) + np.log(np.diag(factor)).sum()
    return value / runs, own / runs, by_inputs / runs


def _search(loss: Any, start: np.ndarray, bounds: np.ndarray, evaluations: int) -> np.ndarray:
    options = {"ftol": _GAIN, "gtol": 1e-4, "maxls": 8, "maxcor": 10}
    return descend_on_host(loss, np.clip(start, *bounds.T), evaluations, 0, bounds, **options)


def _tuned_combination(start: Form, design: np.ndarray, values: np.ndarray) -> Form:
    """Likewise for a form with a combination, whose warps stay. Its steps are in sds of the runs."""
    assert (first := start.combination) is not None
    count, used, warped = design.shape[1], start.roughness > 0, warp(design, start.bend)
    centre, unit = _standardised(warped)
    sd = _standardised(start.features(design))[1]
    free = np.outer(used, used) & ~np.eye(count, dtype=bool)
    ends = np.array([first.low - centre, first.high - centre]) / unit

    def form(point: np.ndarray) -> Form:
        low, high, sharpness = point[count + 1 : 4 * count + 1].reshape(3, count)
        turn = (
            first.turn
            + first.turn / sd @ (free * point[4 * count + 1 :].reshape(count, count)) * sd
        )
        combination = Combination(
            centre + unit * low, centre + unit * high, used * np.exp(sharpness) / unit, turn
        )
        roughness, nugget = used * np.exp(point[:count]), float(np.exp(point[count]))
        return replace(start, roughness=roughness, nugget=nugget, combination=combination)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        assert (c := (trial := form(point)).combination) is not None
        clipped, k = c.clipped(warped), c.sharpness
        value, own, by_inputs = _loss(trial, clipped @ c.turn, values)
        by_clipped = by_inputs @ c.turn.T * used
        above, beyond = (special.expit(k * (warped - edge)) for edge in (c.low, c.high))
        moves = (
            -above * unit,
            beyond * unit,
            above * (warped - c.low) - beyond * (warped - c.high) - clipped,
        )
        by_turn = free * ((first.turn / sd).T @ clipped.T @ by_inputs * sd)
        mixing = point[4 * count + 1 :] / len(design)  # under a standard normal prior
        gradient = [
            own,
            *(np.sum(by_clipped * each, 0) for each in moves),
            by_turn.ravel() + mixing,
        ]
        return value + mixing @ point[4 * count + 1 :] / 2, np.concatenate(gradient)

    logs = np.log(
        np.concatenate([start.roughness, [start.nugget], first.sharpness * unit]) + 1e-300
    )
    point = np.concatenate([logs[: count + 1], *ends, logs[count + 1 :], np.zeros(count**2)])
    limits = (
        _LOG_ROUGHNESS,
        _LOG_NUGGET,
        (-_FARTHEST_CORNER, _FARTHEST_CORNER),
        _LOG_SHARPNESS,
        (-5.0, 5.0),
    )
    bounds = np.repeat(limits, [count, 1, 2 * count, count, count**2], axis=0)
    return form(_search(loss, point, bounds, _COMBINATION_EVALUATIONS))


def _tuned(start: Form, design: np.ndarray, values: np.ndarray) -> Form:
    """The form of greatest likelihood. A warp or a roughness that starts at zero stays there."""
    values = values / np.sqrt(np.mean(values**2) + 1e-300)
    if start.combination is not None:
        return _tuned_combination(start, design, values)
    count, bent, used = design.shape[1], start.bend > 0, start.roughness > 0
    sharpest, mildest = _knees(design)
    roughness = (_LOG_ROUGHNESS[0], np.log(_BROAD_ROUGHNESS)) if start.broad else _LOG_ROUGHNESS
    bounds = np.array(
        [*[roughness] * count, *zip(-np.log(mildest), -np.log(sharpest)), _LOG_NUGGET]
    )

    def form(point: np.ndarray) -> Form:
        each = np.exp(point)
        return Form(
            start.kernel, bent * each[count:-1], used * each[:count], float(each[-1]), start.broad
        )

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        trial = form(point)
        value, own, by_inputs = _loss(trial, trial.features(design), values)
        by_bend = np.sum(by_inputs * trial.bend * design / np.hypot(1, trial.bend * design), axis=0)
        return value, np.concatenate([own[:-1], by_bend, own[-1:]])

    first = np.log(np.concatenate([start.roughness, start.bend, [start.nugget]]) + 1e-300)
    return form(_search(loss, first, bounds, _EVALUATIONS))


@dataclass(frozen=True, eq=False)
class SharedKernel:
    """Values (M, D) as ``mean + coefficients @ axes.T``, with a process for the coefficients.

    Along the axes its errors are uncorrelated, with variances ``spread`` times `uncertainty`.
    """

    form: Form
    centre: np.ndarray  # (P,)
    sd: np.ndarray  # (P,)
    inputs: np.ndarray  # (M, P), warped and standardised
    root: np.ndarray  # (M, M), the inverse of the covariance's factor
    weights: np.ndarray  # (M, Q)
    mean: np.ndarray  # (D,)
    axes: np.ndarray  # (D, Q)
    spread: np.ndarray  # (Q,)
    loo_error: np.ndarray  # (M, Q)
    loo_outside: np.ndarray  # (M,), the square of a left-out run's error off the axes

    @classmethod
    def fit(
        cls, design: np.ndarray, values: np.ndarray, start: Form, tune: bool = True
    ) -> "SharedKernel":
        """Emulate values (M, D), best given in units of the error that matters."""
        mean = values.mean(0)
        _, singular, shapes = np.linalg.svd(values - mean, full_matrices=False)
        count = np.clip(
            np.sum(singular > _FAINTEST * np.sqrt(len(values))), 1, most_components(design.shape[1])
        )
        coefficients = (values - mean) @ shapes[:count].T
        some = np.random.default_rng(0).permutation(len(design))[:_MOST_TUNING_RUNS]
        form = _tuned(start, design[some], coefficients[some]) if tune else start
        centre, sd = _standardised(form.features(design))
        x = (form.features(design) - centre) / sd
        matrix = profile(squared_distances(x, x, form.roughness, np), form.kernel, np)[0]
        root = linalg.lapack.dtrtri(stable_cholesky(matrix, form.nugget), lower=1)[0]
        weights, uncertainty = root.T @ (root @ coefficients), 1 / np.sum(root**2, axis=0)
        scaled = weights * np.sqrt(uncertainty)[:, None]
        spread, turn = np.linalg.eigh(scaled.T @ scaled / len(design))
        weights, axes = weights @ turn, shapes[:count].T @ turn
        outside = root.T @ (root @ (values - mean - coefficients @ shapes[:count]))
        loo = weights * uncertainty[:, None], np.sum(outside**2, axis=1) * uncertainty**2
        return cls(form, centre, sd, x, root, weights, mean, axes, np.maximum(spread, 0), *loo)

    def scaled(self, z: np.ndarray) -> np.ndarray:
        """Parameters (n, P) as the kernel sees them."""
        return (self.form.features(z) - self.centre) / self.sd

    def squared_distances(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(n, m) between parameters (n, P) and (m, P), as the kernel measures them."""
        return squared_distances(self.scaled(left), self.scaled(right), self.form.roughness, np)

    def _profile(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares = squared_distances(left, right, self.form.roughness, np)
        return profile(squares, self.form.kernel, np)

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        """(n, Q) at parameters (n, P)."""
        return self._profile(self.scaled(z), self.inputs)[0] @ self.weights

    def moments(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `coefficients`, and the uncertainty (n,) that scales ``spread`` there."""
        cross = self._profile(self.scaled(z), self.inputs)[0]
        left = 1 - np.sum((cross @ self.root.T) ** 2, axis=1)
        return cross @ self.weights, np.maximum(left, 0) + self.form.nugget

    def covariance(self, z: np.ndarray) -> np.ndarray:
        """The uncertainty (n, n) that runs could remove, between parameters (n, P)."""
        x = self.scaled(z)
        known = self._profile(x, self.inputs)[0] @ self.root.T
        return self._profile(x, x)[0] - known @ known.T

    @cached_property
    def _moment_weights(self) -> np.ndarray:
        return (self.inputs[:, :, None] * self.weights[:, None, :]).reshape(len(self.inputs), -1)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """The derivatives (n, P, Q) of the coefficients by the `scaled` parameters."""
        x = self.scaled(z)
        slope = self._profile(x, self.inputs)[1]
        pulled = (slope @ self._moment_weights).reshape(*x.shape, -1)
        own = x[:, :, None] * (slope @ self.weights)[:, None, :]
        return 8 * self.form.roughness[:, None] * (own - pulled)

    def combined(self, design: np.ndarray) -> Form:
        """A start with a combination, turned to the directions in which this emulator changes at its runs."""
        form, used = self.form, self.form.roughness > 0
        if form.combination is not None:
            return form
        # The clip takes over from each warp's own knee.
        bend = np.where(form.bend > 0, 1 / _knees(design)[0], 0)
        warped, before = warp(design, bend), warp(design, form.bend)
        centre, unit = _standardised(warped)
        knee = warp(1 / np.where(form.bend > 0, form.bend, 1), bend)
        low = np.where(
            (form.bend > 0) & (design.min(0) >= 0),
            np.minimum(knee, centre + unit),
            centre - 2 * unit,
        )
        sharpness = used * np.where(form.bend > 0, 1.0, 2 / unit)
        clip = Combination(low, np.maximum(low, centre) + 2 * unit, sharpness, np.eye(len(used)))
        slopes = self.jacobian(design)[:, used] * (before.std(0) / self.sd)[used, None]
        slopes /= np.linalg.norm(slopes, axis=(1, 2), keepdims=True) + 1e-300
        sizes, directions = np.linalg.eigh(np.einsum("npq,nrq->pr", slopes, slopes) / len(design))
        turn = np.eye(len(used))
        turn[np.ix_(used, used)] = directions / _standardised(clip.clipped(warped))[1][used, None]
        roughness = spread_over(np.maximum(sizes, 1e-4), used) * form.roughness.sum()
        roughness *= (clip.clipped(warped) @ turn).var(0)
        return replace(form, bend=bend, roughness=roughness, combination=replace(clip, turn=turn))

    @property
    def loo_lengths(self) -> np.ndarray:
        """The length (M,) of each run's error, when it is left out."""
        return np.sqrt(np.sum(self.loo_error**2, axis=1) + self.loo_outside)
