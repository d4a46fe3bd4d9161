"""The simulation model: a basis, and a Gaussian process for each coefficient."""

import numpy as np
from scipy import linalg, optimize


def _relative(rows: np.ndarray) -> np.ndarray:
    """The first row, and every other less the first."""
    return np.concatenate([rows[:1], rows[1:] - rows[0]])


class Emulator:
    """Processes conditioned on the runs (Monari, section 2.1.1, Simulation model, equations 1 and 2).

    Args:
        design: The parameters (M, P).
        outputs: The runs (M, N).
        basis: K (N, Q), with orthogonal columns of any length.
        kernels: Per standardised coefficient, ``((1 - σ²)/σ², (1 - η²)/η², 1/λ, -ln β)``.
    """

    def __init__(
        self, design: np.ndarray, outputs: np.ndarray, basis: np.ndarray, kernels: list
    ) -> None:
        self.basis, self.kernels = basis, kernels
        self._low, self._span = design.min(0), np.ptp(design, axis=0)
        self._design = (design - self._low) / self._span
        coefficients = outputs @ basis / np.sum(basis**2, axis=0)
        self._mean, self._sd = coefficients.mean(0), coefficients.std(0)
        squares = (self._design[:, None] - self._design) ** 2
        self._solved = []
        for (amplitude, white, noise, decay), column in zip(
            kernels, ((coefficients - self._mean) / self._sd).T
        ):
            # Runs are taken relative to the first. The kernel's large constant then cancels on
            # paper, where in floating point it would cost the last eight digits.
            varying = amplitude * np.expm1(-4 * squares @ decay)
            varying[np.diag_indices_from(varying)] += white + noise
            covariance = _relative(_relative(varying).T)
            covariance[0, 0] += amplitude
            factor = linalg.cholesky(covariance, lower=True)
            weights = linalg.cho_solve((factor, True), _relative(column))
            self._solved.append((factor, weights, varying[0], column[0]))

    def coefficients(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means w' and variances (n, Q) at parameters (n, P), before any measurement noise."""
        squares = (((z - self._low) / self._span)[:, None] - self._design) ** 2
        means, variances = [], []
        for (amplitude, white, _, decay), solved in zip(self.kernels, self._solved):
            factor, weights, first_row, first_value = solved
            varying = amplitude * np.expm1(-4 * squares @ decay)
            cross = _relative((varying - first_row).T)
            whitened = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
            means.append(first_value + weights @ cross)
            prior = white + first_row[0] - 2 * varying[:, 0]
            variances.append(prior - np.sum(whitened**2, axis=0))
        return self._mean + self._sd * np.transpose(means), self._sd**2 * np.transpose(variances)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The series (n, N) at parameters (n, P)."""
        return self.coefficients(z)[0] @ self.basis.T


def _optimise(
    squares: np.ndarray, target: np.ndarray, noise: float, start: np.ndarray
) -> optimize.OptimizeResult:
    """The posterior mode of ``ln(amplitude, white, -ln β ...)``, under uniform priors."""
    identity = np.eye(len(target))

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        amplitude, white, *decay = np.exp(logs)
        smooth = amplitude * np.exp(-4 * squares @ decay)
        try:
            factor = linalg.cho_factor(smooth + (white + noise) * identity, check_finite=False)
        except linalg.LinAlgError:
            return 1e10, np.zeros(len(logs))
        inverse = linalg.cho_solve(factor, identity, check_finite=False)
        weights = inverse @ target
        slope = (inverse - np.outer(weights, weights)) / 2
        by_decay = -4 * np.array(decay) * np.tensordot(slope * smooth, squares, 2)
        gradient = np.array([np.sum(slope * smooth), white * np.trace(slope), *by_decay])
        return np.log(np.diag(factor[0])).sum() + target @ weights / 2, gradient

    bounds = [(-9, 11), (-25, 2)] + [(-16, 4.6)] * squares.shape[2]
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6)


def _select(squares: np.ndarray, target: np.ndarray, noise: float) -> tuple:
    """Forward selection: add the input that raises the likelihood most, while it gains a nat."""
    chosen: list[int] = []
    best, logs, remaining = np.inf, np.array([0.0, -1.0]), list(range(squares.shape[2]))
    while remaining:
        start = np.append(logs, -2.0)
        trials = [_optimise(squares[:, :, [*chosen, p]], target, noise, start) for p in remaining]
        winner = int(np.argmin([trial.fun for trial in trials]))
        if trials[winner].fun > best - 1:
            break
        best, logs = trials[winner].fun, trials[winner].x
        chosen.append(remaining.pop(winner))
    decay = np.zeros(squares.shape[2])
    decay[chosen] = np.exp(logs[2:])
    return np.exp(logs[0]), np.exp(logs[1]), noise, decay


def fit_emulator(design: np.ndarray, outputs: np.ndarray) -> Emulator:
    """Fit the simulation model, keeping 99% of the variance (Monari, sections 2.1.1 and 2.1.3).

    Args:
        design: The parameters (M, P).
        outputs: The runs (M, N).

    Returns:
        The `Emulator`.

    Example:
        >>> theirs = reference.fit_emulator(runs.parameters.to_numpy(), runs.outputs)
    """
    runs, steps = outputs.shape
    vectors, singular, _ = np.linalg.svd(
        (outputs - outputs.mean(1, keepdims=True)).T, full_matrices=False
    )
    kept = 1 + int(np.argmax(np.cumsum(singular**2) >= 0.99 * np.sum(singular**2)))
    basis = np.column_stack([vectors[:, :kept] * singular[:kept], np.ones(steps)])
    lengths = np.sum(basis**2, axis=0)
    coefficients = outputs @ basis / lengths
    # λ sits at the mode of its prior, whose shape a' is so large that the data cannot move it.
    rate = np.sqrt(np.finfo(float).eps) * singular[0] * outputs.std()
    rate += np.sum((outputs - coefficients @ basis.T) ** 2) / 2
    noise = rate / (1 + runs * (steps - kept - 1) / 2) / lengths / coefficients.var(0)
    unit = (design - design.min(0)) / np.ptp(design, axis=0)
    squares = (unit[:, None] - unit) ** 2
    targets = (coefficients - coefficients.mean(0)) / coefficients.std(0)
    return Emulator(
        design, outputs, basis, [_select(squares, t, n) for t, n in zip(targets.T, noise)]
    )
