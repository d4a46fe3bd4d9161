"""For someone with a GPU: check its results against the CPU's, and time both.

python -m benchmarks.device [--sizes "paper size" ...] [--rehearse]

It exits with 1 if they disagree by more than sampling explains. `--rehearse` needs no GPU: it
runs an accelerator's programs on the CPU.
"""

import argparse
import json
import os
import subprocess
import sys
import time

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


def measure_fleet(count: int) -> dict:
    """A fleet of simulated homes in the form of `speed.measure`, with the population's figures first."""
    from benchmarks import fleet_homes, fleets

    case, seconds = fleet_homes.homes(count, wind=fleets.WIND), []
    for _ in range(2):
        began, fleet = time.perf_counter(), fleets.fit(case)
        seconds.append(time.perf_counter() - began)
    population, members = fleet.population, fleet.summary().iloc[:8]
    return {
        "mean": [*population["median"], *members["mean"]],
        "sd": [*(population["median_high"] - population["median_low"]) / 3.92, *members["sd"]],
        # Its sampling error grows with the root of the number of members.
        "log_evidence": np.log(10) * fleet.log10_evidence.estimate / np.sqrt(count),
        "r2": [0.0],
        "causes": fleet.attribution.query("confirmed")["boundary"].tolist(),
        "seconds": seconds,
    }


def fleet_in_new_process(count: int, **environment: str) -> dict:
    code = f"import json; from benchmarks.device import measure_fleet; print(json.dumps(measure_fleet({count})))"
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    return json.loads(printed.splitlines()[-1])


def agree(found: dict) -> bool:
    """False for a NaN too."""
    return all(found[key] <= limit for key, limit in LIMITS.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=list(SIZES), default=list(SIZES)[:2])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--members", type=int, default=1000, help="of the fleet")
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
    fleet = {name: fleet_in_new_process(options.members, **sides[name]) for name in sides}
    checks[f"a fleet of {options.members}"] = differences(*fleet.values())
    for name, own in fleet.items():
        print(
            "The fleet on the {}: {:.0f} s at first, and {:.1f} s warm".format(
                name, *own["seconds"]
            )
        )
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
