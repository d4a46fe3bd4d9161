"""Faults of the record, of varied size and place, on the trust study's simulators.

python -m benchmarks.faulty_records [--seeds 20] [--parts readings false_alarms settings calendar]

Each finished job is kept under a hash of the code that made it, so an interrupted study goes on.
"""

import argparse
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import calibro_jax as cj
from benchmarks.common import hardware, in_processes, markdown
from benchmarks.trust import STEPS, Experiment, code_version
from calibro_jax._atomic import write_atomically
from calibro_jax._simulators.digests import digest_of

FAULTS = {"clock_offset", "sensor_offset", "unit_mismatch", "warm_up"}
SIMULATORS = ["box", "catchment"]
FARTHEST = 12  # steps that a clock is off by


def spoilt(trial: Experiment, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """The record with each kind of suspect reading."""
    records = {kind: trial.noisy.copy() for kind in ("spikes", "dropouts", "stuck", "clipped")}
    count = generator.integers(1, int(0.03 * STEPS) + 1)
    sizes = generator.choice([-1, 1], count) * np.exp(
        generator.uniform(np.log(4), np.log(60), count)
    )
    records["spikes"][generator.choice(STEPS, count, replace=False)] += trial.noise_sd * sizes
    length = generator.integers(1, 4)
    starts = generator.choice(STEPS - length, max(1, count // length), replace=False)
    records["dropouts"][starts[:, None] + np.arange(length)] = 0
    length = generator.integers(8, STEPS // 10 + 1)
    start = generator.integers(STEPS - length)
    records["stuck"][start : start + length + 1] = trial.noisy[start]
    records["clipped"] = np.minimum(
        trial.noisy, np.quantile(trial.noisy, generator.uniform(0.85, 0.97))
    )
    return records


def readings(name: str, seed: int) -> list[dict]:
    """Against the same record with the spoilt steps left out."""
    trial, rows = Experiment(name, seed), []
    runs = trial.runs({})
    for case, observed in spoilt(trial, np.random.default_rng([seed, 1])).items():
        wrong = observed != trial.noisy
        fit = trial.fit(runs, observed)
        ideal = trial.fit(runs, np.where(wrong, np.nan, observed), outliers="keep").summary()
        far = np.flatnonzero(np.abs(observed - trial.clean) > 8 * trial.noise_sd)
        summary = fit.summary()
        shift = float(((summary["mean"] - ideal["mean"]) / ideal["sd"]).abs().max())
        ratio = float(np.exp(np.abs(np.log(summary["sd"] / ideal["sd"])).max()))
        found = int(np.isin(far, fit.suspect.query("column == series")["step"]).sum())
        rows.append({"case": case, "shift": shift, "ratio": ratio, "far": len(far), "found": found})
    return rows


def _verdicts(fit: cj.Fit) -> dict:
    return {
        "faults": {w.code: w.figure for w in fit.warnings if w.code in FAULTS},
        "causes": fit.attribution.query("confirmed")["boundary"].tolist(),
        "aside": fit.suspect["step"].nunique() / STEPS,
    }


def false_alarms(name: str, seed: int) -> list[dict]:
    """Sound records, fitted by right and by wrong models."""
    trial = Experiment(name, seed)
    cases = {"true model": ({}, trial.noisy), "drift": ({}, trial.drifting)}
    cases |= {case: (fixed, trial.noisy) for case, (fixed, _) in trial.world.faults.items()}
    return [
        {"case": case} | _verdicts(trial.fit(trial.runs(fixed), observed))
        for case, (fixed, observed) in cases.items()
    ]


def settings(name: str, seed: int) -> list[dict]:
    """A wrong clock, an offset and a cold start: as they come, and with the setting that mends each."""
    trial, generator = Experiment(name, seed, margin=FARTHEST), np.random.default_rng([seed, 2])
    runs, sd, rows = trial.runs({}), trial.noise_sd, []
    late = int(generator.choice([-1, 1]) * generator.integers(2, FARTHEST + 1))
    shifted = np.roll(trial.whole, late)[trial.window] + trial.noisy - trial.clean
    offset = generator.choice([-1, 1]) * generator.uniform(3, 15) * sd
    transient = generator.choice([-1, 1]) * generator.uniform(10, 40) * sd
    transient *= np.exp(-np.arange(STEPS) / generator.uniform(4, 20))
    for code, observed, mending in (
        ("clock_offset", shifted, (-FARTHEST - 2, FARTHEST + 2)),
        ("sensor_offset", trial.noisy + offset, (-20 * sd, 20 * sd)),
        ("warm_up", trial.noisy + transient, None),
    ):
        row = {"case": code} | _verdicts(trial.fit(runs, observed))
        size = row["faults"].get(code)
        row["named"] = size == late if code == "clock_offset" else size is not None
        mended = trial.fit(runs, observed, **{code: mending or int(size or 0)})
        rows.append(row | {"covered": trial.covered(mended.summary())})
    return rows


def calendar(name: str, seed: int) -> list[dict]:
    """An unlogged load on weekdays: two weeks of the box's working hours, a year of the catchment's days."""
    trial = Experiment(name, seed, 14 * 96 if name == "box" else STEPS)
    generator, time = np.random.default_rng([seed, 3]), trial.boundary.index
    present = time.day_of_week < 5
    if name == "box":
        present &= (time.hour >= generator.integers(7, 10)) & (
            time.hour < generator.integers(16, 20)
        )
    load = (
        pd.Series(present * 1.0)
        .ewm(halflife=generator.uniform(0.5, 4 if name == "box" else 1))
        .mean()
    )
    observed = trial.noisy + generator.uniform(2, 10) * trial.noise_sd * load.to_numpy()
    row = {"case": "weekdays"} | _verdicts(trial.fit(trial.runs({}), observed))
    return [row | {"named": row["causes"][:1] in (["time of day"], ["day of week"])}]


PARTS = {part.__name__: part for part in (readings, false_alarms, settings, calendar)}


def _kept(job: tuple) -> list[dict]:
    folder, part, seed, name = job
    path = folder / f"{part}-{name}-{seed}.json"
    if not path.exists():
        warnings.simplefilter("ignore", cj.CalibrationWarning)
        write_atomically(path, json.dumps(PARTS[part](name, seed)))
    return [row | {"simulator": name} for row in json.loads(path.read_text())]


def _line(part: str, rows: pd.DataFrame) -> dict:
    def count(passed) -> str:
        return f"{np.sum(passed)} of {len(rows)}"

    if part == "readings":
        return {
            "largest shift, sd": f"{rows['shift'].median():.2f} ({rows['shift'].max():.2f})",
            "sd ratio": f"{rows['ratio'].max():.2f}",
            "passes": count((rows["shift"] < 0.5) & (rows["ratio"] < 1.2)),
            "found, over 8 sd": f"{rows['found'].sum()} of {rows['far'].sum()}",
        }
    if part == "false_alarms":
        return {
            "set aside": f"{rows['aside'].mean():.3%}",
            "a fault named": count(rows["faults"].map(bool)),
        }
    if part == "calendar":
        return {"calendar first": count(rows["named"])}
    return {
        "named": count(rows["named"]),
        "a cause blamed": count(rows["causes"].map(bool)),
        "coverage, mended": f"{rows['covered'].mean():.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output/faulty_records"))
    options = parser.parse_args()
    folder = options.out / digest_of(code_version(), Path(__file__).read_bytes())[:12]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(hardware())
    for part in options.parts:
        found = in_processes(_kept, itertools.product([folder], [part], seeds, SIMULATORS))
        groups = pd.DataFrame(itertools.chain(*found)).groupby(["simulator", "case"], sort=False)
        lines = [
            {"simulator": name, "case": case} | _line(part, rows) for (name, case), rows in groups
        ]
        print(f"\n{part}\n\n{markdown(lines)}", flush=True)


if __name__ == "__main__":
    main()
