"""The method from runs and measurements to the evidence."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from calibro_jax.reference.annealing import ais
from calibro_jax.reference.emulator import fit_emulator
from calibro_jax.reference.observation import CalibrationModel, DiscrepancyModel


@dataclass(frozen=True)
class Result:
    """Weighted draws (n, P), the natural log of the evidence, and the mean R̃² of each condition."""

    draws: np.ndarray
    weights: np.ndarray
    log_evidence: float
    r2: np.ndarray


def hyperparameters(u: np.ndarray, shape: float, rate: float) -> tuple[float, float, np.ndarray]:
    """``λ*``, ``(1 - τ²)/τ²`` and ``-ln α`` from standard normal coordinates, through their priors."""
    precision = special.gammaincinv(shape, special.ndtr(u[0])) / rate
    decay = -np.log(-np.expm1(10 * special.log_ndtr(u[2:])))
    return precision, special.ndtr(u[1]) / special.ndtr(-u[1]), decay


def _scaled(boundary: np.ndarray, angles: tuple[int, ...]) -> list[np.ndarray]:
    return [
        np.column_stack([np.cos(np.radians(x)), np.sin(np.radians(x))]) / 2
        if index in angles
        else (x[:, None] - x.min()) / np.ptp(x)
        for index, x in enumerate(boundary.T)
    ]


def calibrate(
    design: np.ndarray,
    outputs: np.ndarray,
    observed: np.ndarray,
    boundary: np.ndarray,
    bounds: np.ndarray,
    noise_sd: float,
    *,
    noise_confidence: float = 0.1,
    angles: tuple[int, ...] = (),
    seed: int = 0,
    chains: int = 32,
    temperatures: int = 500,
) -> Result:
    """The whole method (Monari, sections 2.1 to 2.4).

    Args:
        design: The parameters (M, P).
        outputs: The runs (M, N).
        observed: y* (N,).
        boundary: The boundary conditions (N, S).
        bounds: Of the uniform priors, (P, 2).
        noise_sd: The noise's standard deviation.
        noise_confidence: The paper's c.
        angles: The columns of ``boundary`` that are directions, in degrees.
        seed: The same seed gives the same result.
        chains: For the discrepancy. The calibration density is cheap, and gets eight times as many.
        temperatures: How many.

    Returns:
        A `Result`.

    Example:
        >>> data = runs.parameters.to_numpy(), runs.outputs, measured.observed, weather.to_numpy()
        >>> bounds = np.array(list(testbox.PRIORS["M3"].values()))
        >>> rough = reference.calibrate(*data, bounds, 0.15, angles=(3,), chains=2, temperatures=20)
    """
    generator, count = np.random.default_rng(seed), design.shape[1]
    shape = len(observed) * noise_confidence
    rate, ladder = shape * noise_sd**2, np.linspace(0, 1, temperatures + 1) ** 4
    emulator = fit_emulator(design, outputs)
    inside = CalibrationModel(emulator, observed, shape, rate)

    def parameters(u: np.ndarray) -> np.ndarray:
        return bounds[:, 0] + np.ptp(bounds, axis=1) * special.ndtr(u[:, :count])

    def calibration(u: np.ndarray) -> np.ndarray:
        return inside.log_likelihood(
            parameters(u), inside.precision_prior.ppf(special.ndtr(u[:, count:]))
        )

    u, log_weights = ais(
        calibration, count + emulator.basis.shape[1], generator, 8 * chains, ladder
    )

    decoy = stats.norm.rvs(size=len(observed), random_state=0)
    conditions = _scaled(np.column_stack([boundary, decoy]), angles)
    outside = DiscrepancyModel(emulator.basis, observed, conditions)

    def discrepancy(rows: np.ndarray) -> np.ndarray:
        return np.array(
            [outside.log_likelihood(*hyperparameters(row, shape, rate)) for row in rows]
        )

    v, other_weights = ais(discrepancy, 2 + len(conditions), generator, chains, ladder)
    shares = np.array([outside.r_squared(*hyperparameters(row, shape, rate)) for row in v])
    return Result(
        parameters(u),
        special.softmax(log_weights),
        sum(special.logsumexp(w) - np.log(len(w)) for w in (log_weights, other_weights)),
        special.softmax(other_weights) @ (shares[:, :-1] - shares[:, -1:]),
    )
