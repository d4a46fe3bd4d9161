"""The default fit on real records, beside bounded least squares on the same simulator.

python -m benchmarks.real_records DATA [--sets homes meters] [--every 4] [--out FILE.csv] [--fleets only]

DATA is the folder that docs/validation.md describes. `--out` keeps a row per record.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

import calibro_jax as cj
from benchmarks import real_fleets
from benchmarks.common import hardware, in_processes, markdown
from benchmarks.real_simulators import SETS, Case

STARTS = 4  # of least squares: the best runs


def least_squares(case: Case, starts: np.ndarray) -> np.ndarray:
    """The series (N,) of least squared error within the priors' ranges, by SciPy."""
    low, high = np.transpose(list(case.priors.values()))
    fitted = ~case.held_out & np.isfinite(case.observed)

    def misses(units):
        return (case.simulate(low + np.atleast_2d(units) * (high - low)) - case.observed)[:, fitted]

    def jacobian(unit):
        here, *moved = misses(unit + 1e-7 * np.eye(len(unit) + 1, len(unit), -1))
        return (np.array(moved) - here).T / 1e-7

    ends = [
        optimize.least_squares(lambda unit: misses(unit)[0], start, jacobian, (0, 1), ftol=1e-5)
        for start in (starts - low) / (high - low)
    ]
    return case.simulate(low + min(ends, key=lambda end: end.cost).x[None] * (high - low))[0]


def part_of(case: Case, design: pd.DataFrame, outputs: np.ndarray, steps: np.ndarray):
    """The runs and the measurements at some of the steps."""
    measured = cj.Measurements(
        case.observed[steps],
        {name: column[steps] for name, column in case.boundary.items()},
        time=None if case.time is None else case.time[steps],
        **case.settings,
    )
    return cj.Ensemble(design, outputs[:, steps], case.priors), measured


def _errors(predicted: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    """NMBE, which is positive where the prediction is too low, and RMSE."""
    miss = observed - np.asarray(predicted)
    return np.nanmean(miss) / abs(np.nanmean(observed)), np.sqrt(np.nanmean(miss**2))


def score(case: Case) -> dict:
    """Our errors are those of the simulator itself, averaged over posterior draws, at every reading."""
    design = cj.design(case.priors, case.runs)
    outputs, fitted, held = case.simulate(design.to_numpy()), ~case.held_out, case.held_out
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.CalibrationWarning)
        fit = cj.calibrate(*part_of(case, design, outputs, fitted), discrepancy="skip")
        seconds = time.perf_counter() - began
        band = fit.predict(*part_of(case, design, outputs, held)).table if held.any() else None
    nearest = np.argsort(np.nansum((outputs - case.observed)[:, fitted] ** 2, axis=1))[:STARTS]
    ours = case.simulate(fit.sample(256).to_numpy()).mean(0)
    theirs = least_squares(case, design.to_numpy()[nearest])
    row = {"record": case.name, "seconds": seconds, "readings": int(fitted.sum())}
    row |= {"set aside": len(fit.suspect), "warnings": " ".join(w.code for w in fit.warnings)}
    for prefix, series in (("", ours), ("ls ", theirs)):
        row[f"{prefix}nmbe"], row[f"{prefix}rmse"] = _errors(series[fitted], case.observed[fitted])
        if held.any():
            row[f"{prefix}held"] = _errors(series[held], case.observed[held])[1]
    row["best nmbe"] = fit.guideline14["nmbe"].iloc[0]
    if held.any():
        observed = case.observed[held]
        row["coverage"] = np.mean((observed >= band["low"]) & (observed <= band["high"]))
        row["ls coverage"] = np.mean(np.abs(observed - theirs[held]) <= 1.96 * row["ls rmse"])
    return row


@functools.cache
def cases(folder: Path, name: str) -> list[Case]:
    return list(SETS[name](folder / name))


def _job(job: tuple[Path, str, int]) -> dict:
    return score(cases(*job[:2])[job[2]])


def summarise(rows: pd.DataFrame) -> list[dict]:
    """A line per kind of record, of medians with the worst in brackets."""

    def ratio(each, column):
        found = (each[column] / each[f"ls {column}"]).dropna()
        return f"{found.median():.2f} ({found.max():.2f})" if len(found) else ""

    def share(column):
        return f"{column.mean():.0%}" if column.notna().any() else ""

    rows = rows.reindex(columns=rows.columns.union(["held", "ls held", "coverage", "ls coverage"]))
    return [
        {
            "Records": f"{kind} ({len(each)})",
            "NMBE": f"{each['nmbe'].median():+.1%}",
            "Least squares'": f"{each['ls nmbe'].median():+.1%}",
            "Most points worse": f"{100 * (each['nmbe'].abs() - each['ls nmbe'].abs()).max():.1f}",
            "RMSE ratio": ratio(each, "rmse"),
            "Held-out ratio": ratio(each, "held"),
            "In the band": share(each["coverage"]),
            "In least squares'": share(each["ls coverage"]),
            "Suspect": f"{each['set aside'].sum() / each['readings'].sum():.1%}",
            "Seconds": f"{each['seconds'].median():.1f}",
        }
        for kind, each in rows.groupby(rows["record"].str.split("/").str[0], sort=False)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--every", type=int, default=1, help="take one record in so many")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--fleets", choices=["too", "only", "no"], default="too")
    options = parser.parse_args()
    if options.fleets != "only":
        single_records(options)
    if options.fleets != "no" and (lines := list(real_fleets.lines(options.folder, options.sets))):
        print(f"\n{hardware()}\n\n{markdown(lines)}")


def single_records(options: argparse.Namespace) -> None:
    jobs = []
    for name in options.sets:
        if not (options.folder / name).is_dir():
            print(f"Skipped: {options.folder} holds no {name}.")
            continue
        count = len(cases(options.folder, name))
        jobs += [(options.folder, name, index) for index in range(0, count, options.every)]
    if not jobs:
        return
    began, rows = time.perf_counter(), pd.DataFrame(in_processes(_job, jobs))
    if options.out:
        rows.to_csv(options.out, index=False)
    print(f"{hardware()}, {time.perf_counter() - began:.0f} s\n\n{markdown(summarise(rows))}")


if __name__ == "__main__":
    main()
