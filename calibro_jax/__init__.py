"""Calibrate a slow simulator, find why it misses the measurements, and choose among its variants.

Start with `calibrate`. Names are imported when first used, so importing the package is quick and
changes no setting. M counts the runs, N the steps, P the parameters and S the boundary conditions.

The examples assume `jax`, `np`, `pd`, `sys`, and these names:

    import calibro_jax as cj
    from calibro_jax import plots, reference, testbox

    weather = testbox.weather()
    runs, measured = testbox.ensemble("M3", weather), testbox.measurements(weather)
    fit = cj.calibrate(runs, measured)
    sealed = cj.calibrate(testbox.ensemble("M2", weather), measured)
    z = fit.summary()["mean"].to_numpy()

Those of the calibrator and of fleets assume some cups that cool:

    def decay(z):
        return z[0] * jax.numpy.exp(-np.arange(12) / z[1])

    rates, noise = {"excess": (20, 80), "tau": (3, 12)}, np.random.default_rng(0).normal(0, 0.5, (8, 12))
    cups = {
        f"cup {k}": cj.Measurements(decay([45 + k, 7 - k / 4]) + noise[k], noise_sd=0.5, likelihood="normal")
        for k in range(8)
    }
    decayed, infer = cups["cup 0"].observed, cj.calibrator(decay, cups["cup 0"], priors=rates)
    fleet = cj.calibrate_fleet(decay, cups, priors=rates)
"""

import importlib
from typing import TYPE_CHECKING, Any

from calibro_jax._errors import CalibrationWarning, InputError, Notice
from calibro_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from calibro_jax._api.ais import AISResult, ais
    from calibro_jax._api.calibrate import calibrate
    from calibro_jax._api.calibrate_fleet import calibrate_fleet
    from calibro_jax._api.calibrator import Calibrator, Inferred, calibrator
    from calibro_jax._api.campaign import Campaign
    from calibro_jax._api.compare import compare
    from calibro_jax._api.corrected import CorrectedFit
    from calibro_jax._api.emulator import Emulator
    from calibro_jax._api.fit import Fit
    from calibro_jax._api.fit_emulator import fit_emulator
    from calibro_jax._api.fleet import Fleet
    from calibro_jax._api.load import load
    from calibro_jax._api.metered_savings import metered_savings
    from calibro_jax._api.savings import savings
    from calibro_jax._api.simulate import simulate
    from calibro_jax._api.write_model import write_model
    from calibro_jax._api.write_report import write_report
    from calibro_jax._data.ensemble import Ensemble
    from calibro_jax._data.measurements import Measurements
    from calibro_jax._model.discrepancy import DiscrepancyDensity
    from calibro_jax._priors.choices import Choice
    from calibro_jax._report.metered_table import MeteredSavings
    from calibro_jax._results.calibration_check import CalibrationCheck
    from calibro_jax._results.densities import Likelihood, LogDensity
    from calibro_jax._results.derived import Derived
    from calibro_jax._results.expectation import ExpectedRMSE
    from calibro_jax._results.gradients import EvidenceGradient
    from calibro_jax._results.mode import Mode
    from calibro_jax._results.prediction import Prediction
    from calibro_jax._results.search import Search
    from calibro_jax._results.sensitivity import Sobol
    from calibro_jax._results.verification import Verification
    from calibro_jax._sampling.estimate import Estimate
    from calibro_jax._simulators.command import Command
    from calibro_jax._simulators.designs import design
    from calibro_jax._simulators.energyplus.adapter import EnergyPlus
    from calibro_jax._simulators.fmu.adapter import FMU
    from calibro_jax._storage.csv_export import write_csv

_HOMES = {
    "AISResult": "_api.ais",
    "CalibrationCheck": "_results.calibration_check",
    "Calibrator": "_api.calibrator",
    "Campaign": "_api.campaign",
    "Choice": "_priors.choices",
    "Command": "_simulators.command",
    "CorrectedFit": "_api.corrected",
    "Derived": "_results.derived",
    "DiscrepancyDensity": "_model.discrepancy",
    "Emulator": "_api.emulator",
    "EnergyPlus": "_simulators.energyplus.adapter",
    "Ensemble": "_data.ensemble",
    "Estimate": "_sampling.estimate",
    "EvidenceGradient": "_results.gradients",
    "ExpectedRMSE": "_results.expectation",
    "FMU": "_simulators.fmu.adapter",
    "Fit": "_api.fit",
    "Fleet": "_api.fleet",
    "Inferred": "_api.calibrator",
    "Likelihood": "_results.densities",
    "LogDensity": "_results.densities",
    "Measurements": "_data.measurements",
    "MeteredSavings": "_report.metered_table",
    "Mode": "_results.mode",
    "Prediction": "_results.prediction",
    "Search": "_results.search",
    "Sobol": "_results.sensitivity",
    "Verification": "_results.verification",
    "ais": "_api.ais",
    "calibrate": "_api.calibrate",
    "calibrate_fleet": "_api.calibrate_fleet",
    "calibrator": "_api.calibrator",
    "compare": "_api.compare",
    "design": "_simulators.designs",
    "fit_emulator": "_api.fit_emulator",
    "load": "_api.load",
    "metered_savings": "_api.metered_savings",
    "savings": "_api.savings",
    "simulate": "_api.simulate",
    "write_csv": "_storage.csv_export",
    "write_model": "_api.write_model",
    "write_report": "_api.write_report",
}
_MODULES = ("plots", "reference", "testbox")

__all__ = [
    "AISResult",
    "CalibrationCheck",
    "CalibrationWarning",
    "Calibrator",
    "Campaign",
    "Choice",
    "Command",
    "CorrectedFit",
    "Derived",
    "DiscrepancyDensity",
    "Emulator",
    "EnergyPlus",
    "Ensemble",
    "Estimate",
    "EvidenceGradient",
    "ExpectedRMSE",
    "FMU",
    "Fit",
    "Fleet",
    "Inferred",
    "InputError",
    "Likelihood",
    "LogDensity",
    "Measurements",
    "MeteredSavings",
    "Mode",
    "Notice",
    "Prediction",
    "Search",
    "Sobol",
    "Verification",
    "ais",
    "calibrate",
    "calibrate_fleet",
    "calibrator",
    "compare",
    "design",
    "fit_emulator",
    "load",
    "metered_savings",
    "savings",
    "simulate",
    "write_csv",
    "write_model",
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
