"""Black boxes whose parameters all matter, against the posterior sampled on the simulator itself.

python -m benchmarks.many_parameters [--seeds 5] [--first-seed 10] [--sizes 15 25 40 60] [--refits 10]

`--refits` fits the runs of each search again under so many seeds, to judge the evidence's standard error.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import calibro_jax as cj
from benchmarks.common import hardware, markdown

STEPS, NOISE, RUNS_PER_PARAMETER, RANGE = 400, 0.02, 12, (0.5, 2.0)
TIME = np.linspace(0, 1, STEPS)


def waves(z: np.ndarray) -> np.ndarray:
    """A decay, and a wave for each further parameter, seen through a sensor that saturates. z is (..., P)."""
    orders = np.arange(z.shape[-1] - 2)[:, None]
    shapes = np.sin((9 + 6 * orders) * TIME + orders) / np.sqrt(len(orders))
    signal = z[..., :1] * np.exp(-3 * TIME / z[..., 1:2]) + np.log(z[..., 2:]) @ shapes
    return 3 * np.tanh(signal / 3)


def black_box(p: dict) -> np.ndarray:
    return waves(np.array(list(p.values())))


def experiment(size: int, seed: int) -> tuple[dict, np.ndarray]:
    """The priors, and measurements at a truth inside them."""
    generator = np.random.default_rng([size, seed])
    observed = waves(generator.uniform(0.6, 1.9, size)) + generator.normal(0, NOISE, STEPS)
    return {f"p{j}": RANGE for j in range(size)}, observed


def exact(size: int, observed: np.ndarray, count: int = 40_000) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's means and sds, by importance sampling from around the least-squares fit."""
    best = optimize.least_squares(lambda z: (waves(z) - observed) / NOISE, np.ones(size))
    proposal = stats.multivariate_t(best.x, np.linalg.inv(best.jac.T @ best.jac), 200, seed=0)
    z = proposal.rvs(count)
    z = z[((z > RANGE[0]) & (z < RANGE[1])).all(1)]
    shape, squares = 0.1 * STEPS, np.sum((waves(z) - observed) ** 2, axis=1) / NOISE**2
    weights = special.softmax(
        -(shape + STEPS / 2) * np.log1p(squares / 2 / shape) - proposal.logpdf(z)
    )
    return weights @ z, np.sqrt(weights @ (z - weights @ z) ** 2)


def _print_spread(fit: cj.Fit, measured: cj.Measurements, refits: int) -> None:
    found = [
        cj.calibrate(fit.ensemble, measured, seed=seed, discrepancy="skip").log10_evidence
        for seed in range(refits)
    ]
    values, claimed = np.log(10) * np.array([(each.estimate, each.se) for each in found]).T
    print(
        f"{len(fit.summary())} parameters: ln evidence has an sd of {values.std(ddof=1):.3f} over "
        f"{refits} seeds, and claims {np.sqrt(np.mean(claimed**2)):.3f}.",
        flush=True,
    )


def score(size: int, seed: int, refits: int) -> dict:
    priors, observed = experiment(size, seed)
    began, measured = time.perf_counter(), cj.Measurements(observed, noise_sd=NOISE)
    fit = cj.calibrate(
        black_box, measured, priors=priors, max_runs=RUNS_PER_PARAMETER * size, seed=seed
    )
    seconds, summary, (mean, sd) = time.perf_counter() - began, fit.summary(), exact(size, observed)
    if refits:
        _print_spread(fit, measured, refits)
    return {
        "size": size,
        "shift": np.abs((summary["mean"] - mean) / sd).max(),
        "width": np.abs(summary["sd"] / sd - 1).max(),
        "runs": fit.search.runs,
        "seconds": seconds,
        "se": fit.log10_evidence.se * np.log(10),
        "warnings": sorted({each.code for each in fit.warnings}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--sizes", type=int, nargs="+", default=[15, 25, 40, 60])
    parser.add_argument("--refits", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rows = pd.DataFrame(
        itertools.starmap(score, itertools.product(options.sizes, seeds, [options.refits]))
    )

    def typical(values: pd.Series, layout: str) -> str:
        return f"{values.median():{layout}} ({values.max():{layout}})"

    lines = [
        {
            "Parameters": size,
            "Largest shift, sd": typical(each["shift"], ".2f"),
            "Largest error in width": typical(each["width"], ".0%"),
            "Runs": typical(each["runs"], ".0f"),
            "Seconds": typical(each["seconds"], ".0f"),
        }
        for size, each in rows.groupby("size")
    ]
    counts = rows["warnings"].explode().value_counts().to_dict()
    print(f"{hardware()}\n\n{markdown(lines)}\n\nWarnings in {len(rows)} fits: {counts}")


if __name__ == "__main__":
    main()
