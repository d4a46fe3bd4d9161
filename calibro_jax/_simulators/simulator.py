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

    def run(
        self, parameters: Mapping[str, Any], folder: PathLike, *, timeout: float = 3600.0
    ) -> Any:
        """One run in ``folder``, to try the model out: its Series, or a dict of them."""
        self._check(parameters, ())
        Path(folder).mkdir(parents=True, exist_ok=True)
        try:
            outputs = self._run(parameters, Path(folder), Launcher(timeout))
        except RunFailed as failure:
            raise InputError(
                f"The run in {folder} failed. {failure}\n{end_of(Path(folder) / LOG)}"
            ) from None
        return outputs.get(
            None, {k: s for k, s in outputs.items() if not str(k).startswith(WEATHER_PREFIX)}
        )

    def _check(self, varied: Collection[str], fixed: Collection[str]) -> None:
        """Refuse parameters that do not fit it."""

    def _digest(self) -> str:
        """Changes whenever its results might."""
        raise NotImplementedError

    def _run(self, values: Mapping[str, Any], folder: Path, launcher: Launcher) -> Outputs:
        """One run in an empty folder. Raises `RunFailed`."""
        raise NotImplementedError
