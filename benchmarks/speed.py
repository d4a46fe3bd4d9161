"""Whole fits of several sizes: their time, their memory, and the host's part in them.

python -m benchmarks.speed [--repeats 3] [--sizes "paper size" ...]

Each size has a new process with no cache. Its first fit compiles, and the later ones are warm.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import calibro_jax as cj
from benchmarks.common import hardware, markdown, spread
from benchmarks.sizes import SIZES
from benchmarks.traffic import watching


def measure(size: str, repeats: int) -> dict:
    """In this process. The answers are those of the first fit, and the traffic that of the warm ones."""
    warnings.simplefilter("ignore")
    data, fits, rows = SIZES[size](), [], []
    for seed in range(1 + repeats):
        with watching() as traffic:
            start = time.perf_counter()
            fits = fits[:1] + [cj.calibrate(*data, seed=seed)]
            seconds = time.perf_counter() - start
        megabytes = sum(traffic.sent) / 1e6, sum(traffic.fetched) / 1e6
        transfers = np.count_nonzero(traffic.sent) + len(traffic.fetched)
        rows.append([seconds, 1 - traffic.busy() / seconds, transfers, *megabytes])
    summary, causes = fits[0].summary(), fits[0].attribution.set_index("boundary")
    return dict(
        zip(["warm", "host", "transfers", "sent", "fetched"], np.transpose(rows[1:]).tolist())
    ) | {
        "hardware": hardware(),
        "first": rows[0][0],
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "mean": summary["mean"].tolist(),
        "sd": summary["sd"].tolist(),
        "log_evidence": fits[0].log10_evidence.estimate * np.log(10),
        "causes": sorted(causes.index[causes["confirmed"]]),
        "r2": causes["r2"].sort_index().dropna().tolist(),
    }


def in_new_process(size: str, repeats: int, **environment: str) -> dict:
    """`measure`, with no cache of any kind."""
    code = "import json, sys; from benchmarks.speed import measure; "
    code += "print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))"
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code, size, str(repeats)],
        env=inherited | {"CALIBRO_JAX_CACHE": ""} | environment,
    )
    return json.loads(printed.splitlines()[-1])


def timings(found: dict) -> dict:
    """The cells of a table's row."""
    return {
        "first fit, s": f"{found['first']:.3g}",
        "warm fit, s": spread(found["warm"]),
        "host's share": f"{np.median(found['host']):.0%}",
        "transfers": f"{np.median(found['transfers']):,.0f}",
        "MB sent, fetched": f"{np.median(found['sent']):.0f}, {np.median(found['fetched']):.1f}",
        "memory, GB": f"{found['memory']:.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--sizes", nargs="+", choices=list(SIZES), default=list(SIZES))
    options = parser.parse_args()
    found = {size: in_new_process(size, options.repeats) for size in options.sizes}
    first = found[options.sizes[0]]
    rows = [
        {"": size, "over the first row": f"{np.median(own['warm']) / np.median(first['warm']):.1f}"}
        | timings(own)
        for size, own in found.items()
    ]
    print(f"{first['hardware']}\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
