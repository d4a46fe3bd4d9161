"""Wide priors and rough responses, against the posterior sampled on the simulator itself.

python -m benchmarks.wide_priors [--seeds 10] [--parts loop asked fixed thirty thermostat filling surmise]

Each finished job is kept under a hash of the code that made it, so an interrupted study goes on.
"""

import argparse
import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

import calibro_jax as cj
from benchmarks import black_boxes, direct_posterior
from benchmarks.black_boxes import BOXES, FIVE, THERMOSTAT, THIRTY, UNTUNED
from benchmarks.common import hardware, in_processes, markdown
from benchmarks.contenders import surmise_draws
from calibro_jax._atomic import write_atomically
from calibro_jax._priors.priors import make_priors
from calibro_jax._simulators.digests import digest_of
from calibro_jax._version import source_digest, versions

RUNS, FIXED_RUNS = 300, 100
QUICK = {
    "discrepancy": "skip",
    "ess": 100,
}  # R̃² plays no part, and the posterior gets ten times the ESS
EVERY_BOX = BOXES | UNTUNED | {"thirty": THIRTY, "thermostat": THERMOSTAT}


def _figures(fit, truth) -> dict:
    summary = fit.summary()
    return {
        "mean": summary["mean"].to_dict(),
        "sd": summary["sd"].to_dict(),
        "log_evidence": fit.log10_evidence.estimate * np.log(10),
        "covered": float(truth.between(summary["hdi_low"], summary["hdi_high"]).mean()),
        "blamed": bool(fit.attribution["confirmed"].any()),
        "warnings": sorted({notice.code for notice in fit.warnings}),
    }


def _moments(draws, names) -> dict:
    return {"mean": dict(zip(names, draws.mean(0))), "sd": dict(zip(names, draws.std(0)))}


def reference(box, seed: int) -> dict:
    """Sampled on the simulator itself; of the thirty parameters, on the five that matter."""
    sampled = FIVE if box is THIRTY else box
    draws, log_evidence = direct_posterior.sample(sampled, box.experiment(seed)[1], seed)
    return _moments(draws, sampled.priors) | {"log_evidence": log_evidence}


def direct(box, seed: int) -> dict:
    """The library's evidence on the simulator itself, which allows for a slow error as the others do."""
    fit = cj.calibrate(box.simulate, box.experiment(seed)[1], priors=box.priors, seed=seed, **QUICK)
    return {"log_evidence": fit.log10_evidence.estimate * np.log(10)}


def searched(box, measured, runs: int, seed: int):
    """The fit of a black box from at most so many runs."""
    return cj.calibrate(
        box.function, measured, priors=box.priors, max_runs=runs, seed=seed, workers=1, **QUICK
    )


def loop(box, seed: int) -> dict:
    """With ``max_runs``."""
    truth, measured = box.experiment(seed)
    fit = searched(box, measured, RUNS, seed)
    matters = fit.search.screening.query("not inert").index.tolist()
    return _figures(fit, truth) | {"runs": fit.search.runs, "matters": sorted(matters)}


def asked(box, seed: int) -> dict:
    """Likewise by ask and tell, reopened at every step and told out of order."""
    (truth, measured), generator = box.experiment(seed), np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        opened = partial(
            cj.Campaign, box.priors, measured, max_runs=RUNS, folder=folder, seed=seed, **QUICK
        )
        while len(runs := opened().ask()):
            some = runs.sample(frac=0.7, random_state=generator)
            opened().tell(some, [box.function(p) for p in some.to_dict("records")])
        fit = opened().fit()
    return _figures(fit, truth) | {"runs": fit.search.runs}


def filling(box, seed: int) -> dict:
    """On as many runs, spread over the priors."""
    truth, measured = box.experiment(seed)
    return _figures(cj.calibrate(box.ensemble(RUNS, seed), measured, seed=seed, **QUICK), truth)


def surmise(box, seed: int) -> dict:
    """On as many runs, spread over the priors. It is given their quantiles, and the transform."""
    measured, table = box.experiment(seed)[1], make_priors(box.priors).table
    unit = qmc.Sobol(len(box.priors), rng=seed).random(512)[:RUNS]
    outputs = np.array([box.function(dict(zip(box.priors, z))) for z in table.quantile(unit)])
    scaled = measured._transform.simulated(outputs), measured._transformed
    draws = surmise_draws(unit, *scaled, box.noise_sd, seed).reshape(-1, len(box.priors))
    return _moments(table.quantile(draws), box.priors)


