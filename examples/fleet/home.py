"""A home's daily use of electricity, from its size and the outdoor temperature."""

from pathlib import Path

import numpy as np
import pandas as pd


def daily_use(p):
    outdoors = pd.read_csv(Path(__file__).with_name("weather.csv"), index_col=0, parse_dates=True)[
        "Te"
    ]
    return p["base"] + p["area"] / 100 * p["loss"] * np.logaddexp(0, p["balance"] - outdoors)
