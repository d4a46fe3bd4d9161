"""The trust study: coverage, causes and comparisons where the truth is known.

python -m benchmarks.trust [--seeds 50] [--method robust] [--simulator box] [--noise given]

Each finished seed is kept under a hash of the code that made it, so an interrupted study goes on,
and one of edited code starts afresh.
"""

import argparse
import itertools
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import ndimage, optimize, signal

import calibro_jax as cj
from benchmarks import catchment
from benchmarks.common import float64, hardware, in_processes, markdown
from calibro_jax import testbox
from calibro_jax._atomic import write_atomically
from calibro_jax._simulators import thermal
from calibro_jax._simulators.designs import design
from calibro_jax._simulators.digests import digest_of
from calibro_jax._version import source_digest, versions

STEPS, RUNS = 384, 100
NOISE = ["given", "estimated"]


@dataclass
class World:
    """A true model, a needless parameter, and faults as (fixed values, the condition to blame)."""

    weather: Callable
    respond: Callable
    priors: dict
    needless: dict
    faults: dict
    angles: tuple = ()


WORLDS = {
    "box": World(
        lambda steps, seed: testbox.weather(steps, seed=seed),
        jax.jit(jax.vmap(lambda p, w: thermal.respond(p, w, 900.0)["indoor"], (0, None))),
        testbox.PRIORS["M3"] | {"heater_lag": (15.0, 60.0)},
        {"window_t": (0.5, 0.72)},
        {
            "no infiltration": ({"crack_area": 0.0}, "Ws"),
            "no heater lag": ({"heater_lag": 0.0}, "RHP"),
            "wrong solar gain": ({"window_t": 0.35}, "Gv"),
        },
        ("Wd",),
    ),
    "catchment": World(
        catchment.climate,
        jax.jit(jax.vmap(catchment.flow, (0, None))),
        catchment.PRIORS,
        {"evaporation": (0.8, 1.2)},
        {
            "no melt": ({"melt": 0.0}, "Temp"),
            "no routing": ({"routing": 1e-3}, "Rain"),
            "wrong release share": ({"release_share": 0.4}, "Release"),
        },
    ),
}


def drift(kind: int, generator: np.random.Generator) -> np.ndarray:
    """A slow error of unit RMS: rough, smooth, or a sensor that creeps away from zero."""
    shocks = generator.standard_normal(3 * STEPS)
    values = [
        signal.lfilter([1], [1, -np.exp(-1 / 64)], shocks)[-STEPS:],
        ndimage.gaussian_filter1d(shocks, 30)[STEPS:-STEPS],
        np.sign(shocks[0]) * np.linspace(0, 1, STEPS) ** generator.uniform(0.5, 2),
    ][kind % 3]
    return values / np.sqrt(np.mean(values**2))


