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
from benchmarks import aeration, battery, catchment, truck
from benchmarks.common import float64, hardware, in_processes, markdown
from calibro_jax import testbox
from calibro_jax._atomic import write_atomically
from calibro_jax._simulators import thermal
from calibro_jax._simulators.designs import design
from calibro_jax._simulators.digests import digest_of
from calibro_jax._version import source_digest, versions

STEPS, RUNS = 384, 100
_NEW_WEATHER = 10_000  # added to a seed
NOISE = ["given", "estimated"]


@dataclass
class World:
    """A true model, a needless parameter, and faults as (fixed values, the conditions to blame)."""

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
    "battery": World(
        battery.duty,
        jax.jit(jax.vmap(battery.voltage, (0, None))),
        battery.PRIORS,
        {"self_discharge": (-0.02, 0.02)},
        {
            "no temperature effect": ({"activation": 0.0}, "Temp"),
            "wrong charger gain": ({"charger_gain": 0.8}, "Charger"),
            # Both currents are its causes, so either may come first.
            "no relaxation": ({"relaxation": 1e-3}, "Load Charger"),
        },
    ),
    "aeration": World(
        aeration.operation,
        jax.jit(jax.vmap(aeration.oxygen, (0, None))),
        aeration.PRIORS,
        {"surface_transfer": (-0.1, 0.1)},
        {
            "no warming": ({"warming": 0.0}, "Temp"),
            "no probe lag": ({"probe_lag": 1e-3}, "Air"),
            "wrong liquor strength": ({"liquor_strength": 1.0}, "Liquor"),
        },
    ),
    "truck": World(
        truck.journey,
        jax.jit(jax.vmap(truck.speed, (0, None))),
        truck.PRIORS,
        {"idle_power": (-10.0, 10.0)},
        {
            "no wind": ({"exposure": 0.0}, "Wind"),
            "no engine lag": ({"engine_lag": 1e-3}, "Throttle"),
            "wrong retarder force": ({"retarder": 4.5}, "Retarder"),
        },
    ),
}


def drift(kind: int, generator: np.random.Generator, steps: int = STEPS) -> np.ndarray:
    """A slow error of unit RMS: rough, smooth, or a sensor that creeps away from zero."""
    shocks = generator.standard_normal(3 * steps)
    values = [
        signal.lfilter([1], [1, -np.exp(-1 / 64)], shocks)[-steps:],
        ndimage.gaussian_filter1d(shocks, 30)[steps:-steps],
        np.sign(shocks[0]) * np.linspace(0, 1, steps) ** generator.uniform(0.5, 2),
    ][kind % 3]
    return values / np.sqrt(np.mean(values**2))


