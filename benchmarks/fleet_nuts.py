"""The simulated homes' population by NumPyro's NUTS, on the simulator itself and with their noise known."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from benchmarks import fleet_homes
from benchmarks.common import float64
from benchmarks.fleet_homes import HIGH, LOW, PRIORS


def _model(homes, noise_sd, varying):
    count, longest = len(homes.edges), max(map(len, homes.edges))
    edges = np.array([np.pad(each, (0, longest - len(each)), "edge") for each in homes.edges])
    seen = np.diff(edges) > 0
    observed = np.zeros(seen.shape)
    observed[seen] = np.concatenate([each.observed for each in homes.measured.values()])
    # The sums over bills come from a table over the balance point, which is far quicker than the days.
    grid = np.linspace(LOW[2], HIGH[2], 65)

    def per_bill(days):
        return np.diff(np.cumsum(np.insert(days, 0, 0, axis=-1), axis=-1)[..., edges])

    heating = per_bill(np.logaddexp(0, grid[:, None] - fleet_homes.OUTDOORS)).reshape(len(grid), -1)
    powers = np.polynomial.polynomial.polyfit((grid - 16) / 4, heating, 6).reshape(7, *seen.shape)
    cooling, area = (
        per_bill(np.maximum(fleet_homes.OUTDOORS - 20, 0)),
        homes.inputs[["area"]].to_numpy(),
    )
    placing = np.eye(len(PRIORS))[varying]

    def model():
        mean = numpyro.sample("mean", dist.Normal().expand([len(PRIORS)]))
        sd = numpyro.sample("sd", dist.HalfNormal().expand([len(varying)]))
        root = numpyro.sample("root", dist.LKJCholesky(len(varying), 2.0))
        own = numpyro.sample("own", dist.Normal().expand([count, len(varying)]))
        z = LOW + (HIGH - LOW) * jax.scipy.special.ndtr(mean + (sd * (own @ root.T)) @ placing)
        base, loss, balance, chill = z.T[:, :, None]
        use = base * np.diff(edges) + area / 100 * (
            loss * jnp.polyval(powers[::-1], (balance - 16) / 4) + chill * cooling
        )
        numpyro.factor("bills", jnp.sum(seen * dist.Normal(use, noise_sd).log_prob(observed)))

    return model


def nuts(homes, noise_sd, draws, shared=()):
    """Draws of μ and τ, the least effective size among them, and the seconds of a second run, warm-up included."""
    varying = [j for j, name in enumerate(PRIORS) if name not in shared]
    with float64():
        chain = MCMC(
            NUTS(_model(homes, noise_sd, varying)),
            num_warmup=500,
            num_samples=draws,
            progress_bar=False,
        )
        for seed in range(2):
            began = time.perf_counter()
            chain.run(jax.random.key(seed))
            found = jax.device_get(chain.get_samples())
        seconds = time.perf_counter() - began
    both = np.hstack([found["mean"], found["sd"]])
    return both, float(effective_sample_size(both[None]).min()), seconds
