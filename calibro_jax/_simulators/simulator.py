"""What every kind of simulator offers to the runner."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._errors import InputError, Notice, warn
from calibro_jax._simulators.processes import LOG, Launcher, RunFailed, end_of

PathLike = str | os.PathLike[str]
Outputs = dict[str | None, pd.Series]
WEATHER_PREFIX = "weather:"  # of outputs that are boundary conditions
# Among a series' attrs: a message, and other warnings as lists of their fields.
REMARK, NOTICES = "version remark", "notices"


def remarks_on(outputs: Outputs) -> list[Notice]:
    """What the program said of a run that finished."""
    found = (series.attrs.get(REMARK) for series in outputs.values())
    others = (
        Notice(*each) for series in outputs.values() for each in series.attrs.get(NOTICES, ())
    )
    return [*(Notice("model_version", remark) for remark in found if remark), *others]


class Simulator:
    """What the runner needs of a simulator."""

    # Set by a simulator whose runs record what they read: the folder that they record it from.
    _base: str | None = None
    _stamp: str | None = None  # whether its times start or end their steps, if that is known
    _source: Path | None = None  # the template, if it has one
    _suffix = ""  # of the model's file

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
        warn(remarks_on(outputs))
        named = {str(k): s for k, s in outputs.items() if not str(k).startswith(WEATHER_PREFIX)}
        return outputs.get(None, named)

    def _check(self, varied: Collection[str], fixed: Collection[str]) -> None:
        """Refuse parameters that do not fit it."""

    def _check_options(
        self, names: Collection[str], options: Mapping[str, Collection[Any]]
    ) -> None:
        """Refuse a value that some of these parameters may have, if it cannot take that."""

    def _takes(self) -> set[str] | None:
        """The names of its inputs, or None if it takes any."""
        return None

    def _under(self, weather: Any) -> "Simulator":
        """The same model under other weather."""
        raise InputError(
            "Only a cj.EnergyPlus or a cj.FMU can be given other weather. Pass simulators that have it already."
        )

    def _model_files(self, values: Mapping[str, Any]) -> tuple[bytes, dict[str, bytes]]:
        """The model with these values, and the files that go beside it."""
        raise InputError(
            "This simulator has no template to fill in. Take the values from `fit.summary()`."
        )

    def _layouts(self) -> dict[str, list[str]]:
        """The formats, such as ``.2f``, in which its templates write each parameter."""
        return {}

    def _digest(self) -> str:
        """Changes whenever its results might."""
        raise NotImplementedError

    def _run_for_series(
        self, values: Mapping[str, Any], folder: Path, launcher: Launcher
    ) -> Outputs:
        """One of many runs, of which nothing is wanted but the series."""
        return self._run(values, folder, launcher)

    def _run(self, values: Mapping[str, Any], folder: Path, launcher: Launcher) -> Outputs:
        """One run in an empty folder. Raises `RunFailed`."""
        raise NotImplementedError
