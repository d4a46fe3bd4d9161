"""Simulators whose fine detail cannot be followed: on/off control, chaos, or random occupants.

Among hundreds of runs, some match part of that detail by luck, and an emulator that resolves it
around them is sure of the wrong place. Unless a run has matched nearly all of it, the detail is
treated as noise: the emulator is held to broad trends, on runs too far apart to share their luck.
"""

import numpy as np
from scipy import spatial

from calibro_jax._emulator.shared_kernel import SharedKernel
from calibro_jax._search.ladder import Rung
from calibro_jax._search.survey import Survey

_UNPREDICTABLE = 0.25  # of a typical run's squared miss, when it is left out
_LUCK = 0.1  # A fit that leaves less than this share of what cannot be predicted is no luck.
_SPACING = 0.6  # of that of as many runs, evenly spread
_FEWEST_RUNS = 16  # on which to judge


def _thinned(rung: Rung) -> np.ndarray:
    """The rung's runs, less those that crowd another."""
    form, inputs = rung.emulator.form, rung.emulator.inputs
    inputs = inputs[:, form.roughness >= 1e-3 * form.roughness.max()]
    unit = (inputs - inputs.min(0)) / np.maximum(np.ptp(inputs, axis=0), 1e-300)
    crowds = spatial.distance.cdist(unit, unit) < _SPACING * len(unit) ** (-1 / unit.shape[1])
    kept = np.zeros(len(unit), bool)
    for row in np.random.default_rng(0).permutation(len(unit)):
        kept[row] = not crowds[row, kept].any()
    return rung.runs[kept]


def rough_runs(design: np.ndarray, found: Survey) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sets of runs to emulate broadly, the best first, each with the runs that it leaves outside.

    There are none if the detail is understood. A response that is merely far from linear becomes
    predictable from one rung to the next, and a rough one does not.
    """
    if all(level.explained for level in found.levels):
        return []
    region, rough = found.regions[0], []
    sets: list[tuple[np.ndarray, np.ndarray]] = []
    for rung in region.ladder.rungs:
        if len(runs := _thinned(rung)) < _FEWEST_RUNS:
            break
        misses = region.misses[runs]
        unknown = np.median(
            SharedKernel.fit(design[runs], misses, rung.emulator.form).loo_lengths ** 2
        )
        typical = np.median(np.sum(misses**2, axis=1))
        rough.append(unknown > _UNPREDICTABLE * typical and region.least_square > _LUCK * unknown)
        outside = np.setdiff1d(np.arange(len(design)), rung.runs) if sets else np.empty(0, int)
        sets.append((runs, outside))
        if all(rough[-2:]) and len(rough) > 1:
            return sets[-2::-1]
    return sets[::-1] if rough and rough[-1] else []
