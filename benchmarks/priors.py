"""Options against enumeration, and two periods in turn against both at once, on nonlinear simulators.

python -m benchmarks.priors [--seeds 4] [--runs 200]
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import calibro_jax as cj
from benchmarks.common import hardware, in_processes, markdown
from calibro_jax import testbox

HOURS = np.arange(96) / 2
# U-value (W/m²K) and solar gain, in no order that would help an emulator.
GLAZING = {"c": (2.8, 0.7), "a": (5.7, 0.85), "e": (1.1, 0.5), "d": (2.5, 0.65), "b": (3.3, 0.75)}
PRIORS = {
    "glazing": cj.Choice(list(GLAZING)),
    "people": cj.Choice(range(1, 5)),
    "vents": cj.Choice(["shut", "open"]),
    "walls": (40.0, 120.0),  # W/K
    "capacity": (2.0, 8.0),  # MJ/K
}
NOISE = 0.5
QUICKLY = {"discrepancy": "skip"}


def room(table: pd.DataFrame) -> np.ndarray:
    """The temperature (n, 96) of each row."""
    u, gain = np.array([GLAZING[each] for each in table["glazing"]]).T
    loss = table["walls"].to_numpy() + 8 * u + 15 * (table["vents"] == "open").to_numpy()
    decay, series = np.exp(-1800 * loss / 1e6 / table["capacity"].to_numpy()), [20 + 0 * loss]
    for hour in HOURS[:-1]:
        sun, present = max(0, np.sin(np.pi * (hour - 6) / 12)), hour % 24 > 17
        final = 5 + (600 + 3000 * sun * gain + 100 * present * table["people"].to_numpy()) / loss
        series.append(final + decay * (series[-1] - final))
    return np.transpose(series)


def options(seed: int, runs: int) -> dict:
    truth = cj.design(PRIORS, 1, seed=100 + seed)
    observed = room(truth)[0] + np.random.default_rng(seed).normal(0, NOISE, len(HOURS))
    design = cj.design(PRIORS, runs, seed=seed)
    measured = cj.Measurements(observed, noise_sd=NOISE, noise_confidence=1)
    fit = cj.calibrate(cj.Ensemble(design, room(design), PRIORS), measured, seed=seed, **QUICKLY)
    axes = [
        prior.options if isinstance(prior, cj.Choice) else np.linspace(*prior, 161)[1::2]
        for prior in PRIORS.values()
    ]
    grid = pd.DataFrame(itertools.product(*axes), columns=list(PRIORS))
    squares = np.sum((room(grid) - observed) ** 2, axis=1)
    grid["weight"] = special.softmax(-len(HOURS) * np.log1p(squares / len(HOURS) / NOISE**2))
    gaps = (fit.probabilities(n) - grid.groupby(n)["weight"].sum() for n in list(PRIORS)[:3])
    return {"largest gap in a probability": max(each.abs().max() for each in gaps)}


def in_turn(seed: int) -> dict:
    weather = {
        "first": testbox.weather(seed=2 * seed),
        "second": testbox.weather(seed=2 * seed + 1),
    }
    runs = {key: testbox.ensemble("M3", each, seed=seed) for key, each in weather.items()}
    measured = {
        key: testbox.measurements(each, seed=2 * seed + k)
        for k, (key, each) in enumerate(weather.items())
    }
    first = cj.calibrate(runs["first"], measured["first"], **QUICKLY)
    second = cj.calibrate(runs["second"], measured["second"], priors=first.as_prior(), **QUICKLY)
    outputs = {key: each.outputs for key, each in runs.items()}
    both = cj.Ensemble(runs["first"].parameters, outputs, testbox.PRIORS["M3"])
    ours, theirs = second.summary(), cj.calibrate(both, measured, **QUICKLY).summary()
    return {
        "largest shift of a mean, in sd": ((ours["mean"] - theirs["mean"]) / theirs["sd"])
        .abs()
        .max(),
        "largest change of an sd": (ours["sd"] / theirs["sd"] - 1).abs().max(),
    }


def run_seed(runs: int, seed: int) -> dict:
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    return {"seed": str(seed)} | {
        k: f"{v:.3f}" for k, v in (options(seed, runs) | in_turn(seed)).items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    flags = parser.parse_args()
    rows = in_processes(
        partial(run_seed, flags.runs), range(flags.first_seed, flags.first_seed + flags.seeds)
    )
    print(f"{hardware()}\n\n{markdown(rows)}")
