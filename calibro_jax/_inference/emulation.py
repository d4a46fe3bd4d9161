"""Choosing an ensemble's emulator: the paper's where it is good enough, or else one in focus."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.arrays import as_floats
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._emulator.basis import MOST_BASIS_VECTORS, room_for_components
from calibro_jax._emulator.cross_validated import train_with_one_kernel
from calibro_jax._emulator.shared_kernel import Form, SharedKernel, wide_inputs
from calibro_jax._emulator.training import Training, train
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.usable_runs import Pairing
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.limits import check_limit, fewest_runs
from calibro_jax._search.failures import blown_up, blown_up_notices
from calibro_jax._search.focus import Focus, choose_focus
from calibro_jax._search.ladder import best_form

_SPREAD_PER_NOISE = 30  # With no noise level to go by, the basis resolves 0.2% of the runs' spread.
_GOOD_ALONE = 0.1  # of the noise per step: with a larger error, warps and other kernels are tried
# Lengths of the left-out error, in noise sd. Under the first, the plain emulator is kept as it is.
# Under the second it is kept unless the other is plainly better. If one plain kernel for all
# components errs by the third, it is not even tried.
_GOOD, _FAIR, _HOPELESS = 1.0, 3.0, 10.0
_CLEAR_GAIN = 0.7  # the share of its error with which another emulator is plainly better
_CHECKED_RUNS = 256  # bound the cost of that first look
# Beyond these, and that many runs, a kernel for each component takes minutes to fit.
_MOST_PLAIN_PARAMETERS = 20
# Priors are wide if a range spans this factor, or the runs lie this many noise sd apart.
_WIDE_RATIO, _WIDE_SPREAD = 5.0, 300.0

Trained = dict[str, tuple[Training, Training | None]]  # by series: to fit with, and any overview


def resolution(measured: Measurements) -> tuple[float | None, int]:
    """The noise level that sizes K, or None for the paper's rule, and the most that K may have."""
    noise = noise_prior(measured)
    # An estimated level is an upper bound, and the quietest steps see the finest detail.
    level = noise.sd / noise.weight.max() / (1 if noise.stated else 2)
    return None if measured._as_published else level, room_for_components(
        int(np.sum(noise.weight > 0))
    )


def _level(measured: Measurements) -> float:
    return resolution(measured._with(_as_published=False))[0] or 0.0


def is_wide(pairing: Pairing) -> bool:
    """Whether to expect a response that is far from linear, and a posterior on a curved ridge."""
    spread = sum(
        pairing.outputs[n].var(0).sum() / _level(m) ** 2 for n, m in pairing.gaussian.items()
    )
    return bool(wide_inputs(pairing.design, _WIDE_RATIO).any() or spread > _WIDE_SPREAD**2)


def _hopeless(pairing: Pairing) -> bool:
    order = np.lexsort(pairing.design.T)
    some = order[np.random.default_rng(0).permutation(len(order))[:_CHECKED_RUNS]]
    values = np.hstack([pairing.outputs[n][some] / _level(m) for n, m in pairing.gaussian.items()])
    quick = SharedKernel.fit(pairing.design[some], values, Form.first(pairing.design, False))
    return bool(np.mean(quick.loo_lengths**2) > _HOPELESS**2)


def _error(
    trained: Trained, pairing: Pairing, runs: Any = slice(None), weights: Any = None
) -> float:
    """The length of the left-out error of these runs, in noise sd."""
    squares = [
        (np.average(np.sum(t.loo_error[runs] ** 2, axis=1), weights=weights) + t.truncation.sum())
        / _level(pairing.gaussian[name]) ** 2
        for name, (t, _) in trained.items()
    ]
    return float(np.sqrt(sum(squares)))


def emulate_plainly(pairing: Pairing) -> tuple[Trained, None]:
    """The paper's emulator of each series, from all the runs."""
    trained: Trained = {
        name: (train(pairing.design, pairing.outputs[name], *resolution(measured)), None)
        for name, measured in pairing.gaussian.items()
    }
    return trained, None


def emulate(priors: PriorTable, pairing: Pairing) -> tuple[Trained, Focus | None]:
    """Each series' emulator, and the focus that they share unless they are plain."""
    runs, parameters = pairing.design.shape
    dear = parameters > _MOST_PLAIN_PARAMETERS and runs > _CHECKED_RUNS
    plain = {} if dear or is_wide(pairing) and _hopeless(pairing) else emulate_plainly(pairing)[0]
    if plain and _error(plain, pairing) < _GOOD:
        return plain, None
    focus = choose_focus(pairing.design, pairing.misses, priors)
    focused = {
        name: _train_in_focus(
            pairing.design, pairing.outputs[name], min(_level(measured), level), focus
        )
        for (name, measured), level in zip(pairing.gaussian.items(), focus.levels)
    }
    error = _error(plain, pairing, focus.runs, focus.weights) if plain else np.inf
    if error < min(_FAIR, _error(focused, pairing, weights=focus.weights) / _CLEAR_GAIN):
        return plain, None
    return focused, focus


def _train_in_focus(
    design: np.ndarray, outputs: np.ndarray, level: float, focus: Focus
) -> tuple[Training, Training | None]:
    """The emulator to fit with, of the active parameters, and an overview if it is not for everywhere."""
    runs, active = focus.runs, focus.active
    form = focus.form.only(active)
    training = train_with_one_kernel(
        design[runs][:, active], outputs[runs], level, form, focus.weights
    )
    if focus.trusted_uncertainty is None:
        return training, None
    amplitude = float(
        training.coefficients.var(0) @ [kernel.amplitude for kernel in training.kernels]
    )
    training = replace(training, trusted_variance=focus.trusted_uncertainty * amplitude)
    if len(runs) == len(design):
        return training, None
    overview = train_with_one_kernel(design, outputs, level, focus.overview, np.ones(len(design)))
    return training, overview


def train_alone(
    parameters: pd.DataFrame, outputs: np.ndarray, noise_sd: Any = None, paper: bool = False
) -> tuple[Training, list[Notice]]:
    """Train on runs (M, N) that no measurements are fitted to. Warns of any that blew up."""
    check_limit("steps", outputs.shape[1])
    if not np.isfinite(outputs).all():
        step = np.isfinite(outputs).all(0).argmin() + 1
        raise InputError(f"No run has an output at step {step}. Remove that step from the outputs.")
    blown = blown_up(outputs)
    blown &= np.sum(~blown) >= fewest_runs(parameters.shape[1])
    notices = blown_up_notices(list(parameters.index[blown]), len(blown))
    design, outputs = parameters.to_numpy()[~blown], outputs[~blown]
    spread = np.sqrt(outputs.var(0).mean())
    if spread == 0:
        raise InputError("Every run gives the same output. Check that the parameters reach it.")
    level = as_floats(spread / _SPREAD_PER_NOISE if noise_sd is None else noise_sd, "noise_sd")
    if not np.all(level > 0):
        raise InputError(f"noise_sd must be positive, not {noise_sd!r}.")
    plain = train(design, outputs, None if paper else float(level.min()), MOST_BASIS_VECTORS)
    if paper or plain.loo_rmse < _GOOD_ALONE * level.min():
        return plain, notices
    order = np.lexsort(design.T)
    form = best_form(design[order], outputs[order] / level.min()).form
    other = train_with_one_kernel(design, outputs, float(level.min()), form, np.ones(len(design)))
    return min(plain, other, key=lambda training: training.loo_rmse), notices
