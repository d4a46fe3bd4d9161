"""The choices that a calibration takes."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._errors import check_choice, check_whole
from calibro_jax._sampling.ais import Effort

METHODS = ("robust", "paper")
STAGES = ("emulator", "residual", "posterior", "evidence", "discrepancy", "correction")


@dataclass(frozen=True)
class Settings:
    """Already checked."""

    method: str = "robust"
    seed: int = 0
    solver: str = "auto"
    effort: Effort = Effort()

    @classmethod
    def checked(
        cls, method: str, seed: int, solver: str, start: str, ess: int, budget: int | None
    ) -> "Settings":
        """From a user's arguments."""
        check_choice("method", method, METHODS)
        skip = ("skip",) if method == "robust" else ()
        check_choice("discrepancy", solver, ("auto", "exact", "scalable", *skip))
        check_whole("seed", seed, 0)
        return cls(method, int(seed), solver, Effort.checked(ess, budget, start))

    def stream(self, stage: str) -> np.random.Generator:
        """Each stage draws from one of its own, so none disturbs another."""
        return np.random.default_rng([self.seed, 1 + STAGES.index(stage)])
