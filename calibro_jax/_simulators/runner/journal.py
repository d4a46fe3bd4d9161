"""The batches of an earlier search, which a later one takes in place of its own at no cost.

On the same machine it would choose the very same ones. With a larger budget, or on another
processor's rounding, it would choose others, and the finished runs would be wasted.
"""

import json
from pathlib import Path

import numpy as np

from calibro_jax._atomic import write_atomically
from calibro_jax._simulators.runner.runs import SimulatedRuns


class Journal:
    """Every batch that searches for the same measurements have made, in order."""

    def __init__(self, path: Path, made: SimulatedRuns) -> None:
        self._path, self._made = path, made
        try:
            width = len(made.priors.names)
            self._batches = [
                np.array(rows, float).reshape(-1, width) for rows in json.loads(path.read_bytes())
            ]
        except (OSError, ValueError, TypeError):
            self._batches = []

    def free_batch(self, most: int) -> np.ndarray | None:
        """The first ``most`` runs of the next batch of which any are kept and current, if there is one."""
        return next(
            (rows[:most] for rows in self._batches if self._made.was_begun(rows[:most])), None
        )

    def note(self, rows: np.ndarray) -> None:
        """Add a batch (n, P)."""
        if not any(np.array_equal(rows, each[: len(rows)]) for each in self._batches):
            self._batches.append(rows)
            write_atomically(
                self._path, json.dumps([each.tolist() for each in self._batches]), durable=False
            )
