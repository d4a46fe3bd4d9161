"""The real records, each with a simple simulator and priors that a modeller might have chosen.

Every simulator takes parameters (M, P) in the order of its priors, and gives the series (M, N).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from benchmarks import annex58
from benchmarks.common import float64
from calibro_jax import testbox


@dataclass
class Case:
    """One record. The steps that are true in ``held_out`` are predicted, and never fitted."""

    name: str
    simulate: Callable[[np.ndarray], np.ndarray]
    priors: dict[str, tuple[float, float]]
    observed: np.ndarray
    time: pd.Index | None
    held_out: np.ndarray
    boundary: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict = field(default_factory=dict)  # of `Measurements`
    runs: int = 100


def _last(count: int, held: int) -> np.ndarray:
    return np.arange(count) >= count - held


def degree_day_model(outdoors: np.ndarray, in_period: np.ndarray) -> Callable:
    """Use per day, per degree below a balance point and, with a fourth parameter, per degree above 20 °C."""

    def simulate(z):
        daily = z[:, :1] + z[:, 1:2] * np.maximum(z[:, 2:3] - outdoors, 0)
        if z.shape[1] > 3:
            daily = daily + z[:, 3:] * np.maximum(outdoors - 20, 0)
        return daily @ in_period

    return simulate


def homes(folder: Path) -> Iterator[Case]:
    """Every series of six or more bills. One of two years or more is fitted again without its last year."""
    stations = pd.read_csv(folder / "homes.csv", index_col="home")["station"]
    typical = pd.read_csv(folder / "typical_year.csv", index_col="day_of_year")
    bills = pd.read_csv(folder / "bills.csv", parse_dates=["start", "end"])
    for (home, fuel), own in bills.groupby(["home", "fuel"]):
        if len(own) < 6:
            continue
        days = pd.date_range(own["start"].min(), own["end"].max())
        outdoors = typical[stations[home]].loc[np.minimum(days.day_of_year, 365)].to_numpy()
        dates = days.to_numpy()[:, None]
        in_period = 1.0 * ((dates >= own["start"].to_numpy()) & (dates < own["end"].to_numpy()))
        daily = own["use"].sum() / in_period.sum()
        priors = {"base": (0, 1.5 * daily), "heating": (0, 0.5 * daily), "balance": (8.0, 22.0)}
        if fuel == "electricity":
            priors |= {"heating": (0, 0.2 * daily), "cooling": (0, 0.6 * daily)}
        periods = pd.IntervalIndex.from_arrays(own["start"], own["end"], closed="left")
        common = degree_day_model(outdoors, in_period), priors, own["use"].to_numpy(), periods
        settings = {"settings": {"aggregate": "sum", "unit": own["unit"].iloc[0]}, "runs": 60}
        yield Case(f"{fuel}/{home}", *common, _last(len(own), 0), **settings)
        if len(own) >= 23:
            yield Case(f"last year/{home} {fuel}", *common, _last(len(own), 12), **settings)


def meters(folder: Path) -> Iterator[Case]:
    """A change-point model with day types. The later year is the one with no retrofit."""
    for name in ("LO_1", "LO_2", "PS_1", "PS_2"):
        before, after = (
            pd.read_csv(folder / f"{name}_{part}.csv", index_col="date", parse_dates=True)
            for part in ("before", "after")
        )
        table = pd.concat([before, after.assign(kWh=after["kWh_no_retrofit"])])
        outdoors, day, mean = table["Te"].to_numpy(), table.index.day_of_week, before["kWh"].mean()
        shut = np.array([day == 5, day == 6, (table["vacation"] > 0) & (day < 5)], float)
        shut = shut[shut.any(1)]

        def simulate(z, outdoors=outdoors, shut=shut):
            weather = z[:, 1:2] * np.maximum(outdoors - z[:, 3:4], 0)
            weather += z[:, 2:3] * np.maximum(z[:, 3:4] - outdoors, 0)
            return (z[:, :1] + weather) * (1 - z[:, 4:] @ shut)

        priors = {
            "base": (0.5 * mean, 1.6 * mean),
            "cooling": (0, 0.08 * mean),
            "heating": (0, 0.05 * mean),
            "balance": (5.0, 20.0),
        } | dict.fromkeys(["saturday", "sunday", "vacation"][: len(shut)], (0.0, 0.8))
        record = table["kWh"].to_numpy(), table.index, _last(len(table), len(after))
        yield Case(f"meters/{name}", simulate, priors, *record, {"Te": outdoors}, {"unit": "kWh"})


def _reservoir(inflow: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Inflows (M, N) through first-order lags (M,), each starting at its mean."""
    kept, mean = np.exp(-1 / days), inflow.mean(1, keepdims=True)
    return mean + np.array(
        [signal.lfilter([1 - k], [1, -k], row) for k, row in zip(kept, inflow - mean)]
    )


