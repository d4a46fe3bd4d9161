"""A cooling room under priors of a factor of a hundred, whose posterior is known by quadrature."""

import numpy as np
from scipy import special

import calibro_jax as cj

PRIORS = {"gain": (0.5, 50.0), "tau": (1.0, 100.0)}
TRUTH = {"gain": 3.0, "tau": 7.0}
STEPS, NOISE = 96, 0.05


def room(p):
    hours = np.arange(1, 97) / 3
    return p["gain"] * -np.expm1(-hours / p["tau"]) + np.sin(hours) / np.hypot(1, p["tau"])


def measured(seed=0, **options):
    noise = NOISE * np.random.default_rng(seed).standard_normal(STEPS)
    return cj.Measurements(room(TRUTH) + noise, noise_sd=NOISE, **options)


def ensemble(count=64, simulator=room, priors=PRIORS):
    table = cj.design(priors, count)
    return cj.Ensemble(table, [simulator(row) for _, row in table.iterrows()], priors)


def exact(observed):
    """Means, sds and ln evidence under white noise, with the default prior on its level."""
    gain, tau = (
        each.reshape(-1, 1)
        for each in np.meshgrid(np.linspace(2.8, 3.2, 121), np.linspace(6, 8, 121))
    )
    square, shape = np.sum((room({"gain": gain, "tau": tau}) - observed) ** 2, axis=1), 0.1 * STEPS
    rate, half = shape * NOISE**2, STEPS / 2
    density = (
        special.gammaln(shape + half) - special.gammaln(shape) - half * np.log(2 * np.pi * rate)
    )
    density -= (shape + half) * np.log1p(square / (2 * rate))
    points, weights = np.hstack([gain, tau]), special.softmax(density)
    mean = weights @ points
    cell = 0.4 * 2 / 120**2 / (49.5 * 99)
    return mean, np.sqrt(weights @ (points - mean) ** 2), special.logsumexp(density, b=cell)
