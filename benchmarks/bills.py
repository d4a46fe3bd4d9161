"""Twelve bills, ten parameters and a model that errs by 5%: do the intervals hold the truth?

python -m benchmarks.bills [--seeds 50] [--first-seed 0] [--errors fresh] [--sizes 0.1] [--widths 3]
"""

import argparse
import itertools
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import calibro_jax as cj
from benchmarks.common import hardware, in_processes, markdown
from calibro_jax._atomic import write_atomically
from calibro_jax._results.savings import interval
from calibro_jax._simulators.digests import digest_of
from calibro_jax._version import source_digest

PRIORS = {
    "fabric": (120.0, 280.0),  # W/K
    "windows": (40.0, 110.0),  # W/K
    "leaks": (8.0, 30.0),  # W/K for each m/s of wind
    "set_point": (18.5, 22.5),  # °C
    "aperture": (3.0, 9.0),  # m²
    "efficiency": (0.7, 0.92),
    "hot_water": (5.0, 16.0),  # kWh a day
    "appliances": (250.0, 650.0),  # W
    "lighting": (80.0, 320.0),  # W while it is dark
    "cooling_cop": (2.2, 4.2),
}
DAYS = pd.date_range("2023-06-01", "2024-07-31", name="time")
RUNS, DRAWS = 120, 50
ERRORS = ("fresh", "lasting", "seasonal", "level")


def weather(seed: int) -> pd.DataFrame:
    """Daily means of the temperature (°C), the wind (m/s) and the sun (W/m²)."""
    generator, summer = (
        np.random.default_rng([seed, 5]),
        -np.cos(2 * np.pi * (DAYS.day_of_year - 15) / 365),
    )
    spells = signal.lfilter([0.6], [1, -0.8], generator.standard_normal((3, len(DAYS))))
    columns = {
        "Te": 12 + 11 * summer + 3.5 * spells[0],
        "Ws": 3.5 * np.exp(0.35 * spells[1] - 0.15 * summer),
        "Sun": (110 + 70 * summer) * np.exp(0.3 * spells[2]),
    }
    return pd.DataFrame({name: np.asarray(each) for name, each in columns.items()}, DAYS)


def house(p: dict, outside: pd.DataFrame, kept: float = 1.0) -> dict[str, pd.Series]:
    """Gas and electricity in kWh a day. A retrofit leaves the share ``kept`` of the heat loss."""
    loss = kept * (p["fabric"] + p["windows"] + p["leaks"] * outside["Ws"])
    power = p["appliances"] + p["lighting"] * np.clip(0.55 - outside["Sun"] / 500, 0.1, 1)
    gains = power + p["aperture"] * outside["Sun"]
    heating = 300 * np.logaddexp(0, (loss * (p["set_point"] - outside["Te"]) - gains) / 300)
    cooling = 300 * np.logaddexp(0, (loss * (outside["Te"] - 25) + gains) / 300)
    return {
        "gas": (0.024 * heating + p["hot_water"]) / p["efficiency"],
        "electricity": 0.024 * (power + cooling / p["cooling_cop"]),
    }


def model_error(kind: str, generator: np.random.Generator) -> np.ndarray:
    """Twelve values of unit variance: independent, correlated, a yearly wave, or half of it a constant."""
    shocks, turns = generator.standard_normal(52), np.arange(12) / 12
    return {
        "fresh": shocks[:12],
        "lasting": signal.lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], shocks)[-12:],
        "seasonal": np.sqrt(2) * np.cos(2 * np.pi * (turns + generator.random())),
        "level": (shocks[:12] + shocks[12]) / np.sqrt(2),
    }[kind]


