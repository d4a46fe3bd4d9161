"""A house whose use is linear in its parameters, so that least squares gives what is right."""

import functools

import numpy as np
import pandas as pd
from scipy import signal

import calibro_jax as cj

DAYS = pd.date_range("2021-01-01", "2023-12-31")
_SEASON = 10 - 10 * np.cos(2 * np.pi * np.arange(len(DAYS)) / 365)
OUTDOORS = pd.Series(_SEASON + 2.5 * np.random.default_rng(0).standard_normal(len(DAYS)), DAYS)
COLD = np.maximum(16 - OUTDOORS, 0)
PRIORS, TRUE = {"base": (2, 30), "loss": (0.5, 6)}, {"base": 9.0, "loss": 2.5}


def house(p):
    return p["base"] + p["loss"] * COLD


@functools.cache
def runs(year=None):
    design = cj.design(PRIORS, 24)
    outputs = [house(p).loc[year or slice(None)] for p in design.to_dict("records")]
    return cj.Ensemble(design, outputs, PRIORS, unit="kWh")


def errors(seed, sd=1.0, memory=0.0):
    kept = np.exp(-1 / memory) if memory else 0.0
    shocks = np.random.default_rng(seed).standard_normal(len(DAYS) + 500)
    return pd.Series(sd * signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], shocks)[500:], DAYS)


def measured(use, year, **options):
    return cj.Measurements(use.loc[year], {"Te": OUTDOORS.loc[year]}, unit="kWh", **options)


def bills(use, year, **options):
    months = use.loc[year].groupby(use.loc[year].index.to_period("M")).sum()
    return cj.Measurements(months, {"Te": OUTDOORS}, aggregate="sum", unit="kWh", **options)


def fit(given):
    return cj.calibrate(runs(), given, ess=100, discrepancy="skip")


@functools.cache
def baseline():
    return fit(measured(house(TRUE) + errors(0), "2021"))
