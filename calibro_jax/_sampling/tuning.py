"""The pilot: fit a start, then lengthen the path until the weights are even enough.

No pilot draw enters the estimate, so nothing done here can bias it.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from calibro_jax._runtime.arrays import padded_size
from calibro_jax._sampling.kernel import MOST_TEMPERATURES
from calibro_jax._sampling.mixture import (
    MOST_COMPONENTS,
    MOST_WITH_OPTIONS,
    Mixture,
    crowding,
    refit,
)
from calibro_jax._sampling.modes import prior_spread
from calibro_jax._sampling.paths import AnnealingPath
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import effective_size, resample, temper

# Effective draws per chain, above which more tuning does not repay its cost.
_AMPLE_EFFICIENCY, _AMPLE_ANNEALED_EFFICIENCY = 0.55, 0.3
_MOST_ROUNDS = 10  # bound the cost of a pilot that still gains a little
_ROUNDS_WORTH_SAVING = 5  # Fitting stops once the frozen run would cost no more than these.
_LEAST_GAIN = 1.15  # Two rounds that gain less than this factor have stalled.
# Weights are tempered until one draw in so many counts, so that no few draws shape the start.
_DRAWS_PER_EFFECTIVE, _CHAINS_PER_EFFECTIVE = 6, 3
_ANCHOR_WEIGHT = 0.5  # of all anchors together, where the draws have 1
_ANCHOR_DEPTH = 4.0  # nats below a typical draw, and a half per coordinate: a lower one is astray
_FIRST_ANCHORED_FITS = 3  # Each adds up to two components, and a long ridge needs them all.
_RICHNESS = MOST_WITH_OPTIONS // MOST_COMPONENTS
_FIRST_STEP_SIZE = 0.4  # in the target's sds; the pilot adapts it


def _anchored(
    target: Target, generator: np.random.Generator, positions: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted draws with the target's anchors added, whose other coordinates come from the draws.

    A start that is fitted to its own draws never learns of a thin tail that none of them has hit.
    """
    if target.anchors is None:
        return positions, log_weights
    count, width = target.anchors.shape
    typical = positions[resample(log_weights, count, generator)]
    anchors = np.hstack([typical[:, :-width], generator.permutation(target.anchors)])
    heights = target.evaluate(np.vstack([typical, anchors]))[1].reshape(2, count)
    anchors = anchors[heights[1] > np.median(heights[0]) - _ANCHOR_DEPTH - width / 2]
    # In many dimensions they are too few to shape a covariance, and would only add their chance to it.
    share = _ANCHOR_WEIGHT / crowding(target.dimension) ** 2
    weight = special.logsumexp(log_weights) + np.log(share / count)
    return np.vstack([positions, anchors]), np.append(log_weights, np.full(len(anchors), weight))


def fit_start(
    target: Target,
    mixture: Mixture,
    generator: np.random.Generator,
    budget: int,
    wanted: int,
    richness: int = 1,
) -> tuple[Mixture, float, int]:
    """Adaptive importance sampling: the fitted start, its efficiency and the evaluations spent.

    ``richness`` multiplies the draws of each round, and the components that the start may have.
    """
    cost = target.cost
    count = max(cost.pilot_draws, cost.pilot_draws_per_dimension * target.dimension)
    count = padded_size(richness * count, 2 * target.batch)
    good = np.clip(
        wanted / (_ROUNDS_WORTH_SAVING * count), cost.adequate_efficiency, _AMPLE_EFFICIENCY
    )
    positions, log_prior, log_target = np.empty((0, target.dimension)), np.empty(0), np.empty(0)
    tried: list[tuple[Mixture, float]] = []
    log_sum, history, spread = np.empty(0), [], prior_spread(target, generator)
    while True:
        new, normaliser = mixture.sample(generator, count, target.sample_prior)
        log_mass = normaliser.estimate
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
        log_weights = temper(log_target - log_sum, count / _DRAWS_PER_EFFECTIVE)
        draws = _anchored(target, generator, positions, log_weights)
        for _ in range(
            _FIRST_ANCHORED_FITS if target.anchors is not None and len(history) == 1 else 1
        ):
            mixture = refit(
                mixture, *draws, generator, spread, target.bounded, target.logarithms, richness
            )
        fair, recent = good / 2 / crowding(target.dimension), min(history[-2:])
        stalled = len(history) > 3 and fair < recent < _LEAST_GAIN * max(history[:-2])
        trusted = target.anchors is None or len(history) > 1  # The first round has not seen them.
        if (
            trusted
            and history[-1] > good
            or stalled
            or len(history) == _MOST_ROUNDS
            or len(positions) > budget
        ):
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
) -> tuple[AnnealingPath, float, int]:
    """A frozen path, its efficiency in the pilot, and the evaluations spent."""
    fitted, efficiency, spent = modes, 0.0, 0
    if len(modes.shares) <= MOST_COMPONENTS or not target.cost.enriching_efficiency:
        fitted, efficiency, spent = fit_start(target, modes, generator, budget // 4, wanted)
    poor = max(
        target.cost.enriching_efficiency,
        target.cost.anchored_enriching_efficiency * (target.anchors is not None),
    )
    if efficiency < poor / crowding(target.dimension) and spent <= budget // 4:
        fitted, efficiency, more = fit_start(
            target, fitted, generator, budget // 4 - spent, wanted, _RICHNESS
        )
        spent += more
    best = AnnealingPath.direct(fitted.only_prior() if from_prior else fitted)
    if from_prior or must_anneal:
        efficiency = 0.0
    if efficiency > target.cost.annealing_efficiency:
        return best, efficiency, spent

    direct, direct_efficiency, count = best, efficiency, target.cost.annealing_chains
    leapfrogs = target.cost.leapfrogs if target.differentiable else 1
    spread = prior_spread(target, generator)
    prior_precision = np.diag(spread**-2.0)
    # The first ladder is crowded near 0, where the density changes fastest; pilots respace it.
    length = 16 if from_prior else 4
    temperatures = np.linspace(0, 1, length + 1) ** (6 if from_prior else 2)
    step_sizes = np.full(length, _FIRST_STEP_SIZE)
    price = target.cost.gradient_cost if target.differentiable else 1
    path = AnnealingPath(best.start, temperatures, step_sizes, None, leapfrogs, price)
    while spent + (count + 4 * wanted) * path.cost <= budget:
        ends = np.stack([prior_precision if from_prior else _precision(fitted), _precision(fitted)])
        path = replace(path, start=best.start if from_prior else fitted, end_precisions=ends)
        chains = path.run(target, generator, count, adaptation=max(0.15, 3 / path.length))
        spent += count * path.cost
        best, efficiency = path.retuned(chains.trace, path.length), chains.efficiency
        if efficiency > _AMPLE_ANNEALED_EFFICIENCY or path.length == MOST_TEMPERATURES:
            break
        if not from_prior:  # Annealed draws reach where the start did not.
            fitted = refit(
                fitted,
                *_anchored(
                    target,
                    generator,
                    chains.positions,
                    temper(chains.log_weights, count / _CHAINS_PER_EFFECTIVE),
                ),
                generator,
                spread,
                target.bounded,
                target.logarithms,
            )
        path = path.retuned(chains.trace, 2 * path.length)
    # On a thin, curved ridge the moves get nowhere, and the chains only cost more than direct draws.
    pays = efficiency > min(_AMPLE_ANNEALED_EFFICIENCY, direct_efficiency * best.cost)
    if target.cost.annealing_must_pay and direct_efficiency and not pays:
        return direct, direct_efficiency, spent
    return best, efficiency, spent
