"""Build the example's FMU, and write four days of its measurements beside this file."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import calibro_jax as cj

HERE = Path(__file__).parent
TRUTH = {"heat_loss": 62, "capacity": 5.5, "efficiency": 0.85}

if __name__ == "__main__":
    subprocess.run(
        [sys.executable, "-m", "pythonfmu", "build", "-f", "room.py"], cwd=HERE, check=True
    )
    generator, hours = np.random.default_rng(0), np.arange(192) / 2
    log = pd.DataFrame(
        {
            "Te": (4 + 4 * np.sin(2 * np.pi * (hours - 9) / 24) + hours / 30).round(2),
            "heater": 2000 * generator.integers(2, size=32).repeat(6),
        },
        pd.date_range("2024-01-08", periods=192, freq="30min", name="time"),
    )
    room = cj.FMU(HERE / "Room.fmu", "T", log, columns={"T_out": "Te"})
    with tempfile.TemporaryDirectory() as folder:
        log["Ti"] = (room.run(TRUTH, folder) + generator.normal(0, 0.1, len(log))).round(3)
    cj.write_csv(log, HERE / "log.csv")
