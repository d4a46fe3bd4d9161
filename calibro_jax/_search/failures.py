"""Runs that failed or blew up, and the part of the priors where that happens."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._emulator.shared_kernel import Form, SharedKernel
from calibro_jax._errors import Notice

# A run has blown up if it lies this many times as far from the typical run as three in four do.
# A response that merely grows exponentially with its parameters seldom gets there.
_BLOWN_UP = 30.0
_NOTABLE_SHARE = 0.05  # of the posterior
# Of the way from a candidate to the nearest run that worked, and past it: that run may be on the edge.
_RETREATS = np.arange(12) * 0.15
_SAFE_CHANCE = 0.1  # of failing; far under a half, since a boundary is known only roughly


def blown_up(outputs: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
    """True for each run (M, N) that is far from the rest, unless the measurements are far off too."""
    typical = np.median(outputs, axis=0)
    with np.errstate(over="ignore"):
        distance = np.linalg.norm(outputs - typical, axis=1)
    usual = np.quantile(distance[distance > 0], 0.75, method="lower") if distance.any() else 0.0
    if observed is not None:
        usual = max(usual, np.sqrt(np.nansum((observed - typical) ** 2)))
    return distance > _BLOWN_UP * usual


def blown_up_notices(labels: list[object], total: int) -> list[Notice]:
    """A warning that names the runs."""
    if not labels:
        return []
    shown = ", ".join(map(str, labels[:10])) + (", ..." if len(labels) > 10 else "")
    message = (
        f"{len(labels)} of {total} runs lie over {_BLOWN_UP:g} times as far from the others as is "
        f"usual, and were set aside (by their labels in the ensemble: {shown}). Look at them: the "
        "solver may be unstable there, or the priors may reach too far."
    )
    return [Notice("blown_up_runs", message, float(len(labels)))]


@dataclass(frozen=True, eq=False)
class FailureMap:
    """The chance that a run fails, as a regression on the runs. Chance failures leave it flat."""

    regression: SharedKernel
    worked: np.ndarray  # (M, P)

    @classmethod
    def of(cls, worked: np.ndarray, failed: np.ndarray) -> "FailureMap":
        """From the parameters of both kinds of run."""
        design = np.vstack([worked, failed])
        labels = 1.0 * (np.arange(len(design)) >= len(worked))
        count = design.shape[1]
        start = Form("matern32", Form.first(design, True).bend, np.full(count, 0.1 / count), 0.1)
        return cls(SharedKernel.fit(design, labels[:, None], start), worked)

    def chance(self, z: np.ndarray) -> np.ndarray:
        """(n,) at parameters (n, P)."""
        regression = self.regression
        return regression.mean[0] + regression.coefficients(z)[:, 0] * regression.axes[0, 0]

    def retreat(self, z: np.ndarray) -> np.ndarray:
        """Each of the parameters (n, P), moved towards a run that worked until it should work."""
        nearest = self.worked[self.regression.squared_distances(z, self.worked).argmin(1)]
        trials = z + _RETREATS[:, None, None] * (nearest - z)
        trials[1:] = trials[1:].clip(self.worked.min(0), self.worked.max(0))
        chance = self.chance(trials.reshape(-1, z.shape[1])).reshape(len(trials), -1)
        # Where runs fail at random, no place is safer than those of the runs that worked.
        safe = chance <= _SAFE_CHANCE + np.median(self.chance(self.worked))
        return trials[np.where(safe.any(0), safe.argmax(0), chance.argmin(0)), np.arange(len(z))]


def failure_notices(worked: np.ndarray, failed: np.ndarray, draws: np.ndarray) -> list[Notice]:
    """A warning if much of the posterior, given as ``draws`` (n, P), lies where runs fail."""
    share = np.mean(FailureMap.of(worked, failed).chance(draws) > 0.5) if len(failed) else 0.0
    if share < _NOTABLE_SHARE:
        return []
    message = (
        f"About {share:.0%} of the posterior lies where runs fail or blow up, so there it rests on "
        "the emulator's extrapolation. Find out why they fail. If such values are impossible, take "
        "them out of the priors."
    )
    return [Notice("failed_region", message, float(share))]
