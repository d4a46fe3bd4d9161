"""Monari's method as printed, misprints aside, in plain NumPy and SciPy.

It shares no numerical code with the rest of the package, which is tested and timed against it.
H is explicit, SciPy fits the emulator, and annealing starts from the prior. Priors are uniform.
"""

from calibro_jax.reference.annealing import ais
from calibro_jax.reference.emulator import Emulator, fit_emulator
from calibro_jax.reference.method import Result, calibrate
from calibro_jax.reference.observation import CalibrationModel, DiscrepancyModel

__all__ = [
    "CalibrationModel",
    "DiscrepancyModel",
    "Emulator",
    "Result",
    "ais",
    "calibrate",
    "fit_emulator",
]
