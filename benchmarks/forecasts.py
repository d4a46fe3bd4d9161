"""Forecasts of real records that were held out: plain and corrected, beside least squares.

python -m benchmarks.forecasts DATA [--sets wells rivers] [--aimed] [--every 4] [--out FILE.csv]

The weather is given as boundary conditions, so that a cause can be confirmed and corrected for.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import calibro_jax as cj
from benchmarks.common import hardware, in_processes, markdown
from benchmarks.real_records import STARTS, cases, least_squares, part_of
from benchmarks.real_simulators import Case

MOST_RUNS = 200


def with_weather(folder: Path, case: Case) -> Case:
    kind, name = case.name.split("/")
    if kind == "wells":
        table = pd.read_csv(
            folder / kind / f"{name}_weather.csv", index_col="date", parse_dates=True
        )
        table = table[["rr", "et", "tg"]].interpolate().rolling(case.time[1] - case.time[0]).mean()
    elif kind == "rivers":
        table = pd.read_csv(folder / kind / "rivers.csv", index_col="date", parse_dates=True)
        table = (
            table[table["gauge"].astype(str) == name][["rain", "pet"]].rolling(7).mean().shift(-6)
        )
    else:
        return case
    return replace(
        case, boundary={key: each.to_numpy() for key, each in table.loc[case.time].items()}
    )


def searched(case: Case, measured: cj.Measurements) -> cj.Fit:
    """As `max_runs` would fit it. These simulators take a whole batch in one call."""
    with tempfile.TemporaryDirectory() as folder:
        campaign = cj.Campaign(
            case.priors, measured, max_runs=MOST_RUNS, folder=folder, discrepancy="skip"
        )
        while len(asked := campaign.ask()):
            campaign.tell(asked, case.simulate(asked.to_numpy())[:, ~case.held_out])
        return campaign.fit()


def fit_of(case: Case, aimed: bool = False):
    """The fit, the held-out runs and measurements, and least squares' forecast."""
    design = cj.design(case.priors, case.runs)
    outputs, fitted = case.simulate(design.to_numpy()), ~case.held_out
    runs, measured = part_of(case, design, outputs, fitted)
    fit = searched(case, measured) if aimed else cj.calibrate(runs, measured, discrepancy="skip")
    nearest = np.argsort(np.nansum((outputs - case.observed)[:, fitted] ** 2, axis=1))[:STARTS]
    theirs = least_squares(case, design.to_numpy()[nearest])[case.held_out]
    drawn = fit.sample(40)  # as `predict` runs a black box
    runs = cj.Ensemble(drawn, case.simulate(drawn.to_numpy())[:, case.held_out])
    return fit, runs, part_of(case, design, outputs, case.held_out)[1], theirs


def scores(fit: cj.Fit, runs: cj.Ensemble, later: cj.Measurements, theirs: np.ndarray) -> dict:
    def efficiency(forecast):
        return 1 - np.nanmean((later.observed - forecast) ** 2) / np.nanvar(later.observed)

    row = {"least squares": efficiency(theirs), "is corrected": fit.corrected is not None}
    for label, source in (("plain", fit), ("corrected", fit.corrected or fit)):
        found = source.predict(runs, later)
        table, total = found.table, found.total()
        row |= {
            label: efficiency(table["mean"].to_numpy()),
            f"{label} band": found.scores["coverage"],
            f"{label} width": np.mean(table["high"] - table["low"]),
            f"{label} total": float(total["low"] <= total["observed"] <= total["high"])
            if np.isfinite(total["observed"])
            else np.nan,
        }
    return row | {"changes": len(fit.changes())}


def _job(job: tuple[Path, str, int, bool]) -> dict:
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    case = with_weather(job[0], cases(*job[:2])[job[2]])
    return {"record": case.name} | scores(*fit_of(case, job[3]))


def summarise(rows: pd.DataFrame) -> list[dict]:
    kinds = rows["record"].where(
        rows["record"].str.startswith("wells"), rows["record"].str.split("/").str[0]
    )

    def gain(values):
        worst = f" ({np.sum(values < -0.02)} under −0.02, down to {values.min():+.2f})"
        return f"{values.median():+.3f}" + worst * (len(values) > 1)

    def held(values):
        ends = f" ({values.min():.0%} to {values.max():.0%})"
        return f"{values.mean():.0%}" + ends * (len(values) > 1)

    return [
        {
            "Records": kind + f" ({len(each)})" * (len(each) > 1),
            "Least squares": f"{each['least squares'].median():.2f}",
            "Plain, over that": gain(each["plain"] - each["least squares"]),
            "Corrected, over plain": gain(each["corrected"] - each["plain"]),
            "In the plain band": held(each["plain band"]),
            "In the corrected band": held(each["corrected band"]),
            "Totals held, plain and corrected": (
                f"{each['plain total'].sum():.0f} and {each['corrected total'].sum():.0f}"
                f" of {each['plain total'].count()}"
            ),
            "With a change": int(np.sum(each["changes"] > 0)),
        }
        for kind, each in rows.groupby(kinds, sort=False)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=["wells", "rivers"])
    parser.add_argument("--every", type=int, default=1, help="take one record in so many")
    parser.add_argument("--aimed", action="store_true", help="search with max_runs")
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    jobs = [
        (options.folder, name, index, options.aimed)
        for name in options.sets
        for index, case in list(enumerate(cases(options.folder, name)))[:: options.every]
        if case.held_out.any()
    ]
    rows = pd.DataFrame(in_processes(_job, jobs))
    if options.out:
        rows.to_csv(options.out, index=False)
    print(f"{hardware()}\n\n{markdown(summarise(rows))}")


if __name__ == "__main__":
    main()
