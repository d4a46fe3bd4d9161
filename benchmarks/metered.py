"""Metered savings and events, on buildings whose true savings are known.

python -m benchmarks.metered DATA

Each of four buildings has a baseline year, and a later one with no retrofit, with one, and with an event besides.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import calibro_jax as cj
from benchmarks.common import hardware, in_processes, markdown
from benchmarks.real_records import cases, part_of

EVENTS = {
    "LO_1": ("2017-06-27", "2017-07-31"),
    "LO_2": ("2017-05-16", "2017-08-11"),
    "PS_1": ("2017-03-16", "2017-04-08"),
    "PS_2": ("2017-07-01", "2017-08-11"),
}
YEARS = {"kWh_no_retrofit": "no retrofit", "kWh_no_event": "retrofit", "kWh": "and an event"}


def building(folder: Path, index: int):
    """Its name, its baseline's fit, and for each later year the runs and the measurements."""
    case = cases(folder, "meters")[index]
    name, design = case.name.split("/")[1], cj.design(case.priors, case.runs)
    outputs = case.simulate(design.to_numpy())
    fit = cj.calibrate(*part_of(case, design, outputs, ~case.held_out), discrepancy="skip")
    table = pd.read_csv(folder / "meters" / f"{name}_after.csv", index_col="date", parse_dates=True)
    runs = part_of(case, design, outputs, case.held_out)[0]
    return (
        name,
        fit,
        runs,
        {key: cj.Measurements(table[key], table[["Te", "vacation"]], unit="kWh") for key in YEARS},
    )


def _days_off(table: pd.DataFrame, name: str) -> str:
    """For each that was found: by how many days it misses the true event's start and end."""
    ends = table[["start", "end"]].fillna(pd.Timestamp("2018-01-01"))
    return "; ".join(
        " and ".join(
            f"{(found - pd.Timestamp(true)).days:+d}" for found, true in zip(row, EVENTS[name])
        )
        for row in ends.itertuples(index=False)
    )


def lines(name: str, fit: cj.Fit, runs: cj.Ensemble, years: dict) -> list[dict]:
    found = []
    for key, later in years.items():
        saved = cj.metered_savings(fit, runs, later)
        row = 100 * saved.select_dtypes("number").iloc[0] / saved["baseline"].iloc[0]
        without = years["kWh_no_event" if key == "kWh" else key].observed
        true = 100 * (
            1 - np.nansum(without) / np.nansum(years["kWh_no_retrofit"].observed + 0 * without)
        )
        own = "adjusted" if key == "kWh" else "mean"
        low, high = (f"adjusted_{end}" if key == "kWh" else end for end in ("low", "high"))
        found.append(
            {
                "Building": name,
                "Year": YEARS[key],
                "True": f"{true:.1f}",
                "Ours": f"{row[own]:.1f} ({row[low]:.1f} to {row[high]:.1f})",
                "Regression": "{:.1f} ± {:.1f}".format(
                    row["regression"], np.ptp(row[["regression", "regression_high"]])
                ),
                "Events, days off": _days_off(saved.events, name),
                "By changes()": _days_off(
                    cj.calibrate(runs, later, discrepancy="skip").changes(), name
                ),
            }
        )
    return found


def _job(job: tuple[Path, int]) -> list[dict]:
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    return lines(*building(*job))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    jobs = [(parser.parse_args().folder, index) for index in range(len(EVENTS))]
    print(f"{hardware()}\n\n{markdown(sum(in_processes(_job, jobs), []))}")


if __name__ == "__main__":
    main()