def wells(folder: Path) -> Iterator[Case]:
    """A reservoir of rain less evaporation, from which a drain takes a share above its mean."""
    for name in ("Netherlands", "Sweden_2"):
        train, test, weather = (
            pd.read_csv(folder / f"{name}_{part}.csv", index_col="date", parse_dates=True)
            for part in ("train", "test", "weather")
        )
        heads = pd.concat([train, test])["head"]
        rows, weather = weather.index.get_indexer(heads.index), weather.interpolate()

        def simulate(z, weather=weather, rows=rows):
            net = weather["rr"].to_numpy() - z[:, 2:3] * weather["et"].to_numpy()
            store = _reservoir(net - net.mean(1, keepdims=True), z[:, 3])[:, rows]
            return z[:, :1] + z[:, 1:2] * (store - z[:, 4:] * np.maximum(store, 0))

        mean, sd = train["head"].mean(), train["head"].std()
        priors = {
            "level": (mean - sd, mean + 2 * sd),
            "gain": (0.3 * sd, 3 * sd),
            "evaporation": (0.4, 2.0),
            "days": (15.0, 150.0),
            "drain": (0.0, 0.95),
        }
        record = heads.to_numpy(), heads.index, _last(len(heads), len(test))
        yield Case(f"wells/{name}", simulate, priors, *record, settings={"unit": "m"})


def rivers(folder: Path) -> Iterator[Case]:
    """A soil store and two reservoirs, as weekly means: a year to warm up, three to fit, and two held out."""
    table = pd.read_csv(folder / "rivers.csv", parse_dates=["date"])
    priors = {
        "soil": (30.0, 500.0),
        "shape": (0.5, 5.0),
        "quick_share": (0.05, 0.95),
        "slow_days": (10.0, 150.0),
        "rain_factor": (0.6, 1.4),
    }
    for gauge, own in table.groupby("gauge"):
        if own["flow"].nunique() == 1:  # One gauge has a filler and no readings. A fit refuses it.
            continue

        def weekly(values):
            return values[..., 365 : 365 + 7 * 260].reshape(*values.shape[:-1], 260, 7).mean(-1)

        def simulate(z, own=own):
            wetness, runoff = np.full(len(z), 0.6), []
            for rain, demand in own[["rain", "pet"]].to_numpy():
                runoff.append(z[:, 4] * rain * wetness ** z[:, 1])
                gain = z[:, 4] * rain - runoff[-1] - demand * wetness
                wetness = np.minimum(wetness + gain / z[:, 0], 1)
            runoff = np.transpose(runoff)
            quick, slow = _reservoir(runoff, np.full(len(z), 1.5)), _reservoir(runoff, z[:, 3])
            return weekly(slow + z[:, 2:3] * (quick - slow))

        time = pd.DatetimeIndex(own["date"].iloc[365::7][:260])
        record = weekly(own["flow"].to_numpy()), time, _last(260, 104)
        yield Case(f"rivers/{gauge}", simulate, priors, *record, settings={"unit": "mm/day"})


def annex58_rolbs(folder: Path) -> Iterator[Case]:
    """The test box with a lag in its heater, fitted to three days of the four."""
    indoor, _, weather = annex58.read(folder)
    box = testbox.simulator("M7", weather)

    def simulate(z):
        with float64():
            return np.array([box(row) for row in z])

    record = indoor.observed, indoor.time, _last(len(indoor), 96), indoor.boundary
    settings = {"noise_sd": indoor.noise_sd, "angles": ["Wd"]}
    yield Case("Annex 58/box", simulate, testbox.PRIORS["M7"], *record, settings)


def calibro_wall(folder: Path) -> Iterator[Case]:
    """The heat flux into a wall: conduction from lagged temperatures, and storage at the inner face."""
    flux, air = pd.read_csv(folder / "obs.csv")["x"].to_numpy(), pd.read_csv(folder / "bc.csv")

    def simulate(z):
        outside, inside = (np.tile(air[key].to_numpy(), (len(z), 1)) for key in ("Te", "Ti"))
        through = _reservoir(_reservoir(outside - inside, z[:, 1]), z[:, 1])
        return z[:, :1] * through - z[:, 2:3] * (inside - _reservoir(inside, z[:, 3]))

    priors = {"U": (0.1, 0.8), "lag": (2.0, 40.0), "surface": (0.0, 4.0), "storage": (1.0, 20.0)}
    boundary = {key: air[key].to_numpy() for key in air}
    yield Case("Calibro/wall", simulate, priors, flux, None, _last(len(flux), 338), boundary)


def calibro_building(folder: Path) -> Iterator[Case]:
    """Only runs are published, so the simulator is a quadratic through them."""
    design, outputs = pd.read_csv(folder / "TT.csv"), pd.read_csv(folder / "Y.csv").to_numpy().T

    def terms(z):
        x = np.column_stack([np.ones(len(z)), (z - design.mean().values) / design.std().values])
        return (x[:, :, None] * x[:, None, :]).reshape(len(z), -1)

    surface = np.linalg.lstsq(terms(design.to_numpy()), outputs)[0]
    priors = {name: (column.min(), column.max()) for name, column in design.items()}
    observed = pd.read_csv(folder / "obs.csv")["obs"].to_numpy()
    yield Case(
        "Calibro/building", lambda z: terms(z) @ surface, priors, observed, None, _last(38, 9)
    )


SETS = {
    each.__name__: each
    for each in (wells, annex58_rolbs, calibro_wall, calibro_building, meters, rivers, homes)
}
