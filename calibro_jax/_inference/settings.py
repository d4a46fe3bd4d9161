"""The choices that a calibration takes."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._sampling.ais import Effort

STAGES = ("emulator", "residual", "posterior", "evidence", "discrepancy", "correction")


@dataclass(frozen=True)
class Settings:
    """Already checked."""

    method: str = "robust"
    seed: int = 0
    solver: str = "auto"
    effort: Effort = Effort()

    def stream(self, stage: str) -> np.random.Generator:
        """Each stage draws from one of its own, so none disturbs another."""
        return np.random.default_rng([self.seed, 1 + STAGES.index(stage)])
