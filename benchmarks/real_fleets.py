"""Real fleets, with each member cut to a short record: pooled, alone, and by least squares, on the rest of it."""

import time
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import calibro_jax as cj

BILLS, WEEKS = 4, 26  # that each member keeps, from a random start
# By fuel: priors for a home of 200 m², in its unit a day and a degree day.
HOMES = {
    "electricity": {
        "base": (2.0, 90.0),
        "heating": (0.0, 6.0),
        "balance": (8.0, 22.0),
        "cooling": (0.0, 15.0),
    },
    "natural gas": {"base": (0.0, 2.5), "heating": (0.0, 0.8), "balance": (8.0, 22.0)},
}
RIVERS = {
    "soil": (30.0, 500.0),
    "shape": (0.5, 5.0),
    "quick_share": (0.05, 0.95),
    "slow_days": (10.0, 150.0),
    "rain_factor": (0.6, 1.4),
}


def _daily(z, area, outdoors):
    z = np.atleast_2d(z)
    use = z[:, :1] + z[:, 1:2] * np.maximum(z[:, 2:3] - outdoors, 0)
    use = use + z[:, 3:4] * np.maximum(outdoors - 20, 0) if z.shape[1] > 3 else use
    return use * np.sqrt(np.reshape(area, (-1, 1)) / 200)


def _least_squares(simulate, priors, observed):
    low, high = np.transpose(list(priors.values()))
    ends = (
        optimize.least_squares(
            lambda u: simulate(low + u * (high - low)) - observed,
            start + 0 * low,
            bounds=(0, 1),
            ftol=1e-4,
        )
        for start in (0.25, 0.6)
    )
    return low + min(ends, key=lambda end: end.cost).x * (high - low)


def homes(folder: Path, fuel: str, seed: int):
    """An ensemble for each weather station, over the floor area."""
    generator, priors = np.random.default_rng(seed), HOMES[fuel]
    inputs = pd.read_csv(folder / "homes.csv", index_col="home")[["area", "station"]]
    typical = pd.read_csv(folder / "typical_year.csv", index_col="day_of_year")
    bills = pd.read_csv(folder / "bills.csv", parse_dates=["start", "end"]).query("fuel == @fuel")
    days, design = (
        pd.date_range(bills["start"].min(), bills["end"].max()),
        cj.design(priors | {"area": (50, 400)}, 128),
    )
    weather = typical.loc[np.minimum(days.day_of_year, 365)].set_axis(days)
    runs = {
        station: cj.Ensemble(
            design,
            _daily(design[list(priors)].to_numpy(), design["area"].to_numpy(), column.to_numpy()),
            priors,
            time=days,
            inputs="area",
        )
        for station, column in weather.items()
    }
    fitted, rest, plain = {}, {}, {}
    for home, own in bills.groupby("home"):
        if len(own) < BILLS + 4:
            continue
        kept = np.isin(
            np.arange(len(own)), generator.integers(len(own) - BILLS + 1) + np.arange(BILLS)
        )
        periods, use = (
            pd.IntervalIndex.from_arrays(own["start"], own["end"], closed="left"),
            own["use"].to_numpy(),
        )
        fitted[home], rest[home] = (
            cj.Measurements(use[each], time=periods[each], aggregate="sum")
            for each in (kept, ~kept)
        )
        inside = (days.to_numpy()[:, None] >= own["start"].to_numpy()) & (
            days.to_numpy()[:, None] < own["end"].to_numpy()
        )
        known = (
            inputs.loc[home, "area"],
            weather[inputs.loc[home, "station"]].to_numpy()[inside.any(1)],
        )

        def simulate(z, steps=kept, known=known, inside=1.0 * inside[inside.any(1)]):  # noqa: B008
            return _daily(z, *known)[0] @ inside[:, steps]

        plain[home] = simulate(_least_squares(simulate, priors, use[kept]), ~kept)
    return runs, {"inputs": inputs}, fitted, rest, plain


def river(z, x):
    """The weekly flow from a soil store and two reservoirs, in steps of a day. ``x`` has each weekday's rain."""
    soil, shape, quick_share, slow_days, rain_factor = z

    def day(state, weather):
        (wetness, quick, slow), (rain, demand) = state, weather
        runoff = rain_factor * rain * wetness**shape
        wetness = jnp.clip(
            wetness + (rain_factor * rain - runoff - demand * wetness) / soil, 1e-3, 1
        )
        quick, slow = (
            quick + (runoff - quick) * 0.49,
            slow - (runoff - slow) * jnp.expm1(-1 / slow_days),
        )
        return (wetness, quick, slow), slow + quick_share * (quick - slow)

    rain = jnp.stack([x[f"rain {k}"] for k in range(7)], axis=1).ravel()
    start = 0.6 + 0 * soil, x["mean_rain"] / 2 + 0 * soil, x["mean_rain"] / 2 + 0 * soil
    return jax.lax.scan(day, start, (rain, jnp.repeat(x["pet"], 7)))[1].reshape(-1, 7).mean(1)


