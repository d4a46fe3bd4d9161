"""A number with its Monte Carlo error."""

from dataclasses import dataclass

import numpy as np

ENDS_95 = (0.025, 0.975)  # the quantiles that hold 95%
Z_95 = 1.96  # standard deviations either side that hold 95% of a normal


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate.

    Attributes:
        estimate: The value.
        se: Its standard error.

    Example:
        >>> low, high = fit.log10_evidence.hdi
    """

    estimate: float
    se: float

    @property
    def hdi(self) -> tuple[float, float]:
        """The 95% interval of the Monte Carlo error, which is normal once the ESS is adequate."""
        return self.estimate - Z_95 * self.se, self.estimate + Z_95 * self.se

    def _in_log10(self) -> "Estimate":
        return Estimate(self.estimate / float(np.log(10)), self.se / float(np.log(10)))
