"""How many readings of the real records the screening sets aside. Nothing is fitted.

python -m benchmarks.false_alarms DATA [--list]

Each record is screened beside the runs of its simulator, and each logged condition by itself.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import calibro_jax as cj
from benchmarks.common import markdown
from benchmarks.real_simulators import SETS
from calibro_jax._screening.conditions import judge_conditions
from calibro_jax._screening.preparation import prepare_record


def conditions(folder: Path) -> Iterator[pd.DataFrame]:
    """Every table of logged conditions in one set."""
    if folder.name == "annex58_rolbs":
        log = pd.read_csv(folder / "measurements.csv", index_col="t", parse_dates=True)
        log = log[["Te.down", "Te.middle", "Gv", "WV", "Qi"]]
        yield from (log, log.resample("10min").mean(), log.resample("1h").mean())
    elif folder.name == "calibro_wall":
        yield pd.read_csv(folder / "bc.csv")
    elif folder.name == "rivers":
        table = pd.read_csv(folder / "rivers.csv", index_col="date", parse_dates=True)
        yield from (own[["rain", "pet"]] for _, own in table.groupby("gauge"))
    elif folder.name == "homes":
        yield pd.read_csv(folder / "typical_year.csv", index_col="day_of_year")
    patterns = {"wells": ("*_weather.csv", ["rr", "et", "tg"]), "meters": ("*_before.csv", ["Te"])}
    for path in sorted(folder.glob(patterns[folder.name][0])) if folder.name in patterns else ():
        yield pd.read_csv(path, index_col="date", parse_dates=True)[patterns[folder.name][1]]


def count(folder: Path, listed: bool = False) -> dict:
    readings, lost, worst = 0, 0, 0.0
    for case in SETS[folder.name](folder):
        if case.name.startswith("last year"):
            continue
        design = cj.design(case.priors, 40)
        runs = cj.Ensemble(design, case.simulate(design.to_numpy()), case.priors)
        given = cj.Measurements(case.observed, case.boundary, time=case.time, **case.settings)
        found = prepare_record(case.name, runs, None, given)
        had, left = given._usable.sum(), found.measured._usable.sum()
        readings, lost, worst = readings + had, lost + had - left, max(worst, 1 - left / had)
        for each in found.record.suspects if listed else ():
            print(
                case.name,
                each.column,
                each.reason,
                len(each.rows),
                list(map(str, each.time[:6])),
                each.values[:6],
            )
    values = doubted = 0
    for table in conditions(folder):
        for name, reasons in judge_conditions(cj.Measurements(table.iloc[:, 0], table)).items():
            values, doubted = values + table[name].count(), doubted + (reasons != "").sum()
            if listed and (reasons != "").any():
                print(
                    folder.name,
                    name,
                    len(table),
                    pd.Series(reasons).value_counts().drop("").to_dict(),
                )
    return {
        "Set": folder.name,
        "Readings": readings,
        "Set aside": lost / readings,
        "Most of one record": worst,
        "Conditions doubted": doubted / max(values, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--list", action="store_true", help="show what was set aside")
    options = parser.parse_args()
    rows = [
        count(options.folder / name, options.list)
        for name in SETS
        if (options.folder / name).is_dir()
    ]
    print(
        markdown(
            [{k: f"{v:.2%}" if isinstance(v, float) else v for k, v in row.items()} for row in rows]
        )
    )


if __name__ == "__main__":
    main()
