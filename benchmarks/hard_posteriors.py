"""Posteriors that are flat along some parameters and sharp across others, from at most 600 runs.

python -m benchmarks.hard_posteriors [--seeds 10] [--first-seed 10] [--simulators enzyme]

Each finished job is kept under a hash of the code that made it, so an interrupted study goes on.
"""

import argparse
import itertools
import json
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import calibro_jax as cj
from benchmarks import direct_posterior, sloppy_models
from benchmarks.common import hardware, in_processes, markdown
from benchmarks.wide_priors import QUICK
from calibro_jax._api.search import Searcher
from calibro_jax._atomic import write_atomically
from calibro_jax._data.pairing import named_series
from calibro_jax._inference.settings import Settings
from calibro_jax._priors.priors import make_priors
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.runner.runs import Runs, RunSettings
from calibro_jax._simulators.runner.told import outcomes_of
from calibro_jax._version import source_digest

RUNS, DRAWS, ALLOWED_NATS, MOVES = 600, 512, 5.0, 100
BOXES = sloppy_models.SLOPPY | sloppy_models.UNTUNED
DISTRUST = {"poor_draws", "runs_exhausted", "simulator_disagrees", "emulator_coarse"}


def searched(box, measured, most: int, seed: int) -> cj.Fit:
    """The search of ``max_runs``, with its runs made in this process: a worker would add a third to the study."""
    settings = Settings.checked("robust", seed, QUICK["discrepancy"], "fitted", QUICK["ess"], None)
    with tempfile.TemporaryDirectory() as folder:
        runs = Runs(make_priors(box.priors), RunSettings(Path(folder)))
        searcher = Searcher(runs, named_series(measured), most, settings)
        while len(rows := searcher.next_runs()):
            outputs = np.array([box.function(dict(zip(box.priors, z))) for z in rows])
            runs.outcomes += outcomes_of(outputs, pd.RangeIndex(len(rows)))
            runs.asked = np.vstack([runs.asked, rows])
        return cj.Fit(searcher.model())


def reference(name: str, seed: int, out: Path) -> np.ndarray:
    """Draws of long chains on the simulator. They do not depend on the library, so they outlast its changes."""
    code = [Path(module.__file__).read_bytes() for module in (sloppy_models, direct_posterior)]
    if not (path := out / digest_of(code)[:12] / f"{name}-{seed}.json").exists():
        box = BOXES[name]
        table = direct_posterior.Logarithms(box.priors)
        draws = direct_posterior.sample(box, box.experiment(seed)[1], seed, table, MOVES)[0]
        write_atomically(path, json.dumps(draws.tolist()))
    return np.array(json.loads(path.read_text()))


def score(name: str, seed: int, true: np.ndarray) -> dict:
    box, began = BOXES[name], time.process_time()
    measured = box.experiment(seed)[1]
    fit = searched(box, measured, RUNS, seed)
    seconds, ours = time.process_time() - began, fit.sample(DRAWS).to_numpy()
    density = direct_posterior.log_likelihood(box, measured)
    best = density(np.array([list(fit.verification.parameters.values())]))[0]
    return {
        "gap": np.median(density(true)) - np.median(density(ours)),
        "shift": np.max(np.abs(np.log(ours).mean(0) - np.log(true).mean(0)) / np.log(true).std(0)),
        "narrowest": np.min(np.log(ours).std(0) / np.log(true).std(0)),
        "widest": np.max(np.log(ours).std(0) / np.log(true).std(0)),
        "below the best run": density(fit.ensemble.parameters.to_numpy()).max() - best,
        "shortfall": fit.verification.shortfall,
        "runs": fit.search.runs,
        "converged": fit.search.stopped == "converged",
        "warnings": sorted({each.code for each in fit.warnings}),
        "seconds": seconds,
    }


def _job(job: tuple[str, int, Path]) -> dict:
    warnings.simplefilter("ignore")
    name, seed, folder = job
    if not (path := folder / f"{name}-{seed}.json").exists():
        write_atomically(path, json.dumps(score(name, seed, reference(name, seed, folder.parent))))
    return json.loads(path.read_text()) | {"simulator": name, "seed": seed}


def _line(name: str, rows: pd.DataFrame) -> dict:
    def typical(column: str, layout: str, worst=np.max) -> str:
        return f"{rows[column].median():{layout}} ({worst(rows[column]):{layout}})"

    near, warned = (
        rows["gap"] < ALLOWED_NATS,
        rows["warnings"].map(lambda codes: bool(DISTRUST & set(codes))),
    )
    return {
        "Simulator": name,
        "Within 5 nats": f"{near.sum()} of {len(rows)}",
        "Others, unwarned": int((~near & ~warned).sum()),
        "Nats worse": typical("gap", ".1f"),
        "Largest shift, sd": typical("shift", ".2f"),
        "Least sd ratio": typical("narrowest", ".2f", np.min),
        "Converged": int(rows["converged"].sum()),
        "Runs": typical("runs", ".0f"),
        "CPU s": typical("seconds", ".0f"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--simulators", nargs="+", choices=list(BOXES), default=list(BOXES))
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output/hard_posteriors"))
    options = parser.parse_args()
    folder = (
        options.out / digest_of(source_digest(), Path(sloppy_models.__file__).read_bytes())[:12]
    )
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(name, seed, folder) for seed, name in itertools.product(seeds, options.simulators)]
    rows = pd.DataFrame(in_processes(_job, jobs))
    print(
        f"{hardware()}\n\n{markdown([_line(*each) for each in rows.groupby('simulator', sort=False)])}"
    )
    print(
        f"\nThe best estimate is at most {rows['below the best run'].max():.2g} nats below the best run."
    )
    if len(done := rows[rows["converged"]]):
        right = (done["shift"] < 0.3) & (done["narrowest"] > 0.8) & (done["widest"] < 1.25)
        print(
            f"Of {len(done)} that converged, {right.sum()} have every mean within 0.3 sd and every "
            f"sd within 0.8 to 1.25 times. At worst: {done['shift'].max():.2f} sd, and "
            f"{done['narrowest'].min():.2f} to {done['widest'].max():.2f} times."
        )
    print(f"Warnings in {len(rows)} fits: {rows['warnings'].explode().value_counts().to_dict()}")


if __name__ == "__main__":
    main()
