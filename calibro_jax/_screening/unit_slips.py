"""Whether measurements that the runs do not reach are simply in another unit."""

from dataclasses import dataclass

import numpy as np

_MOSTLY, _SELDOM = 0.8, 0.25  # of the readings: outside the runs before, and after, a conversion
_FACTORS = {
    1e3: "W and kW, or Wh and kWh",
    1e6: "J and MJ",
    1e9: "J and GJ",
    3.6e6: "J and kWh",
    3600.0: "J and Wh, or seconds and hours",
    100.0: "per cent and a share, or Pa and hPa",
    1e5: "Pa and bar",
    60.0: "seconds and minutes",
    29.3071: "kWh and therms",
    10.0: "tenths and whole units",
    3.6: "MJ and kWh, or km/h and m/s",
    3.41214: "Btu/h and W",
}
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
    remedy = "Give the measurements and the runs each their `unit`, and they are converted."
    slips += [
        UnitSlip(
            scale,
            0.0,
            f"are about {factor:g} times {way} than the runs, as between {units}",
            remedy,
        )
        for factor, units in _FACTORS.items()
        for scale, way in ((factor, "larger"), (1 / factor, "smaller"))
    ]
    return [
        *slips,
        UnitSlip(-1.0, 0.0, "have the opposite sign to the runs", "Reverse one of them."),
    ]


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

    if not telling.any() or outside(observed) < _MOSTLY:
        return None
    converted = {slip: (observed - slip.shift) / slip.scale for slip in _slips()}
    # A conversion must mend the size of the swings as well as the level.
    swings = np.quantile(outputs.std(1), [0.01, 0.99]) * [1 / 1.4, 1.4]
    fitting = [
        slip
        for slip, values in converted.items()
        if outside(values) < _SELDOM and swings[0] <= values.std() <= swings[1]
    ]
    return min(fitting, key=lambda slip: np.mean((converted[slip] - middle) ** 2), default=None)