def run_seed(kind: str, seed: int, width: float, size: float) -> dict:
    """The ratio of each prior's ends is raised to the power ``width``. ``size`` is the error's sd."""
    generator, outside = np.random.default_rng([seed, 14]), weather(seed)
    priors = {
        name: (low, high)
        if name == "set_point"
        else tuple(np.sqrt(low * high) * (high / low) ** (width * np.array([-0.5, 0.5])))
        for name, (low, high) in PRIORS.items()
    }
    truth = {name: generator.uniform(*bounds) for name, bounds in priors.items()}
    read_on = generator.integers(20) + np.append(0, np.cumsum(generator.integers(27, 35, 12)))
    periods, bills = pd.IntervalIndex.from_breaks(DAYS[read_on]), {}
    for name, daily in house(truth, outside).items():
        used = np.diff(np.append(0, daily.cumsum())[read_on]) * (
            1 + size * model_error(kind, generator)
        )
        bills[name] = cj.Measurements(used, outside, time=periods, aggregate="sum", unit="kWh")
    design = cj.design(priors, RUNS, seed=seed)
    runs = [house(row, outside) for row in design.to_dict("records")]
    ensemble = cj.Ensemble(design, {name: [run[name] for run in runs] for name in bills}, priors)
    fit = cj.calibrate(ensemble, bills, seed=seed, discrepancy="skip", ess=100)

    def saving(p: dict) -> float:
        return (house(p, outside)["gas"] - house(p, outside, 0.7)["gas"]).sum()

    def saved(draws: pd.DataFrame) -> tuple[float, float]:
        return interval(np.array([saving(row) for row in draws.to_dict("records")]))

    def covered(summary: pd.DataFrame) -> pd.Series:
        return pd.Series(truth).between(summary["hdi_low"], summary["hdi_high"])

    (low, high), summary = saved(fit.sample(DRAWS)), fit.summary()
    informed = summary["sd"] < 0.6 * design.std()
    return {
        "parameters": float(covered(summary).mean()),
        "informed": int(informed.sum()),
        "informed_covered": int(covered(summary)[informed].sum()),
        "corrected": float(covered((fit.corrected or fit).summary()).mean()),
        "saving": bool(low <= saving(truth) <= high),
        "width": (high - low) / np.ptp(saved(design)),
        "blamed": bool(fit.attribution["confirmed"].any()),
        "warnings": sorted({notice.code for notice in fit.warnings}),
    }


def _kept(folder: Path, job: tuple[float, float, str, int]) -> dict:
    width, size, kind, seed = job
    path = folder / f"{kind}-{width}-{size}-{seed}.json"
    if not path.exists():
        warnings.simplefilter("ignore", cj.CalibrationWarning)
        write_atomically(path, json.dumps(run_seed(kind, seed, width, size)))
    return json.loads(path.read_text()) | {"error": kind, "priors": width, "size": size}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--errors", nargs="+", choices=ERRORS, default=ERRORS)
    parser.add_argument("--widths", nargs="+", type=float, default=[1.0])
    parser.add_argument("--sizes", nargs="+", type=float, default=[0.05])
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output/bills"))
    options = parser.parse_args()
    folder = options.out / digest_of(source_digest(), Path(__file__).read_bytes())[:12]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = itertools.product(options.widths, options.sizes, options.errors, seeds)
    rows = pd.DataFrame(in_processes(partial(_kept, folder), jobs))
    lines = [
        {
            "priors": f"{width:g}",
            "model error": f"{size:.0%}, {kind}",
            "parameters held": f"{each['parameters'].mean():.0%}",
            "informed ones": f"{each['informed_covered'].sum() / each['informed'].sum():.0%}",
            "corrected": f"{each['corrected'].mean():.0%}",
            "saving held": f"{each['saving'].mean():.0%}",
            "its width": f"{each['width'].mean():.2f}",
            "a cause named": f"{each['blamed'].mean():.0%}",
        }
        for (width, size, kind), each in rows.groupby(["priors", "size", "error"], sort=False)
    ]
    counts = rows["warnings"].explode().value_counts().to_dict()
    print(f"{hardware()}\n\n{markdown(lines)}\n\nWarnings in {len(rows)} fits: {counts}")


if __name__ == "__main__":
    main()
