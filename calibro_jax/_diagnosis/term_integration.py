"""One series with its missing term: integrated out for the sampler, and drawn again afterwards."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from calibro_jax._diagnosis.term_sizes import Sizes, Whitened
from calibro_jax._emulator.surrogate import Blended, Emulated, Surrogate
from calibro_jax._likelihoods.missing_term import WithMissingTerm
from calibro_jax._runtime.arrays import pad, padded_components


def _projected(surrogate: Surrogate | Blended, projector: np.ndarray) -> Emulated | Blended | None:
    """An emulator of the coordinates themselves, where the series is linear in its coefficients."""
    if isinstance(surrogate, Blended):
        near, far = (_projected(each, projector) for each in (surrogate.near, surrogate.far))
        return (
            Blended(near, far) if isinstance(near, Emulated) and isinstance(far, Emulated) else None
        )
    if not isinstance(surrogate, Emulated) or surrogate.sensor is not None:
        return None
    offset, basis = projector @ surrogate.offset, projector @ surrogate.basis
    return replace(surrogate, offset=offset, basis=basis, truncation=np.zeros(len(offset)))


class Integrated:
    """The density of one series, for each draw of the sizes.

    Args:
        whitened: Of the patterns, then a frame (n, Q), and then the residual about ``origin``.
        projector: (Q, N), from a series to its weighted coordinates in that frame.
        origin: (N,).
        emulator_error: (Q, Q), the typical covariance of the emulator's error, of trace 1.
        draws: The sizes.
        log_normalisers: What each draw's density integrates to over the parameters, roughly.
    """

    def __init__(
        self,
        whitened: Whitened,
        projector: np.ndarray,
        origin: np.ndarray,
        emulator_error: np.ndarray,
        draws: list[Sizes],
        log_normalisers: np.ndarray,
    ) -> None:
        self._projector, self._origin, self._draws = projector, projector @ origin, draws
        self._owners, count = whitened.owners, len(whitened.owners)
        self._factors, parts = [], []
        for sizes, log_normaliser in zip(draws, log_normalisers):
            gram, log_determinant = whitened.gram(sizes)
            gram += np.diag(np.append(np.ones(count), 1e-12 * np.diag(gram)[count:]))
            factor = np.linalg.cholesky(gram)
            # Below the patterns, the factor is that of the frame's precision with them integrated out.
            root, centre = factor[count:-1, count:-1], factor[-1, count:-1]
            spectrum, axes = np.linalg.eigh(root.T @ emulator_error @ root)
            turn = axes.T @ root.T
            outside = (
                -np.log(np.diag(factor)[:count]).sum() - (log_determinant + factor[-1, -1] ** 2) / 2
            )
            parts.append(
                (
                    turn,
                    axes.T @ centre + turn @ self._origin,
                    spectrum.clip(0),
                    outside - log_normaliser,
                )
            )
            self._factors.append(factor[:, :count])
        self._turns, self._centres, self._spectra, self._log_weights = map(np.array, zip(*parts))

    def term(self, surrogate: Surrogate | Blended) -> tuple[Surrogate | Blended, WithMissingTerm]:
        """A surrogate and the likelihood of its output, padded so that variants share their programs."""
        if isinstance(surrogate, Emulated):  # The correction may leave where the posterior lay.
            surrogate = replace(surrogate, trusted_variance=np.zeros(0))
        count, size = len(self._draws), padded_components(len(self._projector))
        projector = pad(self._projector, size, self._projector.shape[1])
        direct = _projected(surrogate, projector)
        return direct or surrogate, WithMissingTerm(
            None if direct else projector,
            pad(self._turns, count, size, size),
            pad(self._centres, count, size),
            pad(self._spectra, count, size),
            self._log_weights,
        )

    def draw_term(
        self,
        o: WithMissingTerm,
        series: np.ndarray,
        variance: float,
        generator: np.random.Generator,
    ) -> tuple[np.ndarray, Sizes]:
        """The patterns' amounts (M,) and the sizes, given one draw's series (N,) and emulator's variance."""
        mean, size, count = self._projector @ series, len(self._projector), len(self._owners)
        log_densities, misses, totals = o.terms(pad(mean, o.turns.shape[1]), variance, np)
        k = generator.choice(len(self._draws), p=special.softmax(log_densities))
        if not count:
            return np.empty(0), self._draws[k]
        # Part of the miss is the emulator's, and no business of the term's.
        mean = mean + np.linalg.solve(self._turns[k], (misses[k] * (1 - 1 / totals[k]))[:size])
        factor = self._factors[k]
        pull = (
            factor[-1] - (mean - self._origin) @ factor[count:-1] + generator.standard_normal(count)
        )
        amounts = linalg.solve_triangular(factor[:count].T, pull, check_finite=False)
        return amounts * np.exp(self._draws[k].log_amplitudes)[self._owners], self._draws[k]
