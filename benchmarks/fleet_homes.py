"""Simulated homes with a few bills each, whose parameters come from a known population."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import calibro_jax as cj

DAYS = pd.date_range("2023-01-01", "2024-01-31")
_YEAR = 2 * np.pi * np.arange(len(DAYS)) / 365
_WEATHER = np.random.default_rng(0)
OUTDOORS = 13 - 11 * np.cos(_YEAR - 0.3) + 3 * _WEATHER.standard_normal(len(DAYS))
PRIORS = {"base": (4.0, 16.0), "loss": (0.6, 2.4), "balance": (12.0, 20.0), "cooling": (0.3, 2.0)}
AREAS = (60.0, 240.0)
LOW, HIGH = np.transpose(list(PRIORS.values()))
# Of the normal scores of the parameters under their priors
MEAN, SD = np.array([-0.3, 0.4, 0.2, -0.5]), np.array([0.5, 0.4, 0.3, 0.4])
CORRELATION = np.array([[1, 0.3, 0, 0], [0.3, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def daily(z, area, xp=np):
    """The use in kWh (..., days), for parameters (..., 4) and areas (...)."""
    base, loss, balance, cooling = (z[..., j, None] for j in range(4))
    weather = loss * xp.logaddexp(0, balance - OUTDOORS) + cooling * np.maximum(OUTDOORS - 20, 0)
    return base + xp.asarray(area)[..., None] / 100 * weather


def black_box(p):
    return pd.Series(daily(np.array([p[name] for name in PRIORS]), p["area"]), DAYS)


def ensemble(runs=200, priors=PRIORS):
    design = cj.design(priors | {"area": AREAS}, runs)
    outputs = daily(design[list(PRIORS)].to_numpy(), design["area"].to_numpy())
    return cj.Ensemble(design, pd.DataFrame(outputs.T, DAYS), priors, inputs=["area"], unit="kWh")


def from_scores(u):
    return LOW + (HIGH - LOW) * special.ndtr(u)


@dataclass
class Homes:
    measured: dict
    inputs: pd.DataFrame
    truth: pd.DataFrame
    edges: list  # of each home's bills, as positions among the days


def homes(
    count,
    seed=0,
    *,
    bills=(3, 12),
    share=0.05,
    noise_sd=None,
    sd=SD,
    wind=0.0,
    lasting=0.0,
    **settings,
):
    """Each bill errs by a `share` of itself, or else by `noise_sd`. `lasting` is the share that all of a
    month's bills have in common, and `wind` the share per sd of a wind that the model knows nothing of."""
    generator, names = np.random.default_rng([seed, count]), [f"h{i}" for i in range(count)]
    z = from_scores(MEAN + sd * generator.multivariate_normal(np.zeros(4), CORRELATION, count))
    area, measured, edges = generator.uniform(*AREAS, count), {}, []
    common = np.repeat(lasting * generator.standard_normal(14), 30)[: len(DAYS)]
    for name, own, size in zip(names, z, area):
        lengths = generator.integers(28, 34, generator.integers(bills[0], bills[1] + 1))
        edges.append(generator.integers(len(DAYS) - lengths.sum()) + np.append(0, lengths.cumsum()))
        use = np.diff(np.append(0, np.cumsum(daily(own, size) * (1 + common)))[edges[-1]])
        breeze, humidity, errors = generator.standard_normal((3, len(use)))
        use = use * (1 + wind * breeze) + errors * (noise_sd or share * use)
        measured[name] = cj.Measurements(
            use,
            {"wind": 4 + breeze, "humidity": 60 + 8 * humidity},
            noise_sd,
            time=pd.IntervalIndex.from_breaks(DAYS[edges[-1]], closed="left"),
            aggregate="sum",
            unit="kWh",
            name="use",
            **settings,
        )
    return Homes(
        measured, pd.DataFrame({"area": area}, names), pd.DataFrame(z, names, list(PRIORS)), edges
    )


def scores(fleet, truth):
    """By parameter: the share of 95% intervals that hold the truth, and the RMS error of the means."""
    table = fleet.summary()
    true = truth.stack().reindex(table.index)
    inside, error = true.between(table["hdi_low"], table["hdi_high"]), (table["mean"] - true) ** 2
    return pd.DataFrame(
        {"held": inside.groupby(level=1).mean(), "error": error.groupby(level=1).mean() ** 0.5}
    )


def exact_coverage(case, share=0.05, steps=150):
    """By parameter, the share of central 95% intervals that hold the truth under the likeliest population, with
    the simulator and the size of the errors known. It shows how far chance alone takes one fleet from 95%.

    It is the EM algorithm on a fixed set of points, and shares no code with the library.
    """
    normal = special.ndtri(stats.qmc.Sobol(4, rng=0).random(2**15))
    scores = MEAN + 1.2 * SD * normal
    z, likelihoods = from_scores(scores), []
    bare, per_area = (
        np.pad(daily(each, area).cumsum(1), ((0, 0), (1, 0))).T.copy()
        for each, area in ((z, 0.0), (z * [0, 1, 1, 1], 1.0))
    )
    for measured, area, edges in zip(case.measured.values(), case.inputs["area"], case.edges):
        use = np.diff(bare[edges] + area * per_area[edges], axis=0)
        misses = (measured.observed[:, None] / use - 1) / share
        likelihoods.append(special.softmax(-np.sum(misses**2 / 2 + np.log(use), axis=0)))
    likelihoods, mean, covariance = np.array(likelihoods), MEAN, np.diag(SD**2)
    for _ in range(steps):
        log_density = stats.multivariate_normal.logpdf(scores, mean, covariance)
        prior = special.softmax(log_density + np.sum(normal**2, axis=1) / 2)
        weights = prior * (1 / (likelihoods @ prior) @ likelihoods) / len(likelihoods)
        mean, covariance = weights @ scores, np.cov(scores.T, aweights=weights, ddof=0)
    ranks = [
        each * prior @ (z < true) / (each @ prior)
        for each, true in zip(likelihoods, case.truth.to_numpy())
    ]
    return np.mean(np.abs(np.array(ranks) - 0.5) < 0.475, axis=0)
