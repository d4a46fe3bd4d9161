"""Sampling a posterior from its modes. Each combination of options is sampled by itself, if they are few."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np
from scipy import special

from calibro_jax._priors.prior_parts import Options
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import pad
from calibro_jax._sampling.ais import AnnealedSample, Effort, sample
from calibro_jax._sampling.costs import with_options
from calibro_jax._sampling.modes import LaplaceMode, find_modes, mixture_on, search_modes
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import effective_size

_NEGLIGIBLE = 9.0  # nats below the best combination, by Laplace's estimate, which may be 3 off
_SPARE = 1.2  # times the effective draws that a combination's share calls for
_FEWEST_ANCHORS = 8  # Fewer say nothing of a shape.


class _Stratum:
    """The target under one combination of options, whose coordinates then do nothing."""

    def __init__(self, target: Target, priors: PriorTable, modes: list[LaplaceMode]) -> None:
        first = target.dimension - len(priors.kind)
        z, discrete = priors.to_parameters(modes[0].position[first:], np), priors.discrete
        self.log_mass = special.logsumexp([mode.log_mass for mode in modes])
        parts = priors.parts_of(Options)
        self._columns = [first + part.columns[0] for part in parts]
        self._edges = np.transpose([part.edges[part.index(z, np) + np.arange(2)] for part in parts])

        def is_table(node: object) -> bool:
            return isinstance(node, PriorTable)

        def given(node: PriorTable) -> PriorTable:
            return node.given(pad(z, len(node.kind))) if is_table(node) else node

        anchors = target.anchors
        if anchors is not None:
            anchors = anchors[(priors.to_parameters(anchors, np) == z)[:, discrete].all(1)]
            anchors[:, discrete] = np.random.default_rng(0).standard_normal(
                (len(anchors), len(parts))
            )
        self._target = replace(
            target,
            data=jax.tree.map(given, target.data, is_leaf=is_table),
            priors=priors.given(z),
            anchors=anchors if anchors is not None and len(anchors) >= _FEWEST_ANCHORS else None,
        )
        for mode in modes:
            mode.position[self._columns], mode.covariance[self._columns, self._columns] = 0, 1
        self._start = mixture_on(replace(self._target, priors=None), modes)

    def run(self, generator: np.random.Generator, effort: Effort) -> AnnealedSample:
        """Its part of the integral, with positions in the coordinates of the whole."""
        run, (low, high) = sample(self._target, generator, effort, self._start), self._edges
        positions, log_chance = run.positions.copy(), np.log(high - low).sum()
        within = np.clip(special.ndtr(positions[:, self._columns]), 1e-6, 1 - 1e-6)
        positions[:, self._columns] = special.ndtri(low + (high - low) * within)
        return replace(
            run,
            positions=positions,
            log_weights=run.log_weights + log_chance,
            path_log_evidence=run.path_log_evidence + log_chance,
        )


def _pooled(runs: list[AnnealedSample], wanted: int, wasted: int) -> AnnealedSample:
    count, masses = (
        sum(len(run.positions) for run in runs),
        [run.log_evidence.estimate for run in runs],
    )
    log_weights = np.concatenate(
        [run.log_weights + np.log(count / len(run.positions)) for run in runs]
    )
    return AnnealedSample(
        np.vstack([run.positions for run in runs]),
        log_weights,
        np.array([0.0, 1.0]),
        np.array([0, special.logsumexp(masses)]),
        np.array([1, effective_size(log_weights) / count]),
        wasted + sum(run.evaluations for run in runs),
        wanted,
        float(special.softmax(masses) ** 2 @ [run.normaliser_variance for run in runs]),
    )


def sample_from(
    target: Target,
    generator: np.random.Generator,
    effort: Effort,
    guesses: Iterable[np.ndarray],
    searches: int,
) -> AnnealedSample:
    """`sample`, from the modes that `find_modes` finds."""
    priors = target.priors
    if priors is None or priors.option_rounds != 1:
        target = (
            replace(target, cost=with_options(target.cost))
            if priors and priors.option_rounds
            else target
        )
        return sample(target, generator, effort, find_modes(target, generator, guesses, searches))
    grouped: dict[bytes, list[LaplaceMode]] = {}
    for mode in search_modes(target, generator, guesses, searches):
        options = priors.to_parameters(mode.position[-len(priors.kind) :], np)[priors.discrete]
        grouped.setdefault(options.tobytes(), []).append(mode)
    strata = [_Stratum(target, priors, modes) for modes in grouped.values()]
    strata = [
        each for each in strata if each.log_mass > max(s.log_mass for s in strata) - _NEGLIGIBLE
    ]
    budget = effort.budget and max(effort.budget // len(strata), 1)

    def run(stratum: _Stratum, share: float) -> AnnealedSample:
        return stratum.run(
            generator, replace(effort, ess=int(_SPARE * share * effort.ess), budget=budget)
        )

    runs, wasted = list(map(run, strata, special.softmax([each.log_mass for each in strata]))), 0
    for i, share in enumerate(special.softmax([each.log_evidence.estimate for each in runs])):
        if runs[i].ess < share * effort.ess and budget is None:  # It holds more than it seemed to.
            wasted, runs[i] = wasted + runs[i].evaluations, run(strata[i], share)
    return _pooled(runs, effort.ess, wasted)
