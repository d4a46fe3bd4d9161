"""Each likelihood against its exact posterior and evidence, which SciPy gives by importance sampling.

python -m benchmarks.likelihoods [--seeds 10] [--first-seed 10] [--likelihoods poisson] [--ways runs jax]
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import optimize, signal, special, stats

import calibro_jax as cj
from benchmarks.common import hardware, in_processes, markdown

TIME = np.arange(40.0)
PRIORS, TRUTH = {"size": (2.0, 20.0), "tau": (3.0, 25.0)}, (8.0, 9.0)
RUNS, MAX_RUNS, TRIALS = 40, 100, 25
WAYS = ("runs", "jax", "max_runs")


def decay(size, tau, xp=np):
    return size * xp.exp(-TIME / tau) + 0.2


def black_box(p: dict) -> np.ndarray:
    return decay(p["size"], p["tau"])


def noise_prior(y: np.ndarray):
    """The docs' prior of ln noise_sd, where no level is stated."""
    differences = np.diff(y, 3) / np.sqrt(20)
    level = 1.4826 * np.median(np.abs(differences))
    if np.mean(np.abs(differences) <= 1e-9 * y.std()) > 0.2:
        level = np.sqrt(np.mean(differences**2))
    return lambda x: (
        stats.gamma.logpdf(np.exp(-2 * x), 0.5, scale=50 / level**2) + np.log(2) - 2 * x
    )


def drift_log_prob(y, f, log_variance, log_memory, noise_sd=0.3):
    correlation = np.exp(-np.abs(TIME[:, None] - TIME) / np.exp(log_memory[:, :, None]))
    covariance = noise_sd**2 * np.eye(len(TIME)) + np.exp(log_variance[:, :, None]) * correlation
    miss = (y - f)[:, :, None]
    square = np.sum(miss * np.linalg.solve(covariance, miss), axis=1)
    return -(square + np.linalg.slogdet(2 * np.pi * covariance)[1][:, None]) / 2


@dataclass
class Case:
    """``log_prob`` takes the readings, the series (n, N) and the logarithm (n, 1) of each own parameter."""

    settings: dict
    draw: Callable
    log_prob: Callable
    own_priors: Callable = field(default=lambda y: {})  # from the readings to log densities by name


CASES = {
    "normal": Case(
        {"likelihood": "normal"},
        lambda g, f: g.normal(f, 0.4),
        lambda y, f, s: stats.norm.logpdf(y, f, np.exp(s)),
        lambda y: {"noise_sd": noise_prior(y)},
    ),
    "censored": Case(
        {"likelihood": "normal", "noise_sd": 0.6, "limits": (1.5, 6.5)},
        lambda g, f: g.normal(f, 0.6).clip(1.5, 6.5),
        lambda y, f: np.select(
            [y == 1.5 + 0 * f, y == 6.5 + 0 * f],
            [stats.norm.logcdf(y, f, 0.6), stats.norm.logsf(y, f, 0.6)],
            stats.norm.logpdf(y, f, 0.6),
        ),
    ),
    "proportional": Case(
        {"likelihood": "proportional"},
        lambda g, f: g.normal(f, np.hypot(0.15 * f, 0.1)),
        lambda y, f, a, b: stats.norm.logpdf(y, f, np.hypot(np.exp(a) * f, np.exp(b))),
        lambda y: {
            "share": stats.norm(np.log(0.1), 1.5).logpdf,
            "floor": stats.norm(np.log(0.02 * np.abs(y).mean()), 2).logpdf,
        },
    ),
    "drift": Case(
        {"likelihood": "drift", "noise_sd": 0.3},
        lambda g, f: g.normal(f, 0.3) + signal.lfilter([0.3], [1, -0.8], g.normal(size=80))[40:],
        drift_log_prob,
        lambda y: {
            "variance": lambda x: (
                stats.betaprime.logpdf(np.exp(x), 0.3, 0.5, scale=7.5 * 0.3**2) + x
            ),
            "memory": stats.norm(np.log(40) / 2, np.log(40) / 3).logpdf,
        },
    ),
    "student_t": Case(
        {"likelihood": "student_t"},
        lambda g, f: f + 0.3 * g.standard_t(2.5, len(f)),
        lambda y, f, s, df: stats.t.logpdf(y, np.exp(df), f, np.exp(s)),
        lambda y: {
            "noise_sd": noise_prior(y),
            "degrees_of_freedom": lambda x: stats.gamma.logpdf(np.exp(x), 2, scale=10) + x,
        },
    ),
    "poisson": Case({"likelihood": "poisson"}, lambda g, f: g.poisson(f), stats.poisson.logpmf),
    "negative_binomial": Case(
        {"likelihood": "negative_binomial"},
        lambda g, f: g.negative_binomial(2, 2 / (2 + f)),
        lambda y, f, d: stats.nbinom.logpmf(y, np.exp(-d), 1 / (1 + np.exp(d) * f)),
        lambda y: {"dispersion": stats.norm(np.log(0.1), 2).logpdf},
    ),
    "binomial": Case(
        {"likelihood": lambda simulated: dist.Binomial(TRIALS, simulated / TRIALS)},
        lambda g, f: g.binomial(TRIALS, f / TRIALS),
        lambda y, f: stats.binom.logpmf(y, TRIALS, f / TRIALS),
    ),
}