def fixed(box, seed: int) -> dict:
    """On a small ensemble, whose emulator is poor."""
    truth, measured = box.experiment(seed)
    fit = cj.calibrate(box.ensemble(FIXED_RUNS, seed), measured, seed=seed, **QUICK)
    low, high = fit.expected_rmse.interval
    own = np.sqrt(np.mean((box.function(fit.expected_rmse.parameters) - measured.observed) ** 2))
    return _figures(fit, truth) | {"in_range": bool(low <= own <= high), "range": [low, own, high]}


PARTS = {
    "loop": (loop, [*BOXES, *UNTUNED]),
    "asked": (asked, [*BOXES, *UNTUNED]),
    "fixed": (fixed, [*BOXES, *UNTUNED]),
    "thirty": (loop, ["thirty"]),
    "thermostat": (loop, ["thermostat"]),
    "filling": (filling, list(BOXES)),
    "surmise": (surmise, list(BOXES)),
}


def _kept(function, name: str, seed: int, out: Path) -> dict:
    code = [Path(file).read_bytes() for file in (black_boxes.__file__, direct_posterior.__file__)]
    ours = function not in (reference, surmise)
    version = digest_of(code, versions(), ours and source_digest())[:12]
    path = out / version / f"{function.__name__}-{name}-{seed}.json"
    if not path.exists():
        write_atomically(path, json.dumps(function(EVERY_BOX[name], seed)))
    return json.loads(path.read_text())


def _job(job: tuple) -> dict:
    part, name, seed, out = job
    warnings.simplefilter("ignore")
    row = _kept(PARTS[part][0], name, seed, out) | {"part": part, "simulator": name}
    if part in ("fixed", "thermostat"):
        return row
    if part == "asked":
        theirs = _kept(loop, name, seed, out)
        return row | {"same": all(row[key] == theirs[key] for key in ("mean", "sd", "runs"))}
    exact = _kept(reference, name, seed, out)
    mean, sd, true_mean, true_sd = (
        pd.Series(each[key]) for each in (row, exact) for key in ("mean", "sd")
    )
    ratio = (sd / true_sd).dropna()
    if part in ("loop", "filling"):
        row["nats"] = abs(row["log_evidence"] - _kept(direct, name, seed, out)["log_evidence"])
        row["white"] = row["log_evidence"] - exact["log_evidence"]
    return row | {
        "shift": ((mean - true_mean) / true_sd).abs().max(),
        "ratio": ratio.iloc[np.abs(np.log(ratio)).argmax()],
    }


def _line(part: str, rows: pd.DataFrame) -> dict:
    def count(passed) -> str:
        return f"{np.sum(passed)} of {len(rows)}"

    def typical(values) -> str:
        return f"{np.median(values):.2f} ({np.max(values):.2f})"

    if part == "asked":
        return {"exactly the result of max_runs": count(rows["same"])}
    if part in ("fixed", "thermostat"):
        line = {
            "coverage": f"{rows['covered'].mean():.0%}",
            "a cause blamed": count(rows["blamed"]),
        }
        return line | ({"RMSE in range": count(rows["in_range"])} if part == "fixed" else {})
    line = {
        "largest shift, sd": typical(rows["shift"]),
        "sd ratio": f"{rows['ratio'].min():.2f} to {rows['ratio'].max():.2f}",
    }
    good = (rows["shift"] < 0.3) & rows["ratio"].between(0.8, 1.25)
    if part == "thirty":
        line["five found"] = count([each == sorted(FIVE.priors) for each in rows["matters"]])
        good = rows["shift"] < 0.5
    elif part != "surmise":
        line["evidence, nats"], good = typical(rows["nats"]), good & (rows["nats"] < 1)
        line["against white noise"] = f"{rows['white'].min():+.1f} to {rows['white'].max():+.1f}"
    return (
        line
        | {"passes": count(good)}
        | ({"runs": f"{rows['runs'].median():.0f}"} if "runs" in rows else {})
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--simulators", nargs="+", choices=list(EVERY_BOX), default=list(EVERY_BOX))
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output/wide_priors"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(hardware())
    for part in options.parts:
        names = [name for name in PARTS[part][1] if name in options.simulators]
        if not (jobs := [(part, name, seed, options.out) for seed in seeds for name in names]):
            continue
        groups = pd.DataFrame(in_processes(_job, jobs)).groupby("simulator", sort=False)
        table = markdown([{"simulator": name} | _line(part, rows) for name, rows in groups])
        print(f"\n{part}\n\n{table}", flush=True)


if __name__ == "__main__":
    main()
