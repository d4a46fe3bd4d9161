"""Simulators whose rates have priors over six to ten decades, and whose data fix only some combinations."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from benchmarks.black_boxes import BlackBox


def _steps(times, each):
    """The lengths (len(times), each) of equal steps from one time to the next, and the time at each one's middle."""
    lengths = np.repeat(np.diff(times, prepend=0)[:, None] / each, each, axis=1)
    return lengths, np.cumsum(lengths).reshape(lengths.shape) - lengths / 2


def _march(step, state, times, each):
    """The state at each time. The steps are implicit, so that no rate is too fast for them."""

    def stride(x, row):
        x = jax.lax.scan(lambda x, pair: (step(x, *pair), None), x, row)[0]
        return x, x

    return jax.lax.scan(stride, state, _steps(times, each))[1]


_MINUTES = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])


def signalling(z):
    """Three shares of STAT5, in per cent, after a dose of Epo: the model of Boehm et al. (2014)."""
    decay, export_mixed, export_like, import_mixed, import_like, activation = z
    inward = jnp.array([import_like, import_mixed, import_like])
    outward = jnp.array([export_like, export_mixed, export_like])

    def step(x, length, time):
        free, outside, inside = x[:2], x[2:5], x[5:]
        rate = length * activation * 1.25e-7 * jnp.exp(-decay * time)
        a, b = free / (1 + rate * (free.sum() + free))
        bound = rate * jnp.array([a * free[0], jnp.minimum(a * free[1], b * free[0]), b * free[1]])
        outside = (outside + bound) / (1 + length * inward)
        inside = (inside + length * inward * outside) / (1 + length * outward)
        net = length * outward * inside - bound
        return jnp.concatenate([free + 2 * net[::2] + net[1], outside, inside])

    start = jnp.zeros(8).at[:2].set(207.6 * jnp.array([0.693, 0.307]))
    a, b, aa, ab, bb = _march(step, start, _MINUTES, 6).T[:5]
    first, second = ab + 0.107 * (a + 2 * aa), ab + 0.893 * (b + 2 * bb)
    shares = (ab + 0.214 * aa) / first, (ab + 1.786 * bb) / second, first / (first + second)
    return 100 * jnp.concatenate(shares)


def enzyme(z):
    """The product of an enzyme over time, from three amounts of substrate. The product inhibits it."""
    binding, release, turnover, inhibition, ageing = z
    given, half = jnp.array([1.0, 4.0, 16.0]), (release + turnover) / binding

    def step(left, length, time):
        saturation = half * (1 + (given - left) / inhibition) + left
        return left / (1 + length * turnover * jnp.exp(-ageing * time) / saturation)

    return (1 - _march(step, given, np.arange(1, 15) * 2.0, 6) / given).T.ravel()


def expression(z):
    """A protein that glows after a dose of mRNA. Its two decay rates can be swapped, and two gains traded."""
    dose, translation, message_decay, protein_decay, maturation = z

    def step(x, length, _):
        message = x[0] / (1 + length * message_decay)
        young = (x[1] + length * translation * message) / (
            1 + length * (maturation + protein_decay)
        )
        glowing = (x[2] + length * maturation * young) / (1 + length * protein_decay)
        return jnp.array([message, young, glowing])

    return 0.05 + _march(step, jnp.array([dose, 0, 0]), np.arange(1, 31) * 1.0, 3)[:, 2]


def reactions(z):
    """A ⇌ B → C → D, with a leak from A, of which A and C are measured."""
    forward, backward, onward, last, leak = z

    def step(x, length, _):
        out_a, out_b = 1 + length * (forward + leak), 1 + length * (backward + onward)
        a = (x[0] * out_b + length * backward * x[1]) / (
            out_a * out_b - length**2 * forward * backward
        )
        b = (x[1] + length * forward * a) / out_b
        return jnp.array([a, b, (x[2] + length * onward * b) / (1 + length * last)])

    return _march(step, jnp.array([1.0, 0, 0]), np.geomspace(0.3, 30, 20), 4).T[::2].ravel()


def binding(z):
    """The response to 24 doses of a drug, whose receptor has to switch on before it signals."""
    affinity, switching, receptors, coupling, baseline = z
    occupied = affinity * np.geomspace(0.01, 100, 24)
    active = receptors * occupied * switching / (1 + occupied * (1 + switching))
    return baseline + coupling * active / (1 + coupling * active)


def wall(z):
    """A room that warms behind two layers of wall, after a heater is switched on."""
    inner, outer, leak, air, mass = z

    def step(x, length, _):
        near, far = air + length * (inner + leak), mass + length * (inner + outer)
        pushed = air * x[0] + length
        room = (pushed * far + length * inner * mass * x[1]) / (near * far - (length * inner) ** 2)
        return jnp.array([room, (mass * x[1] + length * inner * room) / far])

    return _march(step, jnp.zeros(2), np.geomspace(0.2, 20, 30), 3)[:, 0]


def _box(simulate, decades, noise_sd, transform=None, **truth):
    ends = 10.0 ** (-decades / 2), 10.0 ** (decades / 2)
    priors = {name: dist.LogUniform(*ends) for name in truth}
    return BlackBox(simulate, priors, noise_sd, transform, truth=truth)


SLOPPY = {
    "signalling": _box(
        signalling,
        10,
        4.0,
        decay=0.027,
        export_mixed=2e-5,
        export_like=0.0062,
        import_mixed=0.016,
        import_like=9e4,
        activation=1.6e4,
    ),
    "enzyme": _box(
        enzyme, 8, 0.02, binding=30, release=60, turnover=1.0, inhibition=20, ageing=0.001
    ),
    "expression": _box(
        expression,
        6,
        0.05,
        "log",
        dose=2,
        translation=1.5,
        message_decay=0.3,
        protein_decay=0.04,
        maturation=30,
    ),
    "reactions": _box(
        reactions, 8, 0.015, forward=200, backward=600, onward=1.5, last=0.1, leak=0.001
    ),
}
#: No setting of the method was chosen on these two.
UNTUNED = {
    "binding": _box(
        binding, 6, 0.02, affinity=0.05, switching=8, receptors=0.3, coupling=10, baseline=0.05
    ),
    "wall": _box(wall, 6, 0.02, inner=2.0, outer=0.3, leak=0.02, air=0.1, mass=2.0),
}
