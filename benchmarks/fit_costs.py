"""Does any ordinary fit cost far more than others of its size?

python -m benchmarks.fit_costs [--shapes 20] [--seeds 10] [--first-seed 100]

Each shape is a random number of steps, parameters and runs. Its first fit only compiles.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import calibro_jax as cj
from benchmarks.common import hardware, in_processes


def timed_fit(steps: int, size: int, runs: int, seed: int) -> dict:
    x, generator = np.linspace(0, 1, steps), np.random.default_rng([steps, seed])
    priors = {f"p{j}": (0.5, 2.0) for j in range(size)}

    def curve(p):
        waves = sum(q * np.sin((9 + 6 * j) * x) / 3 for j, q in enumerate(p[2:]))
        return p[0] * np.exp(-3 * x / p[1]) + waves

    design = cj.design(priors, runs, seed=seed)
    ensemble = cj.Ensemble(design, [curve(p) for p in design.to_numpy()], priors)
    observed = curve(generator.uniform(0.6, 1.9, size)) + generator.normal(0, 0.02, steps)
    began = time.process_time()
    fit = cj.calibrate(ensemble, cj.Measurements(observed), discrepancy="skip", seed=seed)
    return {
        "shape": (steps, size, runs),
        "seed": seed,
        "seconds": time.process_time() - began,
        "evaluations": fit._model.evidence.evaluations + fit._model.posterior.evaluations,
        "low_ess": any(each.code == "low_ess" for each in fit.warnings),
    }


def _job(job: tuple[int, range]) -> list[dict]:
    warnings.simplefilter("ignore")
    shape, seeds = job
    generator = np.random.default_rng([seeds.start, shape])
    steps, size = (
        int(np.exp(generator.uniform(np.log(40), np.log(1500)))),
        int(generator.integers(2, 9)),
    )
    runs = int(generator.integers(10 * size, 10 * size + 80))
    return [timed_fit(steps, size, runs, seed) for seed in [seeds.stop, *seeds]][1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rows = pd.DataFrame(
        sum(in_processes(_job, [(shape, seeds) for shape in range(options.shapes)]), [])
    )
    rows["over the median"] = rows["seconds"] / rows.groupby("shape")["seconds"].transform("median")
    print(
        f"{hardware()}\n\n{len(rows)} fits. Median {rows['seconds'].median():.1f} CPU s. The dearest:\n"
    )
    print(rows.nlargest(5, "over the median").round(1).to_string(index=False))
    print(f"\n{rows['low_ess'].sum()} ran out of their budget.")


if __name__ == "__main__":
    main()