def rivers(folder: Path, seed: int):
    """A JAX simulator under each catchment's own weather. Half a year is fitted, after as long to warm up."""
    table, generator = (
        pd.read_csv(folder / "rivers.csv", parse_dates=["date"]),
        np.random.default_rng(seed),
    )
    fitted, rest, plain, rain, simulate = {}, {}, {}, {}, jax.jit(river)
    for gauge, own in table.groupby("gauge"):
        weeks = len(own) // 7
        flow, pet, each_day = (
            own[key].to_numpy()[: 7 * weeks].reshape(weeks, 7) for key in ("flow", "pet", "rain")
        )
        x, rain[gauge] = (
            {f"rain {k}": each_day[:, k] for k in range(7)} | {"pet": pet.mean(1)},
            each_day[:52].mean(),
        )
        week, first = np.arange(weeks), 52 + generator.integers(52)
        kept, dates = (
            (week >= first) & (week < first + WEEKS),
            pd.DatetimeIndex(own["date"].iloc[: 7 * weeks : 7]),
        )
        held, flow, head = (week >= 52) & ~kept, flow.mean(1), slice(first - WEEKS, first + WEEKS)
        fitted[gauge] = cj.Measurements(
            np.where(kept, flow, np.nan)[head],
            {k: v[head] for k, v in x.items()},
            time=dates[head],
            transform="sqrt",
        )
        rest[gauge] = cj.Measurements(np.where(held, flow, np.nan), x, time=dates)
        with jax.enable_x64(True):
            run = lambda z, x=x | {"mean_rain": rain[gauge]}: np.asarray(simulate(z, x))  # noqa: B008, E731
            plain[gauge] = run(
                _least_squares(lambda z, run=run, kept=kept: run(z)[kept], RIVERS, flow[kept])
            )
    return (
        river,
        {"inputs": pd.DataFrame({"mean_rain": rain}), "priors": RIVERS},
        fitted,
        rest,
        plain,
    )


def score(name: str, runs, options, fitted, rest, plain) -> dict:
    """Each member's RMSE on the rest of its record is taken over its mean there."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.CalibrationWarning)
        began, pooled = time.perf_counter(), cj.calibrate_fleet(runs, fitted, **options)
        seconds, alone = (
            time.perf_counter() - began,
            cj.calibrate_fleet(runs, fitted, pool=False, **options),
        )
        ours, theirs = (
            each.predict(measured={member: rest[member] for member in pooled})
            for each in (pooled, alone)
        )
    least = replace(
        ours, table=ours.table.assign(mean=np.concatenate([plain[member] for member in pooled]))
    )

    def errors(prediction):
        table = prediction.table.dropna(subset="observed")
        squares = ((table["observed"] - table["mean"]) ** 2).groupby(level=0).mean()
        return squares**0.5 / table["observed"].groupby(level=0).mean()

    counts = pooled.members["status"].value_counts()
    return {
        "Fleet": f"{name} ({len(pooled)})",
        **{
            key: f"{errors(each).median():.0%} ({errors(each).mean():.0%})"
            for key, each in (("Pooled", ours), ("Alone", theirs), ("Least squares", least))
        },
        "Better than alone": f"{np.mean(errors(ours) < errors(theirs)):.0%}",
        "NMBE": f"{ours.scores['nmbe']:+.1%}",
        "In the band": f"{ours.scores['coverage']:.0%}",
        "Set apart, failed": f"{counts.get('set apart', 0)}, {counts.get('failed', 0)}",
        "Warnings": ", ".join(each.code for each in pooled.warnings) or "none",
        "Seconds": f"{seconds:.0f}",
    }


def lines(folder: Path, sets, seed: int = 10):
    """A line for each fleet that is among those sets, and in the folder."""
    if "homes" in sets and (folder / "homes").is_dir():
        yield from (score(fuel, *homes(folder / "homes", fuel, seed)) for fuel in HOMES)
    if "rivers" in sets and (folder / "rivers").is_dir():
        yield score("rivers", *rivers(folder / "rivers", seed))
