"""Summarise the Brazilian power system for Hydrothermal, and write envs/brazil_summary.toml.

    python -m experiments.fit_brazil FOLDER

The folder holds the CSV files of the hydro-thermal example in Lingquan Ding's msppy. The northern
region is merged with the transit node, which it reaches by a line without a limit.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

REGIONS = ("south-east", "south", "north-east", "north")
LINES = ((0, 1), (0, 2), (0, 3), (2, 3))
TRANSIT = 4  # the node that stands in for region 3 in the table of exchanges
BLOCKS = 3  # of equal capacity, in each region's merit order
TARGET = Path(__file__).parent.parent / "envs" / "brazil_summary.toml"
HEADER = """\
# Written by experiments/fit_brazil.py. Summary figures of the Brazilian power system, from the
# data in msppy (Copyright (c) 2019, Lingquan Ding; BSD-3-Clause). Lists run over the regions
# south-east, south, north-east and north. Energy is in GW-months, and power in GW.
"""


def fit(folder: Path) -> dict[str, Any]:
    def read(name: str, **options: Any) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv", index_col=0, **options)

    hydro, exchange, deficit = read("hydro") / 1000, read("exchange").to_numpy(), read("deficit")
    plants = [read(f"thermal_{i}").sort_values("OBJ") for i in range(len(REGIONS))]
    history = np.array([read(f"hist_{i}", sep=";") for i in range(len(REGIONS))]) / 1000
    means = np.nanmean(history, axis=1)  # by region and month
    wetness = pd.DataFrame((history / means[:, None]).reshape(len(REGIONS), -1).T)
    persistence = np.array([wetness[i].autocorr() for i in wetness])
    shocks = (wetness - persistence * wetness.shift()) / (1 - persistence)
    nodes = np.where(np.array(LINES) == 3, TRANSIT, LINES)
    must_run = np.array([each["LB"].sum() for each in plants])
    return {
        "capacity": hydro["UB"].iloc[:4],
        "initial": hydro["INITIAL"].iloc[:4],
        "turbines": hydro["UB"].iloc[8:],
        "demand": (read("demand").to_numpy() - must_run) / 1000,  # less what must run
        "inflow": means.T,
        "persistence": persistence,
        "shock_deviation": shocks.std(),
        "shock_correlation": shocks.corr(),
        "thermal_capacity": [(each["UB"] - each["LB"]).sum() / 1000 for each in plants],
        "thermal_costs": [_block_costs(each) for each in plants],
        "deficit_shares": deficit["DEPTH"],
        "deficit_costs": deficit["OBJ"],
        "lines": LINES,
        "line_limits": [(-exchange[j, i] / 1000, exchange[i, j] / 1000) for i, j in nodes],
    }


def _block_costs(plants: pd.DataFrame) -> np.ndarray:
    """Return the mean price in each of the equal parts of a merit order."""
    room = plants["UB"] - plants["LB"]
    power, cost = np.append(0, room.cumsum()), np.append(0, (room * plants["OBJ"]).cumsum())
    edges = np.linspace(0, power[-1], BLOCKS + 1)
    return np.diff(np.interp(edges, power, cost)) / np.diff(edges)


def to_toml(figures: dict[str, Any]) -> str:
    lines = []
    for name, value in figures.items():
        table = np.asarray(value).round(2)
        rows = "".join(f"    {row},\n" for row in table.tolist())
        lines.append(f"{name} = {table.tolist()}" if table.ndim == 1 else f"{name} = [\n{rows}]")
    return "\n".join([HEADER, *lines, ""])


def main() -> None:
    parser = argparse.ArgumentParser(description="Summarise the Brazilian power system.")
    parser.add_argument("folder", type=Path, help="the folder of msppy's CSV files")
    parser.add_argument("--out", type=Path, default=TARGET)
    arguments = parser.parse_args()
    arguments.out.write_text(to_toml(fit(arguments.folder)), encoding="utf-8")
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    main()
