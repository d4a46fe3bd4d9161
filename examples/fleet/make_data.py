"""Invent the weather, some homes and their bills, and write them beside this file.

The homes lose more heat in the wind, which the model knows nothing of. One has a bill that is no number.
"""

from pathlib import Path

import numpy as np
import pandas as pd


def write(folder, count=60):
    generator, days = (
        np.random.default_rng(1),
        pd.date_range("2023-01-01", "2024-01-31", name="date"),
    )
    outdoors = (
        10
        - 9 * np.cos(2 * np.pi * np.arange(len(days)) / 365 - 0.3)
        + generator.normal(0, 3, len(days))
    )
    wind = np.repeat(generator.uniform(1, 7, 40), 10)[: len(days)]
    pd.DataFrame({"Te": outdoors, "wind": wind}, days).round(1).to_csv(folder / "weather.csv")

    homes, bills = [], []
    for name in (f"{number:03}" for number in range(1, count + 1)):
        area, built = generator.integers(60, 240), generator.integers(1930, 2020)
        base, balance = generator.normal(9, 1.5), generator.normal(16, 0.7)
        loss = generator.normal(1.6 - 0.008 * (built - 1975), 0.12) * (1 + 0.08 * (wind - 4))
        daily = base + area / 100 * loss * np.logaddexp(0, balance - outdoors)
        lengths = generator.integers(28, 33, generator.integers(6, 13))
        edges = generator.integers(len(days) - lengths.sum()) + np.append(0, lengths.cumsum())
        homes.append((name, area, built))
        for start, end in zip(edges, edges[1:]):
            use = daily[start:end].sum() * generator.normal(1, 0.03)
            bills.append([name, days[start].date(), days[end].date(), round(use), "kWh"])
    bills[-1][3] = "estimated"
    pd.DataFrame(homes, columns=["home", "area", "built"]).to_csv(folder / "homes.csv", index=False)
    pd.DataFrame(bills, columns=["home", "start", "end", "use", "unit"]).to_csv(
        folder / "bills.csv", index=False
    )


if __name__ == "__main__":
    write(Path(__file__).parent)
