"""For someone with a GPU: check its results against the CPU's, and time both.

python -m benchmarks.device [--sizes "paper size" ...] [--rehearse]

It exits with 1 if they disagree by more than sampling explains. `--rehearse` needs no GPU: it
runs an accelerator's programs on the CPU.
"""

import argparse
import subprocess
import sys

import numpy as np

from benchmarks.common import markdown
from benchmarks.sizes import SIZES
from benchmarks.speed import in_new_process, timings

# About four standard errors of a difference, at the least effective sample size of a fit.
LIMITS = {"means, sd": 0.2, "ln sds": 0.15, "ln evidence": 0.3, "R̃²": 0.06, "causes": 0}


def differences(cpu: dict, other: dict) -> dict:
    """The largest of each kind, between two results of `speed.measure`."""
    return {
        "means, sd": np.max(np.abs(np.subtract(cpu["mean"], other["mean"])) / cpu["sd"]),
        "ln sds": np.max(np.abs(np.log(np.divide(cpu["sd"], other["sd"])))),
        "ln evidence": abs(cpu["log_evidence"] - other["log_evidence"]),
        "R̃²": np.max(np.abs(np.subtract(cpu["r2"], other["r2"]))),
        "causes": len(set(cpu["causes"]) ^ set(other["causes"])),
    }


def agree(found: dict) -> bool:
    """False for a NaN too."""
    return all(found[key] <= limit for key, limit in LIMITS.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=list(SIZES), default=list(SIZES)[:2])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rehearse", action="store_true")
    options = parser.parse_args()
    # Asked in another process, since this one would hold on to most of the GPU's memory.
    ask = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    if not options.rehearse and subprocess.check_output(ask, text=True).split()[-1] == "cpu":
        sys.exit('JAX sees no GPU. Install ".[cuda]", or pass --rehearse to try this on the CPU.')
    sides = {
        "CPU": {"JAX_PLATFORMS": "cpu", "CALIBRO_JAX_DEVICE_STYLE": "cpu"},
        "rehearsal" if options.rehearse else "GPU": {"CALIBRO_JAX_DEVICE_STYLE": "accelerator"},
    }
    times, checks = [], {}
    for size in options.sizes:
        found = {name: in_new_process(size, options.repeats, **sides[name]) for name in sides}
        times += [{"": size, "on": name} | timings(own) for name, own in found.items()]
        checks[size] = differences(*found.values())
    print(*(f"{name}: {own['hardware']}" for name, own in found.items()), sep="\n")
    rows = [
        {"largest difference": size}
        | {f"{key} (limit {LIMITS[key]})": f"{value:.2g}" for key, value in own.items()}
        | {"agree": "yes" if agree(own) else "NO"}
        for size, own in checks.items()
    ]
    print(f"\n{markdown(times)}\n\n{markdown(rows)}")
    sys.exit(not all(map(agree, checks.values())))


if __name__ == "__main__":
    main()
