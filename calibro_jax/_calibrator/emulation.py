"""One emulator for many records, and its basis at each one's steps."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._emulator.basis import MOST_BASIS_VECTORS
from calibro_jax._emulator.cross_validated import train_with_one_kernel
from calibro_jax._emulator.processes import Processes
from calibro_jax._emulator.training import Training, train
from calibro_jax._errors import InputError
from calibro_jax._runtime.arrays import pad
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._search.failures import blown_up
from calibro_jax._search.ladder import best_form

_MOST_COLUMNS = 1024  # steps, of all the records together: more would hardly change the basis
_SPREAD_PER_NOISE = (
    30  # The basis resolves 0.2% of the runs' spread, however loud the records seem.
)
# The length of a record's left-out error, in noise sd, beyond which a kernel for each component is tried.
# That is slower at every draw, so it is kept only for this share of the error, or less.
_GOOD, _CLEAR_GAIN = 0.25, 0.5
_MOST_PLAIN_WORK = 4000  # runs times inputs: beyond, those kernels take minutes to fit


@dataclass(frozen=True, eq=False)
class CommonEmulator:
    """Processes for the coefficients of some runs. Any other output of those runs is regressed on them."""

    training: Training
    kept: np.ndarray  # (M,), false for a run that blew up
    solver: np.ndarray  # (Q, m), the pseudo-inverse of the centred coefficients

    @property
    def processes(self) -> Processes:
        """Of the coefficients, about their means."""
        return self.training.emulator.processes

    def at(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offset (n,), padded basis (n, Q) and variance outside it (n,), of outputs (M, n)."""
        outputs, coefficients = outputs[self.kept], self.training.coefficients
        offset = outputs.mean(0)
        basis = self.solver @ (outputs - offset)
        rest = outputs - offset - (coefficients - coefficients.mean(0)) @ basis
        variance = np.sum(rest**2, axis=0) / max(len(rest) - len(basis) - 1, 1)
        return offset, pad(basis.T, len(offset), len(self.processes.amplitude)), variance


def common_emulator(
    name: str, design: np.ndarray, outputs: np.ndarray, noise_sd: float, steps: float
) -> CommonEmulator:
    """For outputs (M, n) of several records side by side, each of which has about so many ``steps``."""
    outputs = outputs[:, np.unique(np.linspace(0, outputs.shape[1] - 1, _MOST_COLUMNS).astype(int))]
    kept = ~blown_up(outputs)
    kept |= kept.sum() < fewest_runs(design.shape[1])
    design, outputs = design[kept], outputs[kept]
    if (spread := np.sqrt(outputs.var(0).mean())) == 0:
        raise InputError(
            f"Every run gives the same {name!r}. Check that the parameters reach the simulator."
        )
    noise_sd = min(noise_sd, spread / _SPREAD_PER_NOISE)
    # In these units, the length of an error over all the columns is that over one record.
    level, order = noise_sd * np.sqrt(outputs.shape[1] / steps), np.lexsort(design.T)
    form = best_form(design[order], outputs[order] / level).form
    training = train_with_one_kernel(design, outputs, level / 2, form, np.ones(len(design)))
    if training.loo_rmse * np.sqrt(steps) > _GOOD * noise_sd and design.size <= _MOST_PLAIN_WORK:
        plain = train(design, outputs, level, min(MOST_BASIS_VECTORS, outputs.shape[1]))
        training = plain if plain.loo_rmse < _CLEAR_GAIN * training.loo_rmse else training
    centred = training.coefficients - training.coefficients.mean(0)
    return CommonEmulator(training, kept, np.linalg.pinv(centred, 1e-12))
