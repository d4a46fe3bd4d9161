"""The time and the memory that a large table of runs takes to read.

python -m benchmarks.large_tables
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import hardware, markdown
from calibro_jax._reading.runs import OutputSource, read_outputs
from calibro_jax._reading.settings import TableSettings

STEPS = pd.date_range("2023-01-01", periods=8760, freq="h", name="time")


def _write(path: Path, runs: int, runs_in: str, digits: int) -> None:
    values = np.random.default_rng(0).uniform(10, 30, (len(STEPS), runs))
    table = pd.DataFrame(values, STEPS, [f"run{k}" for k in range(runs)])
    (table if runs_in == "columns" else table.T).to_csv(path, float_format=f"%.{digits}g")


def _read(path: Path, runs: int) -> dict:
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    outputs = read_outputs(OutputSource(path), pd.RangeIndex(runs), TableSettings(), [])
    seconds, after = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "File, MB": f"{path.stat().st_size / 1e6:.0f}",
        "CPU s": f"{seconds:.1f}",
        "Memory, over the numbers'": f"{1024 * (after - before) / outputs.to_numpy().nbytes:.1f}",
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows, context = [], multiprocessing.get_context("spawn")
    for runs, runs_in, digits in (
        (1000, "columns", 6),
        (1000, "rows", 6),
        (1000, "columns", 17),
        (3000, "columns", 6),
    ):
        with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
            pool.apply(_write, (path := Path(folder, "outputs.csv"), runs, runs_in, digits))
            rows.append(
                {"Runs": runs, "In": runs_in, "Digits": digits} | pool.apply(_read, (path, runs))
            )
    print(f"{hardware()}\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
