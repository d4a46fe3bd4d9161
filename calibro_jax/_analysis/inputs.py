"""From an ensemble or a JAX simulator, and the measurements, to one `Prepared` per series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._data.clock import elapsed_steps
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.limits import check_limit
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import gap_notices, output_key, pair
from calibro_jax._data.priors import Priors
from calibro_jax._errors import InputError, Notice
from calibro_jax._model.basis import find_basis, room_for_components
from calibro_jax._model.calibration import Observation, observe
from calibro_jax._model.surrogate import Direct, Surrogate, condition
from calibro_jax._model.training import Training, train
from calibro_jax._runtime import Array, padded_size

_PILOT_RUNS = 128  # of a JAX simulator: they give K, the envelope and starting points


@dataclass(frozen=True, eq=False)
class Prepared:
    """One series, ready to be fitted."""

    name: str
    key: str | None
    measured: Measurements
    outputs: np.ndarray  # (M, N)
    training: Training | None
    basis: np.ndarray
    offset: np.ndarray
    surrogate: Surrogate


def make_observation(
    measured: Measurements, surrogate: Surrogate, basis: np.ndarray, paper: bool, widened: float
) -> Observation:
    """The pytree that the densities take."""
    noise = noise_prior(measured, paper)
    elapsed, _ = elapsed_steps(measured._index)
    prior = noise.sd, noise.shape, noise.rate
    return observe(surrogate, basis, measured.observed, noise.weight, elapsed, prior, widened)


def make_direct(simulate: Callable[..., Any], count: int, steps: int, key: str | None) -> Direct:
    """A JAX simulator of ``count`` parameters as a surrogate."""
    return Direct(np.zeros((steps, 0)), np.zeros(padded_size(count, 8)), simulate, count, key)


def run_simulator(simulate: Callable[..., Any], priors: Priors) -> Ensemble:
    """Run a JAX simulator over the priors, checking that it can be traced and differentiated."""
    count = len(priors.names)
    generator = np.random.default_rng(0)
    strata = generator.permuted(np.tile(np.arange(_PILOT_RUNS)[:, None], count), axis=0)
    design = priors.table.quantile((strata + 0.5) / _PILOT_RUNS)

    def total(z: Array) -> Array:
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(simulate(z)))

    try:
        outputs = jax.device_get(jax.jit(jax.vmap(simulate))(design))
        jax.eval_shape(jax.grad(total), design[0])
        jax.eval_shape(jax.jacfwd(total), design[0])
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"The simulator must be a differentiable JAX function of one vector of the {count} "
            f"parameters {list(priors.names)}, but: {str(error).splitlines()[0]} Write it with "
            "jax.numpy and lax.scan, or make an ensemble of it with cj.simulate."
        ) from error
    return Ensemble(dict(zip(priors.names, design.T)), outputs)


def prepare(
    runs: Ensemble,
    series: Mapping[str, Measurements],
    paper: bool,
    simulate: Callable[..., Any] | None,
) -> tuple[list[Prepared], list[Notice]]:
    """Check every series first, and only then fit their emulators."""
    notices, paired = [], []
    for name, given in series.items():
        key = output_key(name, list(runs._outputs), len(series) == 1)
        measured, outputs, lost = pair(runs, key, given)
        if simulate is not None and runs._outputs[key].shape[1] != len(measured):
            raise InputError(
                f"The simulator must give a finite value at each of the {len(given)} steps of {name!r}."
            )
        if np.ptp(outputs, axis=0).max() == 0:
            raise InputError(
                f"Every run gives the same {name!r}. Check that the parameters reach the simulator."
            )
        noise = noise_prior(measured, paper)
        notices += lost + gap_notices(name, measured)
        paired.append((name, key, measured, outputs, noise))
    check_limit("steps", sum(len(each[2]) for each in paired))

    prepared, design = [], runs.parameters.to_numpy()
    for name, key, measured, outputs, noise in paired:
        most = room_for_components(int(np.sum(noise.weight > 0)))
        # An estimated level is an upper bound, and the quietest steps see the finest detail.
        level = None if paper else noise.sd / noise.weight.max() / (1 if noise.stated else 2)
        if simulate is None:
            training = train(design, outputs, level, most)
            parts: Any = training, training.basis, training.offset, condition(training)
        else:
            basis = find_basis(outputs, level, most)
            direct = make_direct(simulate, design.shape[1], len(measured), key)
            parts = None, basis.vectors, basis.offset, direct
        prepared.append(Prepared(name, key, measured, outputs, *parts))
    return prepared, notices
