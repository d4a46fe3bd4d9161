"""An emulator for wide priors and rough responses: one kernel, and variances from runs left out."""

import numpy as np
from scipy import special

from calibro_jax._emulator.basis import find_basis, most_components
from calibro_jax._emulator.hyperparameters import Hyperparameters
from calibro_jax._emulator.scaling import centre_and_span
from calibro_jax._emulator.shared_kernel import Form
from calibro_jax._emulator.training import Training

_COVERED = 0.95  # the share of left-out errors that the variances must allow for
_RUNS_PER_JUDGED_COMPONENT = 4  # The variances of further components are too rough to judge by.
# A run that is left out has still helped to choose the kernel, the warps and the runs, so new
# runs are predicted worse. This factor on the variances allows for that.
_TUNING_OPTIMISM = 2.0


def _inflation(standardised: np.ndarray, weights: np.ndarray) -> float:
    """The factor on the variances with which the left-out errors (M, Q) are seldom surprising.

    Errors have heavy tails, and each has had a share in the variances that it is judged by.
    """
    weights = weights / weights.sum()
    leading = standardised[:, : max(1, int(1 / np.sum(weights**2) / _RUNS_PER_JUDGED_COMPONENT))]
    squares = np.sum(leading**2 / np.maximum(1 - weights[:, None] * leading**2, 0.1), axis=1)
    found = np.quantile(squares, _COVERED, weights=weights, method="inverted_cdf")
    return _TUNING_OPTIMISM * max(1, found / special.chdtri(leading.shape[1], 1 - _COVERED))


def train_with_one_kernel(
    design: np.ndarray,
    outputs: np.ndarray,
    noise_sd: float,
    form: Form,
    weights: np.ndarray,
) -> Training:
    """An emulator whose components all have the kernel of ``form``, so that nothing is searched for.

    Its variances come from leaving runs out, which count by their ``weights`` (M,). Components err
    together, so the basis is turned until their errors are uncorrelated, as the densities assume.
    """
    warped, basis = (
        form.features(design),
        find_basis(outputs, noise_sd, min(most_components(design.shape[1]), outputs.shape[1])),
    )
    centre, span = centre_and_span(warped)
    roughness = form.roughness * (span / np.maximum(warped.std(0), 1e-300)) ** 2
    unit_kernel = Hyperparameters(1.0, form.nugget, 0.0, roughness, form.kernel)
    solved, uncertainty = unit_kernel.solve((warped - centre) / span, outputs - basis.offset)
    errors = solved * uncertainty[:, None]
    inside = errors @ basis.vectors
    scaled = inside * np.sqrt(weights / weights.sum() / uncertainty)[:, None]
    spread, turn = np.linalg.eigh(scaled.T @ scaled)
    vectors, spread = (
        basis.vectors @ turn[:, ::-1],
        np.maximum(spread[::-1], 1e-14 * spread.max() + 1e-300),
    )
    spread = spread * _inflation(errors @ vectors / np.sqrt(np.outer(uncertainty, spread)), weights)
    coefficients = (outputs - basis.offset) @ vectors
    amplitudes = spread / np.maximum(coefficients.var(0), 1e-14 * coefficients.var(0).max())
    # A run that is left out has more outside the basis than those that made it.
    outside = errors - inside @ basis.vectors.T
    left_out = outputs - basis.offset - coefficients @ vectors.T
    return Training(
        design=design,
        offset=basis.offset,
        basis=vectors,
        coefficients=coefficients,
        kernels=tuple(
            Hyperparameters(a, a * form.nugget, 0.0, roughness, form.kernel) for a in amplitudes
        ),
        loo_error=errors @ vectors,
        loo_variance=np.outer(uncertainty, spread),
        truncation=np.maximum(*(np.average(each**2, 0, weights) for each in (outside, left_out))),
        bend=form.bend if form.bend.any() else None,
        combination=form.combination,
    )
