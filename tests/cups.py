"""Cups that cool, as the docstrings of the calibrator and of fleets assume them."""

import jax.numpy as jnp
import numpy as np

import calibro_jax as cj

RATES, NOISE = (
    {"excess": (20, 80), "tau": (3, 12)},
    np.random.default_rng(0).normal(0, 0.5, (8, 12)),
)


def decay(z):
    return z[0] * jnp.exp(-np.arange(12) / z[1])


def cup(observed):
    return cj.Measurements(observed, noise_sd=0.5, likelihood="normal")


def cups():
    return {
        f"cup {k}": cup((45 + k) * np.exp(-np.arange(12) / (7 - k / 4)) + NOISE[k])
        for k in range(8)
    }


def on_a_grid(observed):
    """The posterior's means and sds, and ln evidence, by quadrature. NaN is a gap."""
    z = np.stack(
        np.meshgrid(
            *(low + (high - low) * (np.arange(900) + 0.5) / 900 for low, high in RATES.values())
        ),
        -1,
    ).reshape(-1, 2)
    seen = np.isfinite(observed)
    misses = (z[:, :1] * np.exp(-np.arange(12)[seen] / z[:, 1:]) - observed[seen]) / 0.5
    density = np.exp(-np.sum(misses**2, axis=1) / 2) / (0.5 * np.sqrt(2 * np.pi)) ** seen.sum()
    mean = np.average(z, 0, density)
    return mean, np.average((z - mean) ** 2, 0, density) ** 0.5, np.log(density.mean())