def exact(case: Case, y: np.ndarray, count: int = 40_000) -> tuple[pd.DataFrame, float]:
    """The mean and sd of each parameter and of ln of each own one, and ln evidence."""
    own, (low, high) = case.own_priors(y), np.transpose(list(PRIORS.values()))

    def log_target(x):
        z = low + (high - low) * special.ndtr(x[:, :2])
        total = case.log_prob(y, decay(z[:, :1], z[:, 1:]), *x[:, 2:].T[:, :, None]).sum(1)
        total += stats.norm.logpdf(x[:, :2]).sum(1) + sum(
            f(c) for f, c in zip(own.values(), x[:, 2:].T)
        )
        return np.nan_to_num(total, nan=-np.inf), np.hstack([z, x[:, 2:]])

    mean = optimize.minimize(
        lambda x: -log_target(x[None])[0][0], np.zeros(2 + len(own)), method="Powell"
    ).x
    covariance = np.eye(len(mean))
    for size in (count // 8, count // 8, count):
        proposal = stats.multivariate_t(mean, 1.5 * covariance, 4, seed=size)
        x = proposal.rvs(size).clip(-25, 25)
        values, points = log_target(x)
        weights = special.softmax(log_weights := values - proposal.logpdf(x))
        mean, covariance = weights @ x, np.cov(x.T, aweights=weights)
    centre = weights @ points
    moments = {"mean": centre, "sd": np.sqrt(weights @ (points - centre) ** 2)}
    return pd.DataFrame(moments, [*PRIORS, *own]), special.logsumexp(log_weights) - np.log(count)


def readings(name: str, seed: int) -> np.ndarray:
    return CASES[name].draw(np.random.default_rng(seed), decay(*TRUTH)).astype(float)


def calibrate(name: str, way: str, seed: int, **options):
    measured = cj.Measurements(readings(name, seed), **CASES[name].settings)
    if way == "runs":
        design = cj.design(PRIORS, RUNS, seed=seed)
        runs = cj.Ensemble(design, [decay(*z) for z in design.to_numpy()], PRIORS)
        return cj.calibrate(runs, measured, seed=seed, **options)
    if way == "jax":
        return cj.calibrate(lambda z: decay(*z, jnp), measured, priors=PRIORS, seed=seed, **options)
    return cj.calibrate(
        black_box, measured, priors=PRIORS, max_runs=MAX_RUNS, seed=seed, workers=1, **options
    )


def errors(fit, name: str, seed: int) -> dict:
    """The largest of each kind, over the parameters."""
    moments, log_evidence = exact(CASES[name], readings(name, seed))
    ours, theirs = fit.summary(), moments.loc[list(PRIORS)]
    return {
        "shift": ((ours["mean"] - theirs["mean"]) / theirs["sd"]).abs().max(),
        "width": (ours["sd"] / theirs["sd"] - 1).abs().max(),
        "nats": abs(fit.log10_evidence.estimate * np.log(10) - log_evidence),
    }


def _job(job: tuple[str, str, int]) -> dict:
    warnings.simplefilter("ignore")
    began, (name, way, seed) = time.perf_counter(), job
    fit = calibrate(name, way, seed)
    row = {"likelihood": name, "way": way, "seconds": time.perf_counter() - began}
    return row | errors(fit, name, seed) | {"warnings": [each.code for each in fit.warnings]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--likelihoods", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rows = pd.DataFrame(
        in_processes(_job, itertools.product(options.likelihoods, options.ways, seeds))
    )
    lines = [
        {
            "Likelihood": name,
            "Fits": len(each),
            "Largest shift, sd": f"{each['shift'].max():.2f}",
            "Largest error in width": f"{each['width'].max():.0%}",
            "In the evidence, nats": f"{each['nats'].max():.2f}",
            "Median seconds": f"{each['seconds'].median():.1f}",
        }
        for name, each in rows.groupby("likelihood", sort=False)
    ]
    counts = rows["warnings"].explode().value_counts().to_dict()
    print(f"{hardware()}\n\n{markdown(lines)}\n\nWarnings in {len(rows)} fits: {counts}")


if __name__ == "__main__":
    main()
