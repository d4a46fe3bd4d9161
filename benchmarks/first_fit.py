"""The first fit of a new process at paper size: with no cache, with the cache, and warm.

python -m benchmarks.first_fit [--repeats 5] [--against CHECKOUT]

A time runs from the first use of `cj.calibrate`, whose imports it includes, to its return. Another
checkout is timed in turn with this one, so that the machine's changing load cancels in the ratios.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import hardware, markdown, spread

JOB = """
import time, warnings
import calibro_jax as cj
from calibro_jax import testbox

warnings.simplefilter("ignore")
weather, times = testbox.weather(), []
runs, measured = testbox.ensemble("M3", weather), testbox.measurements(weather)
for seed in range({first}, {first} + 3):
    start = time.perf_counter()
    cj.calibrate(runs, measured, seed=seed)
    times.append(time.perf_counter() - start)
print(times)
"""


def first_and_warm(checkout: Path, cache: str, seed: int) -> tuple[float, float]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    printed = subprocess.check_output(
        [sys.executable, "-c", JOB.format(first=seed)],
        cwd=checkout,
        env=environment | {"CALIBRO_JAX_CACHE": cache},
    )
    first, *later = json.loads(printed)
    return first, float(np.mean(later))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    options, here, rows = parser.parse_args(), Path(__file__).parents[1], []
    for seed in range(0, 3 * options.repeats, 3):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = first_and_warm(here, cache, seed)
            cached, also_warm = first_and_warm(here, cache, seed)
        row = {"first fit, empty cache, s": cold, "first fit, cached, s": cached}
        row |= {"warm fit, s": (warm + also_warm) / 2, "cached over warm": cached / also_warm}
        if options.against:
            their_cold, their_warm = first_and_warm(options.against, "", seed)
            row["first fit, over the other's"] = cold / their_cold
            row["warm fit, over the other's"] = row["warm fit, s"] / their_warm
        rows.append(row)
    table = [{"": key, "median (range)": spread([row[key] for row in rows])} for key in rows[0]]
    print(f"{hardware()}\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
