"""The pilot: fit a start, then lengthen the path until the weights are even enough.

No pilot draw enters the estimate, so nothing done here can bias it.
"""

from dataclasses import replace

import numpy as np

from calibro_jax._runtime import padded_size
from calibro_jax._sampling.kernel import MOST_TEMPERATURES
from calibro_jax._sampling.mixture import Mixture, refit
from calibro_jax._sampling.modes import prior_spread
from calibro_jax._sampling.paths import Path
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import effective_size, flatten

# Effective draws per chain. Above the first, more fitting does not repay its cost. Below the
# second, rare large weights make the standard error itself unreliable, so the path is annealed.
# Annealing a costly density takes fifty evaluations per chain, and pays only as a last resort.
_GOOD, _POOR, _POOR_IF_COSTLY = 0.55, 0.12, 0.015
_GOOD_IF_ANNEALED = 0.3


def fit_start(
    target: Target, mixture: Mixture, generator: np.random.Generator, budget: int, wanted: int
) -> tuple[Mixture, float, int]:
    """Adaptive importance sampling: the fitted start, its efficiency and the evaluations spent."""
    count = max(256, 32 * target.dimension) if target.costly else max(768, 80 * target.dimension)
    count, rounds = padded_size(count, 2 * target.batch), 10
    # Fitting stops once the frozen run would cost no more than a few further rounds.
    good = np.clip(wanted / (5 * count), 0.2 if target.costly else 0.3, _GOOD)
    positions, log_prior, log_target = np.empty((0, target.dimension)), np.empty(0), np.empty(0)
    tried: list[tuple[Mixture, float]] = []
    log_sum, history, spread = np.empty(0), [], prior_spread(target, generator)
    while True:
        new, log_mass = mixture.sample(generator, count, target.sample_prior)
        new_prior, new_target = target.evaluate(new)
        # Every round's draws are reused, as draws of the sum of all the starts tried.
        tried.append((mixture, log_mass))
        log_starts = [each.log_density(new, new_prior) - mass for each, mass in tried]
        history.append(effective_size(new_target - log_starts[-1]) / count)
        log_sum = np.append(
            np.logaddexp(log_sum, mixture.log_density(positions, log_prior) - log_mass),
            np.logaddexp.reduce(log_starts),
        )
        positions = np.vstack([positions, new])
        log_prior, log_target = np.append(log_prior, new_prior), np.append(log_target, new_target)
        log_weights = flatten(log_target - log_sum, count / 6)
        mixture = refit(mixture, positions, log_weights, generator, spread, target.bounded)
        stalled = len(history) > 3 and good / 2 < min(history[-2:]) < 1.15 * max(history[:-2])
        if history[-1] > good or stalled or len(history) == rounds or len(positions) > budget:
            return mixture, max(history[-2:]), len(positions)


def _precision(mixture: Mixture) -> np.ndarray:
    """Of a typical component: moves stay within a mode, and the weights balance the modes."""
    slopes = mixture.shear.slopes(mixture.shear.bend(mixture.means))
    return np.linalg.inv(
        np.einsum("c,cij,ci,cj->ij", mixture.shares, mixture.scales, 1 / slopes, 1 / slopes)
    )


def tune(
    target: Target,
    modes: Mixture,
    generator: np.random.Generator,
    from_prior: bool,
    budget: int,
    wanted: int,
    must_anneal: bool = False,
) -> tuple[Path, float, int]:
    """A frozen path, its efficiency in the pilot, and the evaluations spent."""
    fitted, efficiency, spent = fit_start(target, modes, generator, budget // 4, wanted)
    best = Path.direct(fitted.only_prior() if from_prior else fitted)
    if from_prior or must_anneal:
        efficiency = 0.0
    if efficiency > (_POOR_IF_COSTLY if target.costly or target.large else _POOR):
        return best, efficiency, spent

    count = 128 if target.costly else 512
    leapfrogs = (2 if target.costly else 6) if target.differentiable else 1
    spread = prior_spread(target, generator)
    prior_precision = np.diag(spread**-2.0)
    length = 16 if from_prior else 4
    temperatures = np.linspace(0, 1, length + 1) ** (6 if from_prior else 2)
    path = Path(best.start, temperatures, np.full(length, 0.4), None, leapfrogs)
    while spent + (count + 4 * wanted) * path.cost <= budget:
        ends = np.stack([prior_precision if from_prior else _precision(fitted), _precision(fitted)])
        path = replace(path, start=best.start if from_prior else fitted, end_precisions=ends)
        chains = path.run(target, generator, count, adaptation=max(0.15, 3 / path.length))
        spent += count * path.cost
        best, efficiency = path.retuned(chains.trace, path.length), chains.efficiency
        if efficiency > _GOOD_IF_ANNEALED or path.length == MOST_TEMPERATURES:
            break
        if not from_prior:  # Annealed draws reach where the start did not.
            fitted = refit(
                fitted,
                chains.positions,
                flatten(chains.log_weights, count / 3),
                generator,
                spread,
                target.bounded,
            )
        path = path.retuned(chains.trace, 2 * path.length)
    return best, efficiency, spent
