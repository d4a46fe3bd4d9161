"""Emulators of ever fewer runs, each nearer to the measurements and more exact than the last.

This is the tempered sequence. One emulator over wide priors spends its accuracy on runs that miss
by a thousand noise sd, and one of the best runs alone knows nothing of the rest of the prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibro_jax._emulator.kernels import KERNELS
from calibro_jax._emulator.shared_kernel import Form, SharedKernel, wide_inputs

_KEPT_SHARE = 0.55  # of the runs, from one rung to the next
_FEWEST_RUNS, _RUNS_PER_INPUT = 24, 4  # on a rung
_MOST_RUNS = 400  # on a rung; a sample of a larger one serves as well to steer by
# A rung is believed where it differs from the one above by under this many of their errors.
_AGREEMENT = 4.0
_CLEAR_GAIN = 0.9  # A form displaces a plainer one only with this share of its error, or less.
_COMBINED_GAIN = 0.7  # Likewise one with a combination, which has far more to tune.
_SPARE_RUNS = 40  # beyond one for each number that it tunes: with fewer, left-out errors flatter it
_EXACT = 0.05  # of the error that matters: a smaller one leaves nothing to gain


def typical_error(emulator: SharedKernel) -> float:
    """The leave-one-out error, as a mean of square roots so that no few runs decide it."""
    return float(np.mean(np.sqrt(emulator.loo_lengths)) ** 2)


def best_form(design: np.ndarray, values: np.ndarray) -> SharedKernel:
    """The emulator whose warps and kernel predict left-out runs best."""

    def better(old: SharedKernel, start: Form) -> SharedKernel:
        new = SharedKernel.fit(design, values, start)
        return new if typical_error(new) < _CLEAR_GAIN * typical_error(old) else old

    best = SharedKernel.fit(design, values, Form.first(design, False))
    if wide_inputs(design).any():
        best = better(best, Form.first(design, True))
    for kernel in KERNELS[1:]:
        start = Form.first(design, bool(best.form.bend.any()), kernel)
        if best is (best := better(best, start)):
            break
    return best


def with_combination(design: np.ndarray, values: np.ndarray, plain: SharedKernel) -> SharedKernel:
    """The emulator of combined inputs, if there are runs enough to find those, and it is plainly better."""
    count = int(np.sum(plain.form.roughness > 0))
    if (
        count < 2
        or len(design) < _SPARE_RUNS + count * (count + _RUNS_PER_INPUT)
        or typical_error(plain) < _EXACT
    ):
        return plain
    combined = SharedKernel.fit(design, values, plain.combined(design))
    return combined if typical_error(combined) < _COMBINED_GAIN * typical_error(plain) else plain


@dataclass(frozen=True, eq=False)
class Rung:
    """An emulator of the misses, and the runs (m,) that it was fitted to."""

    emulator: SharedKernel
    runs: np.ndarray
    useful: bool = True  # whether it predicts them better than the rungs above do


def _error_at(rung: Rung, design: np.ndarray, misses: np.ndarray, runs: np.ndarray) -> float:
    """The `typical_error` of a rung at some runs, each left out if it has it."""
    emulator, lengths = rung.emulator, np.zeros(len(design))
    predicted = emulator.mean + emulator.coefficients(design[runs]) @ emulator.axes.T
    lengths[runs] = np.linalg.norm(predicted - misses[runs], axis=1)
    lengths[rung.runs] = emulator.loo_lengths
    return float(np.mean(np.sqrt(lengths[runs])) ** 2)


def _fresh(design: np.ndarray, misses: np.ndarray, above: Rung | None) -> SharedKernel:
    """With a form that is chosen anew. A combination that the rung above has found is the best start."""
    if above is None or (form := above.emulator.form).combination is None:
        return with_combination(design, misses, best_form(design, misses))
    form = replace(
        form, roughness=form.roughness * form.features(design).var(0) / above.emulator.sd**2
    )
    kernels = KERNELS[: KERNELS.index(form.kernel) + 1][-2:]
    return min(
        (SharedKernel.fit(design, misses, replace(form, kernel=k)) for k in kernels),
        key=typical_error,
    )


@dataclass(frozen=True, eq=False)
class Ladder:
    """The rungs, from all runs down to the best few."""

    rungs: tuple[Rung, ...]

    @classmethod
    def of(cls, design: np.ndarray, misses: np.ndarray, earlier: Sequence[Form] = ()) -> "Ladder":
        """For the runs' ``misses`` (M, D). The forms of an ``earlier`` ladder serve as starts."""
        rungs: list[Rung] = []
        above: Rung | None = None
        runs, fewest = np.arange(len(design)), _FEWEST_RUNS
        while not rungs or len(runs) >= fewest:
            some = np.sort(np.random.default_rng(0).permutation(runs)[:_MOST_RUNS])
            if len(rungs) < len(earlier):
                emulator = SharedKernel.fit(design[some], misses[some], earlier[len(rungs)])
            else:
                emulator = _fresh(design[some], misses[some], above)
            # Runs that all fit look like noise about a perfect fit, unless the rung follows the ridge.
            useful = above is None or typical_error(emulator) < _error_at(
                above, design, misses, some
            )
            rungs.append(Rung(emulator, some, useful))
            above = rungs[-1] if useful else above
            roughness = emulator.form.roughness
            fewest = max(
                _FEWEST_RUNS, _RUNS_PER_INPUT * int(np.sum(roughness > 1e-3 * roughness.max()))
            )
            # Runs are ranked by where they lie. By their own misses, those of a noisy simulator
            # would be ranked by their luck, and the next rung would take that for the rule.
            smoothed = emulator.mean + emulator.coefficients(design[runs]) @ emulator.axes.T
            runs = runs[np.argsort(np.sum(smoothed**2, axis=1))[: int(_KEPT_SHARE * len(runs))]]
        return cls(tuple(rungs))

    @classmethod
    def broad(cls, design: np.ndarray, misses: np.ndarray) -> "Ladder":
        """One rung, which follows only the broad trends."""
        start = replace(Form.first(design, True), nugget=0.1, broad=True)
        return cls((Rung(SharedKernel.fit(design, misses, start), np.arange(len(design))),))

    @property
    def forms(self) -> list[Form]:
        """Of each rung."""
        return [rung.emulator.form for rung in self.rungs]

    @property
    def spreads(self) -> np.ndarray:
        """Per rung, what turns an uncertainty into the variance summed over the coordinates."""
        return np.array([rung.emulator.spread.sum() for rung in self.rungs])

    def consult(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At parameters (n, P): the rung that knows most, its miss (n, D) and its uncertainty."""
        chosen, least = np.zeros(len(z), int), np.full(len(z), np.inf)
        misses, uncertainties = (
            np.zeros((len(z), len(self.rungs[0].emulator.mean))),
            np.zeros(len(z)),
        )
        for index, rung in enumerate(self.rungs):
            if not rung.useful:
                continue
            emulator = rung.emulator
            coefficients, uncertainty = emulator.moments(z)
            miss, variance = (
                emulator.mean + coefficients @ emulator.axes.T,
                uncertainty * emulator.spread.sum(),
            )
            agrees = np.sum((miss - misses) ** 2, axis=1) <= _AGREEMENT**2 * (least + variance)
            taken = agrees & (variance < least)
            chosen[taken], least[taken] = index, variance[taken]
            misses[taken], uncertainties[taken] = miss[taken], uncertainty[taken]
        return chosen, misses, uncertainties
