"""What every kind of simulator offers to the runner."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._simulators.processes import LOG, Launcher, RunFailed, end_of

PathLike = str | os.PathLike[str]
Outputs = dict[str | None, pd.Series]
WEATHER_PREFIX = "weather:"  # of outputs that are boundary conditions


class Simulator:
    """What the runner needs of a simulator."""

    # Set by a simulator whose runs record what they read: the folder that they record it from.
    _base: str | None = None
    _stamp: str | None = None  # whether its times start or end their steps, if that is known

    def run(
        self, parameters: Mapping[str, Any], folder: PathLike, *, timeout: float = 3600.0
    ) -> pd.Series | dict[str, pd.Series]:
        """Make one run, to try the model out.

        Args:
            parameters: A value for every placeholder.
            folder: Where it runs, and leaves its files.
            timeout: In seconds.

        Returns:
            The series (N,), or a dict of them.

        Raises:
            InputError: A placeholder has no value, or the run fails. The message has its log.

        Example:
            >>> series = command.run({"tau": 20}, "trial")
        """
        self._check(parameters, ())
        Path(folder).mkdir(parents=True, exist_ok=True)
        try:
            outputs = self._run(parameters, Path(folder), Launcher(timeout))
        except RunFailed as failure:
            raise InputError(
                f"The run in {folder} failed. {failure}\n{end_of(Path(folder) / LOG)}"
            ) from None
        named = {str(k): s for k, s in outputs.items() if not str(k).startswith(WEATHER_PREFIX)}
        return outputs.get(None, named)

    def _check(self, varied: Collection[str], fixed: Collection[str]) -> None:
        """Refuse parameters that do not fit it."""

    def _layouts(self) -> dict[str, list[str]]:
        """The formats, such as ``.2f``, in which its templates write each parameter."""
        return {}

    def _digest(self) -> str:
        """Changes whenever its results might."""
        raise NotImplementedError

    def _run(self, values: Mapping[str, Any], folder: Path, launcher: Launcher) -> Outputs:
        """One run in an empty folder. Raises `RunFailed`."""
        raise NotImplementedError
