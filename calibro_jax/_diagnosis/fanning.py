"""Whether the noise grows with the signal, which a transform would mend."""

import numpy as np
from scipy import special

_LEAST_STEPS = 16  # With fewer, no correlation could reach the chance below.
_CHANCE = 1e-4  # of so strong a trend under even noise
_LEAST_RATIO = 2.0  # of the noise at high levels over that at low ones: less costs little
_SQRT_UP_TO = 0.75  # The noise of counts grows with the power 0.5 of the level, a share with 1.
# A logarithm takes 1 off the power. Of a greater one, as of heads above sea level, it mends too little.
_MOST_POWER = 2.0


def fanning(level: np.ndarray, residual: np.ndarray) -> tuple[str, float] | None:
    """The transform to try and the noise's ratio, from positive levels (n,) and the residual there.

    Second differences leave out a slow model error, which often grows with the signal too.
    """
    if len(level) < _LEAST_STEPS or np.mean(level > 0) < 0.9:
        return None
    sizes, middle = np.abs(np.diff(residual, 2)), (level[:-2] + 4 * level[1:-1] + level[2:]) / 6
    kept = (middle > 0) & (sizes > 0)
    x, y = np.log(middle[kept]), np.log(sizes[kept])
    if len(x) < _LEAST_STEPS - 2 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return None
    correlation = np.corrcoef(x, y)[0, 1]
    power = correlation * y.std() / x.std()
    ratio = float(np.exp(power * np.ptp(np.quantile(x, [0.05, 0.95]))))
    # Neighbouring differences share their noise, and so count for about two thirds each.
    chance = special.ndtr(-np.arctanh(min(correlation, 1 - 1e-12)) * np.sqrt(len(x) * 2 / 3 - 3))
    if chance > _CHANCE or ratio < _LEAST_RATIO or power > _MOST_POWER:
        return None
    return "sqrt" if power < _SQRT_UP_TO else "log", ratio