def run_seed(name: str, method: str, seed: int, noise: str = "given") -> list[dict]:
    """One row per case. The true noise level is ``"given"`` to the fits, or ``"estimated"``."""
    world, generator = WORLDS[name], np.random.default_rng([seed, 2026])
    weather = world.weather(STEPS, seed)
    forcing = {key: column.to_numpy() for key, column in weather.items()}
    truth = {key: generator.uniform(*bounds) for key, bounds in world.priors.items()}

    def simulate(names, rows, fixed):
        columns = dict(zip(names, np.transpose(rows)))
        with float64():
            constants = {key: np.full(len(rows), value) for key, value in fixed.items()}
            return np.asarray(world.respond(columns | constants, forcing))

    clean = simulate(truth, [list(truth.values())], {})[0]
    noise_sd = 0.1 * clean.std()
    noisy = clean + noise_sd * generator.standard_normal(STEPS)
    drifting = noisy + 3 * noise_sd * drift(seed, generator)
    unrelated = ndimage.gaussian_filter1d(generator.standard_normal(STEPS), 10)
    boundary = weather.assign(unrelated=unrelated)

    stated = noise_sd if noise == "given" else None

    def calibrate(priors, fixed, observed):
        table = design(priors, RUNS, seed=seed)
        runs = cj.Ensemble(table, simulate(priors, table.to_numpy(), fixed), priors)
        measured = cj.Measurements(observed, boundary, stated, angles=world.angles)
        # R̃² plays no part in the robust preset's verdicts, and 100 draws fix an evidence to 0.1 nat.
        solver = "skip" if method == "robust" else "auto"
        return cj.calibrate(runs, measured, method=method, seed=seed, discrepancy=solver, ess=100)

    def least_squares(priors, fixed, observed, start):
        low, high = np.transpose(list(priors.values()))

        def residual(unit):
            return simulate(priors, [low + unit * (high - low)], fixed)[0] - observed

        starts = (np.clip((start - low) / (high - low), 0.01, 0.99), np.full(len(low), 0.5))
        cost = min(
            optimize.least_squares(residual, s, bounds=(0, 1), ftol=1e-5).cost for s in starts
        )
        return np.sqrt(2 * cost / STEPS)

    cases = {"true model": ({}, None, noisy), "drift": ({}, None, drifting)}
    cases |= {case: (fixed, cause, noisy) for case, (fixed, cause) in world.faults.items()}
    rows, fits = [], {}
    for case, (fixed, cause, observed) in cases.items():
        priors = {key: bounds for key, bounds in world.priors.items() if key not in fixed}
        fit = fits[case] = calibrate(priors, fixed, observed)
        summary, causes = fit.summary(), fit.attribution
        true = pd.Series(truth)[summary.index]
        named = causes.query("confirmed" if method == "robust" else "significant")[
            "boundary"
        ].tolist()
        row = {
            "case": case,
            "covered": float(true.between(summary["hdi_low"], summary["hdi_high"]).mean()),
            "width": float(
                np.mean(
                    (summary["hdi_high"] - summary["hdi_low"])
                    / np.ptp(list(priors.values()), axis=1)
                )
            ),
            "rmse_ratio": fit.rmse
            / least_squares(priors, fixed, observed, summary["mean"].to_numpy()),
            "unrelated": "unrelated" in named,
            "anything": bool(named),
            "named": named,
            "warnings": sorted({w.code for w in fit.warnings}),
        }
        if cause is None:
            rival = calibrate(world.priors | world.needless, {}, observed)
            factor = rival.log10_evidence.estimate - fit.log10_evidence.estimate
            row |= {"needless_wins": factor > 2, "factor": factor}
        else:
            factor = fits["true model"].log10_evidence.estimate - fit.log10_evidence.estimate
            row |= {"first": named[:1] == [cause], "true_wins": factor > 0, "factor": factor}
        rows.append(row)
    return rows


def code_version() -> str:
    """A hash of the package, of this study and of the libraries under them."""
    study = [Path(file).read_bytes() for file in (__file__, catchment.__file__)]
    return digest_of(source_digest(), versions(), study)[:12]


def _kept(job: tuple) -> list[dict]:
    folder, method, noise, seed, name = job
    path = folder / f"{name}-{method}-{noise}-{seed}.json"
    if not path.exists():
        warnings.simplefilter("ignore", cj.CalibrationWarning)
        write_atomically(path, json.dumps(run_seed(name, method, seed, noise)))
    labels = {"simulator": name, "method": method, "noise": noise}
    return [row | labels for row in json.loads(path.read_text())]


def tabulate(rows: list[dict]) -> str:
    """The study's table."""
    shares = {
        "covered": "coverage",
        "width": "width",
        "first": "cause first",
        "unrelated": "unrelated named",
        "anything": "anything named",
        "true_wins": "true variant wins",
        "needless_wins": "needless decisive",
    }
    lines = []
    for keys, group in pd.DataFrame(rows).groupby(
        ["method", "noise", "simulator", "case"], sort=False
    ):
        means = group[list(shares)].astype(float).mean()
        line = dict(zip(["preset", "noise", "simulator", "case"], keys))
        line |= {
            title: "" if np.isnan(means[k]) else f"{means[k]:.0%}" for k, title in shares.items()
        }
        lines.append(line | {"RMSE ratio": f"{group['rmse_ratio'].median():.2f}"})
    return markdown(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", nargs="+", default=["robust", "paper"])
    parser.add_argument("--simulator", nargs="+", default=list(WORLDS))
    parser.add_argument("--noise", nargs="+", choices=NOISE, default=NOISE)
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output/trust"))
    options = parser.parse_args()
    folder = options.out / code_version()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = itertools.product([folder], options.method, options.noise, seeds, options.simulator)
    rows = [row for found in in_processes(_kept, jobs) for row in found]
    print(f"{hardware()}\n\n{tabulate(rows)}\n")
    good = pd.DataFrame(rows).query("case == 'true model' and method == 'robust'")
    for noise, fits in good.groupby("noise", sort=False):
        counts = fits["warnings"].explode().value_counts().to_dict()
        print(f"Warnings in {len(fits)} fits of the true model, noise {noise}: {counts}")


if __name__ == "__main__":
    main()
