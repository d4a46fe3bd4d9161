"""R̃² of each boundary condition. It needs no parameters, so it is found beside the other stages."""

from dataclasses import dataclass, field, replace

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._diagnosis.candidates import CALENDAR
from calibro_jax._diagnosis.confirmation import Cause
from calibro_jax._inference.discrepancy import (
    DiscrepancyFit,
    compile_first_solver_ahead,
    fit_discrepancy,
)
from calibro_jax._inference.inputs import PairedSeries
from calibro_jax._model.discrepancy import from_unbounded
from calibro_jax._model.r_squared import excess_shares
from calibro_jax._sampling.ais import Effort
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


def compile_attribution_ahead(measured: Measurements, solver: str) -> None:
    """Start on the programs that `attribute` is likely to need."""
    if solver in ("auto", "scalable") and varying_conditions(measured):
        compile_first_solver_ahead(measured, solver)


def attribute(
    series: PairedSeries, paper: bool, solver: str, effort: Effort, generator: np.random.Generator
) -> Attribution:
    """Monari, section 2.3, Discrepancy analysis."""
    names = list(varying_conditions(series.measured))
    if solver == "skip" or not names:
        return Attribution()
    if not paper:  # The draws then only give R̃², which half as many fix.
        effort = replace(effort, ess=effort.ess // 2)
    data = series.outside_basis(paper)
    fitted = fit_discrepancy(data, solver, generator, effort, not paper and solver == "auto")
    draws = from_unbounded(fitted.run.resampled(_R2_DRAWS, generator), np)
    return Attribution(fitted, dict(zip(names, excess_shares(data, draws))))
