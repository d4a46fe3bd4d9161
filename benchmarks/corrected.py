"""What the correction costs, and how it fares under wide priors.

python -m benchmarks.corrected [--seeds 10]
"""

import argparse
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import signal

import calibro_jax as cj
from benchmarks.common import hardware, in_processes, markdown, spread
from calibro_jax import testbox
from calibro_jax._inference import stages

PRIORS = {"resistance": (0.05, 0.5), "capacity": (8.0, 80.0), "start": (15.0, 35.0)}


def time_ratio(solver: str, seed: int) -> float:
    """A fit of the sealed box with its correction, over the same fit less that stage."""
    weather, spent, correct = testbox.weather(seed=seed), [], stages.with_correction
    runs, measured = testbox.ensemble("M2", weather), testbox.measurements(weather, seed=seed)

    def timed(*arguments):
        start = time.perf_counter()
        model = correct(*arguments)
        spent.append(time.perf_counter() - start)
        return model

    with mock.patch.object(stages, "with_correction", timed):
        start = time.perf_counter()
        cj.calibrate(runs, measured, discrepancy=solver, progress=False)
        whole = time.perf_counter() - start
    return whole / (whole - spent[0])


def sunless_room(seed: int) -> list[dict]:
    """A one-node room with tenfold priors, whose model lacks the sun."""
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    generator, weather = np.random.default_rng([seed, 13]), testbox.weather(seed=seed)
    outdoor, heat, sun = weather[["Te", "RHP", "Gv"]].to_numpy().T

    def run(p, aperture=0.0):
        keep = np.exp(-0.25 / (p["resistance"] * p["capacity"]))
        target = outdoor + p["resistance"] * (heat + aperture * sun)
        return signal.lfilter([1 - keep], [1, -keep], target, zi=[p["start"] * keep])[0]

    truth = pd.Series({name: generator.uniform(*bounds) for name, bounds in PRIORS.items()})
    clean = run(truth, generator.uniform(0.03, 0.1))
    noisy = clean + 0.05 * clean.std() * generator.standard_normal(len(clean))
    measured = cj.Measurements(noisy, weather[["Te", "RHP", "Gv"]])
    fit = cj.calibrate(
        run,
        measured,
        priors=PRIORS,
        max_runs=150,
        seed=seed,
        workers=1,
        discrepancy="skip",
        ess=100,
    )
    ranges = np.ptp(list(PRIORS.values()), axis=1)
    return [
        {
            "posterior": label,
            "coverage": truth.between(summary["hdi_low"], summary["hdi_high"]).mean(),
            "width": np.mean((summary["hdi_high"] - summary["hdi_low"]) / ranges),
            "error": np.mean((summary["mean"] - truth).abs() / ranges),
        }
        for label, summary in (
            ("best-fitting", fit.summary()),
            ("corrected", (fit.corrected or fit).summary()),
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    print(f"{hardware()}\nThe first fit of this process: {time_ratio('auto', 0):.2f} times as long")
    for solver in ("auto", "skip"):
        print(
            f"Warm, discrepancy={solver}: {spread([time_ratio(solver, seed) for seed in range(1, 6)])}"
        )
    rows = pd.DataFrame(row for found in in_processes(sunless_room, seeds) for row in found)
    print(markdown(rows.groupby("posterior").mean().round(2).reset_index().to_dict("records")))


if __name__ == "__main__":
    main()