class Experiment:
    """One seed's weather, true parameters and noisy record. ``margin`` more steps are simulated at each end."""

    def __init__(
        self, name: str, seed: int, steps: int = STEPS, margin: int = 0, truth: dict | None = None
    ) -> None:
        self.world, self.seed = WORLDS[name], seed
        self.generator = generator = np.random.default_rng([seed, 2026])
        weather = self.world.weather(steps + 2 * margin, seed)
        self.forcing = {key: column.to_numpy() for key, column in weather.items()}
        self.truth = {key: generator.uniform(*bounds) for key, bounds in self.world.priors.items()}
        self.truth = truth or self.truth
        self.window = slice(0, steps + 2 * margin)
        self.whole = self.simulate(self.truth, [list(self.truth.values())], {})[0]
        self.window = slice(margin, margin + steps)
        self.clean = self.whole[self.window]
        self.noise_sd = 0.1 * self.clean.std()
        self.noisy = self.clean + self.noise_sd * generator.standard_normal(steps)
        self.drifting = self.noisy + 3 * self.noise_sd * drift(seed, generator, steps)
        unrelated = ndimage.gaussian_filter1d(generator.standard_normal(steps), 10)
        self.boundary = weather.iloc[self.window].assign(unrelated=unrelated)

    def simulate(self, names, rows, fixed: dict) -> np.ndarray:
        """A series per row of parameters."""
        columns = dict(zip(names, np.transpose(rows)))
        with float64():
            constants = {key: np.full(len(rows), value) for key, value in fixed.items()}
            return np.asarray(self.world.respond(columns | constants, self.forcing))[:, self.window]

    def priors(self, fixed: dict) -> dict:
        """Of the parameters that a variant leaves free."""
        return {key: bounds for key, bounds in self.world.priors.items() if key not in fixed}

    def runs(self, fixed: dict, more: dict | None = None) -> cj.Ensemble:
        """Of the variant with these values fixed, and ``more`` parameters free."""
        priors = self.priors(fixed) | (more or {})
        table = design(priors, RUNS, seed=self.seed)
        return cj.Ensemble(table, self.simulate(priors, table.to_numpy(), fixed), priors)

    def fit(self, runs, observed, noise: str = "estimated", method: str = "robust", **settings):
        """The true noise level is ``"given"`` to the fit, or ``"estimated"``."""
        stated = self.noise_sd if noise == "given" else None
        measured = cj.Measurements(
            observed, self.boundary, stated, angles=self.world.angles, **settings
        )
        # R̃² plays no part in the robust preset's verdicts, and 100 draws fix an evidence to 0.1 nat.
        solver = "skip" if method == "robust" else "auto"
        return cj.calibrate(
            runs, measured, method=method, seed=self.seed, discrepancy=solver, ess=100
        )

    def covered(self, summary: pd.DataFrame) -> float:
        """The share of the true parameters that lie in their intervals."""
        true = pd.Series(self.truth)
        summary = summary[summary.index.isin(true.index)]
        return float(true[summary.index].between(summary["hdi_low"], summary["hdi_high"]).mean())

    def least_squares(self, fixed: dict, observed: np.ndarray, start: np.ndarray) -> float:
        """The smallest RMSE that the variant can reach."""
        priors = self.priors(fixed)
        low, high = np.transpose(list(priors.values()))

        def residual(unit):
            return self.simulate(priors, [low + unit * (high - low)], fixed)[0] - observed

        starts = (np.clip((start - low) / (high - low), 0.01, 0.99), np.full(len(low), 0.5))
        cost = min(
            optimize.least_squares(residual, s, bounds=(0, 1), ftol=1e-5).cost for s in starts
        )
        return np.sqrt(2 * cost / len(observed))


def _scores(trial: Experiment, summary: pd.DataFrame) -> dict:
    """Over the parameters, in shares of each prior's range. The interval score is Gneiting and Raftery's."""
    true = pd.Series(trial.truth)[summary.index]
    ranges = np.ptp([trial.world.priors[name] for name in summary.index], axis=1)
    width = summary["hdi_high"] - summary["hdi_low"]
    outside = (true - true.clip(summary["hdi_low"], summary["hdi_high"])).abs()
    return {
        "covered": trial.covered(summary),
        "width": float(np.mean(width / ranges)),
        "score": float(np.mean((width + 2 / 0.05 * outside) / ranges)),
        "error": float(np.mean((summary["mean"] - true).abs() / ranges)),
    }


def _prior_summary(priors: dict) -> pd.DataFrame:
    rows = {name: np.quantile(bounds, [0.5, 0.025, 0.975]) for name, bounds in priors.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "hdi_low", "hdi_high"])


def _on_new_weather(trial: Experiment, later: Experiment, fit: cj.Fit, fixed: dict) -> dict:
    """RMSEs in noise sds, against the measured series and against the true one."""
    noisy = later.clean + (later.noisy - later.clean) * trial.noise_sd / later.noise_sd
    measured, found = cj.Measurements(noisy, later.boundary, angles=trial.world.angles), {}
    for label, source in (("plain", fit), ("corrected", fit.corrected or fit)):
        prediction = source.predict(later.runs(fixed), measured)
        miss = np.sqrt(np.mean((prediction.table["mean"] - later.clean) ** 2))
        found |= {
            f"{label}_miss": miss / trial.noise_sd,
            f"{label}_rmse": prediction.scores["rmse"] / trial.noise_sd,
            f"{label}_band": prediction.scores["coverage"],
        }
    return found


