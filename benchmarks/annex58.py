"""Calibrate M1 to M7 on the Annex 58 measurements, and predict the held-out wall heat flux.

python -m benchmarks.annex58 PATH/annex58_rolbs [--method paper]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

import calibro_jax as cj
from benchmarks.common import float64, hardware, markdown
from calibro_jax import testbox

FACES = ["Oi.left", "Oi.back", "Oi.right", "Oi.celling", "Oi.floor"]
PAPER_RMSE = dict(zip(testbox.PRIORS, [1.81, 1.41, 1.35, 1.32, 1.23, 0.67]))
PAPER_EVIDENCE = dict(zip(testbox.PRIORS, [-539.3, 77.6, 121.9, 34.9, 166.5, 186.8]))


def read(folder: Path) -> tuple[cj.Measurements, cj.Measurements, pd.DataFrame]:
    """The indoor temperature, the mean flux into five walls and the weather, every 15 minutes."""
    raw = pd.read_csv(folder / "measurements.csv", index_col="t", parse_dates=True)
    outdoors = raw[["Te.down", "Te.middle"]].mean(axis=1)
    boundary = {"Te": outdoors, "Gv": raw["Gv"], "Ws": raw["WV"], "Wd": raw["WD"], "RHP": raw["Qi"]}
    inside = raw[["Ti.down", "Ti.up"]].mean(axis=1)
    indoor = cj.Measurements(inside, boundary, angles=["Wd"], name="indoor", unit="°C")
    flux = cj.Measurements(raw[FACES].mean(axis=1), name="flux", unit="W/m²")
    indoor, flux = indoor.resample("15min"), flux.resample("15min")
    return indoor, flux, pd.DataFrame(indoor.boundary, indoor.time)


def least_squares_rmse(simulate, priors, observed) -> float:
    """The best RMSE that the simulator itself reaches inside the priors."""
    low, high = np.transpose(list(priors.values()))
    with float64():
        cost = min(
            optimize.least_squares(
                lambda unit: np.asarray(simulate(low + unit * (high - low))) - observed,
                np.full(len(low), start),
                bounds=(0, 1),
            ).cost
            for start in (0.25, 0.75)
        )
    return float(np.sqrt(2 * cost / len(observed)))


def corrected_rows(indoor: cj.Measurements, weather: pd.DataFrame) -> list[dict]:
    """Fitted to three days, and tested on the fourth."""
    series = pd.Series(indoor.observed, indoor.time)
    first, last = (
        cj.Measurements(series[days], weather[days], indoor.noise_sd, angles=["Wd"], name="indoor")
        for days in (slice(0, 288), slice(288, None))
    )
    rows = []
    for name in ("M6", "M7"):
        runs = testbox.ensemble(name, weather)
        fit = cj.calibrate(runs, first, discrepancy="skip")
        for label, each in (("best-fitting", fit), ("corrected", fit.corrected)):
            scores, loss = (
                each.predict(runs, last).scores,
                each.derive(testbox.heat_loss_coefficient),
            )
            rows.append(
                {
                    "variant": f"{name}, {label}",
                    "RMSE": f"{scores['rmse']:.3f}",
                    "in band": f"{scores['coverage']:.0%}",
                    "HLC": "{:.2f} to {:.2f}".format(*loss.hdi),
                }
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="robust")
    options = parser.parse_args()
    if not (options.folder / "measurements.csv").exists():
        print(f"Skipped: {options.folder} holds no measurements.csv.")
        return
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    indoor, flux, weather = read(options.folder)
    rows, fits = [], {}
    for name, priors in testbox.PRIORS.items():
        fit = cj.calibrate(testbox.ensemble(name, weather), indoor, method=options.method)
        fits[name] = fit
        loss = fit.derive(testbox.heat_loss_coefficient)
        held_out = fit.predict(testbox.ensemble(name, weather, output="flux"), flux).scores
        best = least_squares_rmse(testbox.simulator(name, weather), priors, indoor.observed)
        causes = fit.attribution.query("confirmed" if options.method == "robust" else "significant")
        evidence = fit.log10_evidence
        rows.append(
            {
                "variant": name,
                "log10 evidence": f"{evidence.estimate:.2f} ± {evidence.se:.2f}",
                "paper's": PAPER_EVIDENCE.get(name, ""),
                "RMSE": f"{fit.rmse:.3f}",
                "least squares": f"{best:.3f}",
                "paper's RMSE": PAPER_RMSE.get(name, ""),
                "HLC": f"{loss.mean:.2f} ± {loss.sd:.2f}",
                "causes": ", ".join(causes["boundary"]),
                "flux RMSE": f"{held_out['rmse']:.2f}",
                "flux NMBE": f"{held_out['nmbe']:+.0%}",
                "flux in band": f"{held_out['coverage']:.0%}",
            }
        )
    print(f"{hardware()}\nnoise sd {indoor.noise_sd:.3f} °C\n\n{markdown(rows)}\n")
    print(cj.compare(fits).round(2), fits["M6"], fits["M7"], sep="\n\n")
    if options.method == "robust":
        print(f"\n{markdown(corrected_rows(indoor, weather))}")
        box, priors = testbox.simulator("M7", weather), testbox.PRIORS["M7"]
        direct = cj.calibrate(box, indoor, priors=priors, discrepancy="skip").log10_evidence
        print(f"\nM7 with no emulator: log10 evidence {direct.estimate:.2f} ± {direct.se:.2f}")


if __name__ == "__main__":
    main()
