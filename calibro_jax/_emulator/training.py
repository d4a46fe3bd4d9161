"""From an ensemble to the plain numbers that define its emulator."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibro_jax._emulator.basis import Basis, find_basis
from calibro_jax._emulator.hyperparameters import (
    SIDE_BY_SIDE,
    Fitted,
    Hyperparameters,
    fit_hyperparameters,
)
from calibro_jax._emulator.processes import condition
from calibro_jax._emulator.scaling import Combination, centre_and_span, standardise
from calibro_jax._emulator.surrogate import Emulated
from calibro_jax._runtime.arrays import pad, spread_over
from calibro_jax._runtime.precision import rounding_error
from calibro_jax._runtime.threads import fitting

# A component is unpredictable when its leave-one-out error keeps this share of its variance.
_UNPREDICTABLE = 0.7
_UNPREDICTABLE_IN_A_ROW = 3  # end the basis; one alone may be followed by good ones
_NEGLIGIBLE_ERROR = 0.15  # noise sd: such an error in a coefficient widens a posterior by 1%


@dataclass(frozen=True, eq=False)
class Training:
    """A fitted emulator as it is stored. Everything else about it is derived from this."""

    design: np.ndarray  # (M, P), the user's units
    offset: np.ndarray  # (N,)
    basis: np.ndarray  # (N, Q), orthonormal
    coefficients: np.ndarray  # (M, Q)
    kernels: tuple[Hyperparameters, ...]
    loo_error: np.ndarray  # (M, Q), left-out coefficient minus its prediction
    loo_variance: np.ndarray  # (M, Q), what the emulator expected of that error
    truncation: np.ndarray  # (N,), mean square of the runs outside the basis
    bend: np.ndarray | None = None  # (P,), the warp of each input
    trusted_variance: float | None = None  # as `Emulated` has it
    combination: Combination | None = None  # of the warped inputs

    @property
    def kernel(self) -> str:
        """The family of all components' kernels."""
        return self.kernels[0].kernel

    def with_idle_inputs(self, design: np.ndarray, active: np.ndarray) -> "Training":
        """The same emulator of a wider ``design``, whose own columns are true in ``active``."""
        return replace(
            self,
            design=design,
            kernels=tuple(
                replace(k, roughness=spread_over(k.roughness, active)) for k in self.kernels
            ),
            bend=None if self.bend is None else spread_over(self.bend, active),
            combination=self.combination and self.combination.spread_over(active),
        )

    @property
    def loo_rmse(self) -> float:
        """Leave-one-out error per step, truncation included, in the user's units."""
        inside = np.mean(np.sum(self.loo_error**2, axis=1)) / len(self.offset)
        return float(np.sqrt(inside + self.truncation.mean()))

    @cached_property
    def emulator(self) -> Emulated:
        """The processes conditioned on the runs, which takes a factorisation each."""
        with fitting():
            processes, mean = condition(
                self.design, self.coefficients, self.kernels, self.bend, self.combination
            )
        return Emulated(
            offset=self.offset + self.basis @ mean,
            basis=pad(self.basis, len(self.offset), len(processes.amplitude)),
            truncation=self.truncation,
            processes=processes,
            remainder=rounding_error(processes),
            trusted_variance=np.array([self.trusted_variance] if self.trusted_variance else []),
        )


def _truncation_variance(outputs: np.ndarray, basis: Basis) -> float:
    """``1 / λ`` at the mode of its Gamma(a', b') prior (Monari, section 2.1.1, equation 3).

    The shape a' is about MN/2, so the data cannot move λ, and η² takes up what is left to fit.
    """
    runs, steps = outputs.shape
    outside = outputs - basis.offset - basis.coefficients(outputs) @ basis.vectors.T
    # The paper's b has the units of y rather than y²: read it in units of the outputs' sd.
    rate = np.sqrt(np.finfo(float).eps) * basis.largest_singular_value * outputs.std()
    shape = 2 + runs * (steps - basis.vectors.shape[1]) / 2
    return float((rate + np.sum(outside**2) / 2) / (shape - 1))


def train(design: np.ndarray, outputs: np.ndarray, noise_sd: float | None, most: int) -> Training:
    """Fit an emulator to runs (M, N) (Monari, section 2.1.1, Simulation model, equations 1 to 3).

    ``noise_sd=None`` sizes the basis as the paper does.
    """
    centre, span = centre_and_span(design)
    unit = (design - centre) / span
    # The optimiser sees the runs and inputs in an order of their own, so the user's is irrelevant.
    rows = np.lexsort((outputs.sum(1), np.round(np.exp(unit).sum(1), 10)))
    columns = np.argsort(np.cos(np.arange(len(unit))) @ unit[rows], kind="stable")
    basis = find_basis(outputs, noise_sd, most)
    coefficients = basis.coefficients(outputs)
    targets, _, sd = standardise(coefficients)
    truncation = _truncation_variance(outputs, basis)

    def fit(group: np.ndarray) -> list[Fitted]:
        varying = group[sd[group] > 0]
        floors = truncation / sd[varying] ** 2
        negligible = _NEGLIGIBLE_ERROR * (noise_sd or 0.0) / sd[varying]
        data = unit[rows][:, columns], targets[rows][:, varying]
        found = iter(fit_hyperparameters(*data, floors, negligible) if len(varying) else ())
        return [in_users_order(next(found)) if sd[q] > 0 else constant(q) for q in group]

    def in_users_order(found: Fitted) -> Fitted:
        kernel = replace(found.kernel, roughness=found.kernel.roughness[np.argsort(columns)])
        return Fitted(kernel, *(each[np.argsort(rows)] for each in found[1:]))

    def constant(q: int) -> Fitted:
        kernel = Hyperparameters(1.0, 1.0, 0.0, np.zeros(len(columns)))
        return Fitted.of(kernel, unit, targets[:, q])

    fitted: list[Fitted] = []
    keep = len(sd)
    while len(fitted) < keep:
        fitted += fit(np.arange(len(fitted), min(keep, len(fitted) + SIDE_BY_SIDE)))
        poor = [np.mean(error**2) > _UNPREDICTABLE for _, error, _ in fitted]
        for q in range(2, len(fitted) - _UNPREDICTABLE_IN_A_ROW + 1):
            if noise_sd is not None and all(poor[q : q + _UNPREDICTABLE_IN_A_ROW]):
                keep = min(keep, q)
    kernels, errors, variances = zip(*fitted[:keep])
    vectors, coefficients = basis.vectors[:, :keep], coefficients[:, :keep]
    return Training(
        design=design,
        offset=basis.offset,
        basis=vectors,
        coefficients=coefficients,
        kernels=kernels,
        loo_error=np.column_stack(errors) * sd[:keep],
        loo_variance=np.column_stack(variances) * sd[:keep] ** 2,
        truncation=np.mean((outputs - basis.offset - coefficients @ vectors.T) ** 2, axis=0),
    )
