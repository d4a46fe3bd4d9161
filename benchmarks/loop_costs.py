"""What a simulator in the loop costs, what runs that blow up cost, and the loop on real data.

python -m benchmarks.loop_costs [--annex58 PATH/annex58_rolbs] [--seeds 10]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import signal

import calibro_jax as cj
from benchmarks import annex58
from benchmarks.common import hardware, in_processes, spread
from calibro_jax import testbox

PRIORS = {"resistance": (0.02, 2.0), "capacity": (2.0, 200.0), "share": (0.2, 1.0)}


def room():
    """A NumPy function of well under a millisecond, and its measurements."""
    outdoor, heat = testbox.weather()[["Te", "RHP"]].to_numpy().T

    def run(p):
        keep = np.exp(-0.25 / (p["resistance"] * p["capacity"]))
        target = outdoor + p["resistance"] * p["share"] * heat
        return signal.lfilter([1 - keep], [1, -keep], target, zi=[25 * keep])[0]

    clean = run({"resistance": 0.1, "capacity": 15, "share": 0.8})
    return run, cj.Measurements(
        clean + np.random.default_rng(0).normal(0, 0.05, 384), noise_sd=0.05
    )


def first_call(kind: str) -> float:
    """Seconds for a whole job of up to 300 runs, or for one fit of 300. Call it in a new process."""
    run, measured = room()
    if kind == "fit":  # at the priors' width for which a first fit is quoted
        weather = testbox.weather()
        runs, measured = (
            testbox.ensemble("M3", weather, 300),
            cj.Measurements(testbox.measurements(weather).observed, noise_sd=0.4),
        )
    start = time.perf_counter()
    if kind == "fit":
        cj.calibrate(runs, measured)
    else:
        cj.calibrate(run, measured, priors=PRIORS, max_runs=300)
    return time.perf_counter() - start


def _in_new_process(kind: str) -> float:
    code = f"from benchmarks.loop_costs import first_call; print(first_call({kind!r}))"
    no_cache = os.environ | {"CALIBRO_JAX_CACHE": ""}
    return float(
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], env=no_cache)
    )


def runner_overhead() -> float:
    """Milliseconds per run of 300, the start of the workers included."""
    with tempfile.TemporaryDirectory() as folder:
        run, start = room()[0], time.perf_counter()
        cj.simulate(run, PRIORS, 300, folder=folder)
        return (time.perf_counter() - start) / 300 * 1000


def blown_up(seed: int) -> tuple[float, float, float]:
    """With 3 of 100 runs blown up: the largest shift in sd, and two fits' times over a clean warm one's."""
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    weather = testbox.weather(seed=seed)
    runs, measured = (
        testbox.ensemble("M3", weather, seed=seed),
        testbox.measurements(weather, seed=seed),
    )
    outputs = runs.outputs.copy()
    outputs[np.random.default_rng(seed).choice(100, 3, replace=False)] *= 1000
    spoilt, results = cj.Ensemble(runs.parameters, outputs, testbox.PRIORS["M3"]), []
    for each in (runs, runs, spoilt, spoilt):  # The first of each may compile.
        start = time.perf_counter()
        summary = cj.calibrate(each, measured, discrepancy="skip").summary()
        results.append((summary, time.perf_counter() - start))
    (clean, before), (found, first), (_, again) = results[1:]
    shift = ((found["mean"] - clean["mean"]) / clean["sd"]).abs().max()
    return shift, first / before, again / before


def _tenfold_box(folder: Path):
    indoor, _, weather = annex58.read(folder)
    priors = {
        name: (np.sqrt(a * b / 10), np.sqrt(a * b * 10))
        for name, (a, b) in testbox.PRIORS["M7"].items()
    }
    priors |= {"rc": (0.1, 1.0), "crack_area": (61.0, 610.0)}  # a share, and a range that was wider
    return testbox.simulator(priors, weather), priors, indoor


def real_box(job: tuple[Path, int]) -> tuple[float, int, float]:
    """The simulator's own RMSE, the runs made and log10 evidence, for M7 under tenfold priors."""
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    simulate, priors, indoor = _tenfold_box(job[0])

    def run(p):
        with jax.enable_x64(True):
            return np.asarray(simulate(np.array([p[name] for name in priors])))

    fit = cj.calibrate(
        run,
        indoor,
        priors=priors,
        max_runs=300,
        seed=job[1],
        workers=1,
        discrepancy="skip",
        ess=100,
    )
    return fit.verification.rmse, fit.search.runs, fit.log10_evidence.estimate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--annex58", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    job, fit = _in_new_process("loop"), _in_new_process("fit")
    print(
        f"{hardware()}\nA whole job: {job:.1f} s, or {job / fit:.2f} first fits of 300 runs ({fit:.1f} s)"
    )
    print(f"The runner: {runner_overhead():.1f} ms a run")
    shifts, first, again = np.transpose(in_processes(blown_up, range(options.seeds)))
    print(
        f"Blown-up runs: means move {spread(shifts)} sd, in {spread(first)} times the time, "
        f"and {spread(again)} when fitted again",
        flush=True,
    )
    if options.annex58 is None or not (options.annex58 / "measurements.csv").exists():
        print("Annex 58 is skipped: give --annex58 the folder of its measurements.csv.")
        return
    simulate, priors, indoor = _tenfold_box(options.annex58)
    best = annex58.least_squares_rmse(simulate, priors, indoor.observed)
    rmse, runs, evidence = np.transpose(
        in_processes(real_box, [(options.annex58, s) for s in range(options.seeds)])
    )
    print(
        f"Annex 58: least squares gives {best:.4f}, and our estimate at most {rmse.max() / best - 1:.2%} more"
    )
    print(f"  runs {spread(runs)}; log10 evidence {evidence.min():.1f} to {evidence.max():.1f}")


if __name__ == "__main__":
    main()
