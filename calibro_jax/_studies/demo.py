"""The paper's synthetic experiment, written out as a study to run and to copy."""

from pathlib import Path

import pandas as pd

from calibro_jax import testbox
from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._storage.csv_export import write_csv

_HEAD = """\
# The measurements were made by M3, with noise added. Copy this folder as a template.
# Paths are relative to this file.
title = "The test box, with synthetic measurements"

[measurements.indoor]
file = "measurements.csv"
target = "Ti"
unit = "°C"
time = "time"
boundary = ["Te", "Gv", "Ws", "Wd", "RHP"]
angles = ["Wd"]  # degrees
noise_sd = {noise_sd:.3g}
noise_confidence = 0.1
# resample = "1h"  # average the rows first
"""
_MODEL = """
[models.{name}]  # {remark}
parameters = "{folder}/parameters.csv"
outputs.indoor = "{folder}/indoor.csv"
"""
_REMARKS = {
    "M1": "sealed, one-layer walls",
    "M2": "sealed, three-layer walls",
    "M3": "M2 with a crack",
}


def write_demo(out: Path) -> Path:
    """Write the study file and its tables, and return the study file's path."""
    weather = testbox.weather().round(3)
    measured = testbox.measurements(weather)
    text = _HEAD.format(noise_sd=measured.noise_sd)
    for name, remark in _REMARKS.items():
        text += _MODEL.format(name=name, remark=remark, folder=name.lower())
        text += "".join(
            f"priors.{key} = {list(bounds)}\n" for key, bounds in testbox.PRIORS[name].items()
        )
    path = out / "study.toml"
    ours = path.is_file() and path.read_bytes() == text.encode()
    taken = [
        p
        for p in (path, out / "measurements.csv", *(out / n.lower() for n in _REMARKS))
        if p.exists()
    ]
    if taken and not ours or out.is_file():
        raise InputError(
            f"The demo would overwrite {(taken or [out])[0]}. Give --out a new folder."
        )
    write_atomically(path, text)
    tables = {"measurements.csv": weather.assign(Ti=measured.observed.round(4))}
    for name in _REMARKS:
        runs = testbox.ensemble(name, weather)
        labels = [f"run_{index + 1}" for index in range(len(runs))]
        tables[f"{name.lower()}/parameters.csv"] = runs.parameters.rename_axis(None)
        tables[f"{name.lower()}/indoor.csv"] = pd.DataFrame(
            runs._outputs[None].T.round(6), weather.index, labels
        )
    for file, table in tables.items():
        if not (out / file).exists():  # A table that is there may have been edited.
            write_csv(table, out / file)
    return path
