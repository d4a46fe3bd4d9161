"""Whether measurements that the runs do not reach are simply in another unit."""

from dataclasses import dataclass

import numpy as np

_MOSTLY, _SELDOM = 0.8, 0.25  # of the readings: outside the runs before, and after, a conversion
_USUAL_SPREAD = 3.0  # the factor by which a run over ordinary priors may miss a total
_FACTORS = {
    1e3: "W and kW, or Wh and kWh",
    1e6: "J and MJ",
    1e9: "J and GJ",
    3.6e6: "J and kWh",
    1.05506e8: "J and therms",
    1.05506e6: "J and kBtu",
    3600.0: "J and Wh, or seconds and hours",
    100.0: "per cent and a share, or Pa and hPa",
    1e5: "Pa and bar",
    60.0: "seconds and minutes",
    29.3071: "kWh and therms",
    10.0: "tenths and whole units",
    3.6: "MJ and kWh, or km/h and m/s",
    3.41214: "Btu/h and W",
}
# In powers of ten. A smaller factor that fits no pair of units may be the priors' fault.
_PLAINLY_A_UNIT = 2.0
_REMEDY = (
    "Give the measurements and the runs each their `unit`, and they are converted. If both have one, "
    "check those, and any `heat_content`."
)
_TEMPERATURES = {"degC": (1.0, 0.0), "K": (1.0, 273.15), "degF": (1.8, 32.0)}  # from Celsius
_WORDS = {"degC": "degrees Celsius", "K": "kelvin", "degF": "degrees Fahrenheit"}


@dataclass(frozen=True)
class UnitSlip:
    """The measurements are about ``scale`` times the runs, plus ``shift``."""

    scale: float
    shift: float
    finding: str
    remedy: str


def _slips() -> list[UnitSlip]:
    slips = [
        UnitSlip(
            size / their_size,
            zero - their_zero * size / their_size,
            f"seem to be in {_WORDS[ours]}, and the runs in {_WORDS[theirs]}",
            f'Give the measurements unit="{ours}" and the runs unit="{theirs}", and they are converted.',
        )
        for ours, (size, zero) in _TEMPERATURES.items()
        for theirs, (their_size, their_zero) in _TEMPERATURES.items()
        if ours != theirs
    ]
    slips += [
        UnitSlip(
            scale,
            0.0,
            f"are about {factor:g} times {way} than the runs, as between {units}",
            _REMEDY,
        )
        for factor, units in _FACTORS.items()
        for scale, way in ((factor, "larger"), (1 / factor, "smaller"))
    ]
    return [
        *slips,
        UnitSlip(-1.0, 0.0, "have the opposite sign to the runs", "Reverse one of them."),
    ]


def gross_factor(observed: np.ndarray, outputs: np.ndarray) -> float | None:
    """The readings' total (N,) over a typical run's (M, N), if no run over these priors is likely to come near.

    The fewer the runs, the further from them all the readings must lie. A single run may be off by a
    factor of 10,000, four by about 10, and fifty by little over 2.
    """
    known = np.isfinite(observed)
    total, totals = observed[known].sum(), outputs[:, known].sum(1)
    if total <= 0 or totals.min() <= 0 or observed[known].min() < -observed[known].max() / 10:
        return None
    logs = np.log(totals / total)
    spread = logs.std(ddof=1) if len(logs) > 1 else np.log(_USUAL_SPREAD)
    margin = np.log(2) + 4 / len(logs) * (np.log(_USUAL_SPREAD) + spread)
    return float(np.exp(-np.median(logs))) if max(logs.min(), -logs.max()) > margin else None


def find_unit_slip(observed: np.ndarray, outputs: np.ndarray) -> UnitSlip | None:
    """For readings (N,) and outputs (M, N) in the user's units."""
    known = np.isfinite(observed)
    observed, outputs = observed[known], outputs[:, known]
    low, middle, high = np.quantile(outputs, [0.01, 0.5, 0.99], axis=0)
    slack = (high - low + middle.std()) / 4
    # Where both are next to nothing, as a heater that is off, every unit agrees.
    telling = (np.abs(middle) > np.abs(middle).max() / 20) | (
        np.abs(observed) > np.abs(observed).max() / 20
    )

    def outside(values: np.ndarray) -> float:
        return float(np.mean(((values < low - slack) | (values > high + slack))[telling]))

    # Values that are far too small lie within the slack, which reaches below zero.
    if not telling.any() or outside(observed) < _MOSTLY and not gross_factor(observed, outputs):
        return None
    converted = {slip: (observed - slip.shift) / slip.scale for slip in _slips()}
    # A conversion must mend the size of the swings as well as the level.
    swings = np.quantile(outputs.std(1), [0.01, 0.99]) * [1 / 1.4, 1.4]
    fitting = [
        slip
        for slip, values in converted.items()
        if outside(values) < _SELDOM and swings[0] <= values.std() <= swings[1]
    ]
    if factor := gross_factor(observed, outputs):
        fitting = [slip for slip in fitting if not gross_factor(converted[slip], outputs)]
        words = f"{max(factor, 1 / factor):.3g} times {'larger' if factor > 1 else 'smaller'}"
        other = UnitSlip(
            factor, 0.0, f"are about {words} than the runs, as if in another unit", _REMEDY
        )
        fitting = fitting or [other] * bool(abs(np.log10(factor)) > _PLAINLY_A_UNIT)
    return min(fitting, key=lambda slip: np.mean((converted[slip] - middle) ** 2), default=None)
