"""Calibrate a slow simulator, find why it misses the measurements, and choose among its variants.

Names are imported when first used, so importing the package is quick and changes no setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from calibro_jax._errors import CalibrationWarning, InputError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from calibro_jax._analysis.calibrate import calibrate
    from calibro_jax._analysis.comparison import compare
    from calibro_jax._analysis.emulation import fit_emulator
    from calibro_jax._analysis.fit import Fit
    from calibro_jax._analysis.pytrees import Emulator
    from calibro_jax._data.ensemble import Ensemble
    from calibro_jax._data.measurements import Measurements
    from calibro_jax._files.csv_export import write_csv
    from calibro_jax._files.saved_fit import load
    from calibro_jax._report.page import write_report
    from calibro_jax._sampling.interface import ais
    from calibro_jax._simulators.designs import design
    from calibro_jax._simulators.energyplus import EnergyPlus
    from calibro_jax._simulators.programs import Command
    from calibro_jax._simulators.simulate import simulate

_HOMES = {
    "Command": "_simulators.programs",
    "EnergyPlus": "_simulators.energyplus",
    "Emulator": "_analysis.pytrees",
    "Ensemble": "_data.ensemble",
    "Fit": "_analysis.fit",
    "Measurements": "_data.measurements",
    "ais": "_sampling.interface",
    "calibrate": "_analysis.calibrate",
    "compare": "_analysis.comparison",
    "design": "_simulators.designs",
    "fit_emulator": "_analysis.emulation",
    "load": "_files.saved_fit",
    "simulate": "_simulators.simulate",
    "write_csv": "_files.csv_export",
    "write_report": "_report.page",
}
_MODULES = ("plots", "reference", "testbox")

__all__ = [
    "CalibrationWarning",
    "Command",
    "Emulator",
    "EnergyPlus",
    "Ensemble",
    "Fit",
    "InputError",
    "Measurements",
    "ais",
    "calibrate",
    "compare",
    "design",
    "fit_emulator",
    "load",
    "simulate",
    "write_csv",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