def run_seed(name: str, method: str, seed: int, noise: str = "given") -> list[dict]:
    """One row per case."""
    trial, world = Experiment(name, seed), WORLDS[name]
    later = Experiment(name, seed + _NEW_WEATHER, truth=trial.truth)
    cases = {"true model": ({}, [], trial.noisy), "drift": ({}, [], trial.drifting)}
    cases |= {case: (fixed, [cause], trial.noisy) for case, (fixed, cause) in world.faults.items()}
    one, other = list(itertools.combinations(world.faults.values(), 2))[seed % 3]
    cases["two faults"] = one[0] | other[0], [one[1], other[1]], trial.noisy
    rows, fits = [], {}
    for case, (fixed, causes, observed) in cases.items():
        fit = fits[case] = trial.fit(trial.runs(fixed), observed, noise, method)
        summary, verdict = fit.summary(), "confirmed" if method == "robust" else "significant"
        named = fit.attribution.query(verdict)["boundary"].tolist()
        row = _scores(trial, summary) | {
            "case": case,
            "rmse_ratio": fit.rmse
            / trial.least_squares(fixed, observed, summary["mean"].to_numpy()),
            "unrelated": "unrelated" in named,
            "anything": bool(set(named) - ({"trend"} if case == "drift" else set())),
            "named": named,
            "warnings": sorted({w.code for w in fit.warnings}),
        }
        others = {
            "corrected": (fit.corrected or fit).summary(),
            "prior": _prior_summary(trial.priors(fixed)),
        }
        row |= {
            f"{label}_{k}": v
            for label, each in others.items()
            for k, v in _scores(trial, each).items()
        }
        if causes:
            factor = _log10_factor(fits["true model"], fit)
            found = all(
                set(cause.split()) & set(named[: None if causes[1:] else 1]) for cause in causes
            )
            row |= {"first": found, "true_wins": factor > 0}
        else:
            rival = trial.fit(trial.runs({}, world.needless), observed, noise, method)
            row |= {"needless_wins": _log10_factor(rival, fit) > 2}
        if len(causes) == 1 and method == "robust":
            row |= _on_new_weather(trial, later, fit, fixed)
        rows.append(row)
    return rows


def _log10_factor(one: cj.Fit, other: cj.Fit) -> float:
    behind = cj.compare({"one": one, "other": other})["log10_bayes_factor"]
    return float(behind["other"] - behind["one"])


def code_version() -> str:
    """A hash of the package, of this study and of the libraries under them."""
    files = __file__, catchment.__file__, battery.__file__, aeration.__file__, truck.__file__
    study = [Path(file).read_bytes() for file in files]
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


def tabulate_corrections(rows: pd.DataFrame) -> str:
    """Of the corrected posterior where there is one, and else of the fit's."""
    lines = []
    for keys, group in rows.groupby(["noise", "simulator", "case"], sort=False):
        m = group.mean(numeric_only=True)
        line = dict(zip(["noise", "simulator", "case"], keys))
        line |= {
            "coverage": f"{m['corrected_covered']:.0%}",
            "width": f"{m['corrected_width']:.0%}",
        }
        for key in ("score", "error"):
            line[key] = f"{m[f'corrected_{key}']:.2f} ({m[key]:.2f}, {m[f'prior_{key}']:.2f})"
        ratios = (m[f"corrected_{key}"] / m[f"plain_{key}"] for key in ("miss", "rmse"))
        predicted = {
            "new weather": "{:.2f} ({:.2f})".format(*ratios),
            "in band": f"{m['corrected_band']:.0%}",
        }
        lines.append(
            line | {k: "" if np.isnan(m["plain_miss"]) else v for k, v in predicted.items()}
        )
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
    if "robust" in options.method:
        print(tabulate_corrections(pd.DataFrame(rows).query("method == 'robust'")), end="\n\n")
    good = pd.DataFrame(rows).query("case == 'true model' and method == 'robust'")
    for noise, fits in good.groupby("noise", sort=False):
        counts = fits["warnings"].explode().value_counts().to_dict()
        print(f"Warnings in {len(fits)} fits of the true model, noise {noise}: {counts}")


if __name__ == "__main__":
    main()
