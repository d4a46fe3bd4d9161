"""R̃² of each boundary condition. It needs no parameters, so it is found beside the other stages."""

from dataclasses import dataclass, field, replace

import numpy as np

from calibro_jax._data.pairing import varying_conditions
from calibro_jax._diagnosis.candidates import CALENDAR
from calibro_jax._diagnosis.confirmation import Cause
from calibro_jax._inference.discrepancy import (
    DiscrepancyFit,
    compile_first_solver_ahead,
    fit_discrepancy,
    gather,
)
from calibro_jax._inference.emulation import is_wide
from calibro_jax._inference.inputs import Variant
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.usable_runs import Pairing
from calibro_jax._model.discrepancy import from_unbounded
from calibro_jax._model.r_squared import excess_shares
from calibro_jax._sampling.weights import hdi

_R2_DRAWS = 256  # fix R̃² to about 0.01


@dataclass(frozen=True, eq=False)
class Attribution:
    """One series' discrepancy, if it was sampled, and draws of R̃² by condition."""

    discrepancy: DiscrepancyFit | None = None
    shares: dict[str, np.ndarray] = field(default_factory=dict)

    def label(self, cause: Cause) -> Cause:
        """With its R̃², which is 0 for a condition that does not vary. The calendar has none."""
        shares = self.shares.get(cause.boundary)
        if self.discrepancy is None or shares is None and cause.boundary in CALENDAR:
            return cause
        shares = np.zeros(1) if shares is None else shares
        return replace(cause, r2=float(shares.mean()), r2_hdi=hdi(shares))


def compile_attribution_ahead(pairing: Pairing, solver: str) -> None:
    """Start on the likely programs, where the emulator's one program would leave the other cores idle."""
    if solver in ("auto", "scalable") and not is_wide(pairing):
        for measured in filter(varying_conditions, pairing.measured.values()):
            compile_first_solver_ahead(measured, solver)


def attribute_each(variant: Variant, settings: Settings, only_shares: bool) -> list[Attribution]:
    """Monari, section 2.3, Discrepancy analysis. Draws that give ``only_shares`` need be half as many."""
    generator, solver, found = settings.stream("discrepancy"), settings.solver, []
    effort = replace(settings.effort, ess=settings.effort.ess // (2 if only_shares else 1))
    for series in variant.series:
        if solver == "skip" or not (names := list(varying_conditions(series.measured))):
            found.append(Attribution())
            continue
        data = gather(series.gaussian, series.basis, series.offset)
        fitted = fit_discrepancy(data, solver, generator, effort, only_shares and solver == "auto")
        draws = from_unbounded(fitted.run.resampled(_R2_DRAWS, generator), np)
        found.append(Attribution(fitted, dict(zip(names, excess_shares(data, draws)))))
    return found
