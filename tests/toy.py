"""A linear simulator, whose posterior and evidence are known, and a study on disk made from it."""

import numpy as np
import pandas as pd

import calibro_jax as cj

STEPS, RUNS, NOISE = 96, 32, 0.1
TIME = pd.date_range("2024-01-29", periods=STEPS, freq="h", name="time")
_PHASE = 2 * np.pi * np.arange(STEPS) / 24
SHAPES = np.array([np.sin(_PHASE), np.cos(3 * _PHASE) + 1])
PRIORS = {"a": (0.0, 2.0), "b": (0.0, 1.0)}
TRUTH = np.array([1.2, 0.4])
DRIFT = 0.6 * np.sin(np.linspace(0, 4, STEPS))
WIND = np.random.default_rng(5).gamma(3, size=STEPS).round(3)


def runs(priors=PRIORS, count=RUNS, shapes=SHAPES):
    table = cj.design(priors, count)
    return cj.Ensemble(table, table.to_numpy() @ shapes, priors)


def observed(truth=TRUTH, seed=0):
    return truth @ SHAPES + NOISE * np.random.default_rng(seed).standard_normal(STEPS)


def calibrate(ensemble=None, values=None, noise_sd=NOISE, boundary=None, **options):
    measured = cj.Measurements(observed() if values is None else values, boundary, noise_sd)
    return cj.calibrate(
        ensemble or runs(), measured, **{"ess": 100, "discrepancy": "skip"} | options
    )


def codes(fit):
    return {notice.code for notice in fit.warnings}


def write_study(folder, models=("full", "flat"), extra=""):
    """``flat`` has the wrong second shape; any other name is the true model."""
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"y": observed()}, TIME).to_csv(folder / "log.csv")
    text = f'[measurements.y]\nfile = "log.csv"\ntarget = "y"\nnoise_sd = {NOISE}\n{extra}\n'
    for index, name in enumerate(models):
        ensemble = runs(shapes=np.array([SHAPES[0], 1 + _PHASE / 50]) if name == "flat" else SHAPES)
        ensemble.parameters.to_csv(folder / f"p{index}.csv", index=False)
        pd.DataFrame(ensemble.outputs.T, TIME).add_prefix("run").to_csv(folder / f"o{index}.csv")
        text += f'[models."{name}"]\nparameters = "p{index}.csv"\noutputs.y = "o{index}.csv"\n'
        text += "priors.a = [0, 2]\npriors.b = [0, 1]\n"
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"
