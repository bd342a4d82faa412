"""Fit the hourly Markov chain of EnergyStorage, and write it to envs/dk1_prices.toml.

    python -m experiments.fit_prices PRICES.csv

The file has the columns `utc` and `eur_per_mwh`, one row an hour. Each local hour's prices are
ranked and cut into modes, narrow at the ends so that negative prices and spikes keep their own.
A mode's price is its mean, and transitions are counted between consecutive hours.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from ace_gym._arrays import Floats, Ints

EDGES = (0.04, 0.15, 0.35, 0.65, 0.85, 0.96)  # the quantiles between modes
TARGET = Path(__file__).parent.parent / "envs" / "dk1_prices.toml"
HEADER = """\
# Written by experiments/fit_prices.py from the DK1 day-ahead prices of 2024.
# Source: Energinet (www.energidataservice.dk), CC BY 4.0.
# For each local hour from midnight: each mode's mean in EUR/MWh, and how often each mode
# (row) was followed by each mode of the next hour (column).
"""


def fit(path: Path) -> tuple[Floats, Ints]:
    """Return prices by hour and mode, and counts by hour, mode and next mode."""
    table = pd.read_csv(path)
    times = pd.to_datetime(table["utc"], utc=True).dt.tz_convert("Europe/Copenhagen")
    hours, prices = times.dt.hour.to_numpy(), table["eur_per_mwh"]
    modes = np.searchsorted(EDGES, prices.groupby(hours).rank(method="first", pct=True))
    means = prices.groupby([hours, modes]).mean().unstack().to_numpy()
    steps = np.flatnonzero(np.diff(hours) % 24 == 1)  # all but the two clock changes
    counts = np.zeros((*means.shape, means.shape[1]), dtype=np.int64)
    np.add.at(counts, (hours[steps], modes[steps], modes[steps + 1]), 1)
    return means, counts


def to_toml(means: Floats, counts: Ints) -> str:
    hours = [
        f"\n[[hour]]  # {hour:02d}:00\nprices = {prices.round(2).tolist()}\ncounts = [\n"
        + "".join(f"    {row},\n" for row in rows.tolist())
        + "]\n"
        for hour, (prices, rows) in enumerate(zip(means, counts, strict=True))
    ]
    return HEADER + "".join(hours)


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit the price chain of EnergyStorage.")
    parser.add_argument("prices", type=Path, help="a CSV file with utc and eur_per_mwh")
    parser.add_argument("--out", type=Path, default=TARGET)
    arguments = parser.parse_args()
    arguments.out.write_text(to_toml(*fit(arguments.prices)), encoding="utf-8")
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    main()
