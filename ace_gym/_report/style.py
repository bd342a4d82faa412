"""What the report's figures share: each agent's look, and axes that span powers of ten."""

import math
from collections.abc import Iterable
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from ace_gym._jobs.benchmark_options import TITLES


class Look(NamedTuple):
    color: str
    marker: str


# Okabe and Ito's colours, which stay apart under colour blindness.
_LOOKS = {
    TITLES["ace"]: Look("#0072b2", "o"),
    TITLES["textbook"]: Look("#56b4e9", "P"),
    TITLES["mpc"]: Look("#e69f00", "s"),
    TITLES["schedule"]: Look("#cc79a7", "X"),
    TITLES["ppo"]: Look("#d55e00", "D"),
    TITLES["sac"]: Look("#009e73", "^"),
    TITLES["td3"]: Look("#808000", "v"),
    TITLES["myopic"]: Look("#555555", "<"),
    TITLES["random"]: Look("#aaaaaa", "."),
}
_OTHERS = (Look("#000000", "*"), Look("#6a3d9a", "p"), Look("#8c510a", "h"), Look("#e7298a", ">"))
BAND = "#c9dcea"
STYLE: Any = {
    "text.parse_math": False,  # a user's names are text
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ace-gym",
}


def looks(titles: Iterable[str]) -> dict[str, Look]:
    """Return each agent's look by its title, ours first."""
    given = list(dict.fromkeys(titles))
    others = [title for title in given if title not in _LOOKS]
    ours = {title: look for title, look in _LOOKS.items() if title in given}
    return ours | {title: _OTHERS[k % len(_OTHERS)] for k, title in enumerate(others)}


def logarithmic(axis: Any, values: list[float], formatter: Any, least: float = 0.0) -> str:
    """Fit an axis to values: logarithmic down to about `least`, and linear below if need be.

    Returns the words for its label that say which.
    """
    top = max(*values, 1e-9)
    smallest = max(min((value for value in values if value > 0), default=top), top * 1e-5, least)
    powers = 10.0 ** np.arange(math.floor(math.log10(smallest)), math.ceil(math.log10(top)) + 2)
    name, lowest = axis.axis_name, min(values)
    getattr(axis.axes, f"set_{name}scale")("symlog", linthresh=powers[0], linscale=0.6)
    axis.set_major_locator(FixedLocator([0, *powers]))
    axis.set_major_formatter(formatter)
    axis.set_minor_locator(NullLocator())
    start = powers[0] if lowest >= powers[0] else 1.2 * min(lowest, 0.0) - 0.15 * powers[0]
    axis.axes.set(**{f"{name}lim": (start, max(1.6 * top, powers[1]))})
    if lowest >= powers[0]:
        return "logarithmic"
    return f"logarithmic, but linear below {axis.get_major_formatter()(powers[0])}"


def legend(figure: Figure, handles: dict[str, Any], columns: int = 8) -> None:
    labels = [f" {label[:40]}" for label in handles]  # one that starts with _ would be dropped
    figure.legend(
        [*handles.values()],
        labels,
        loc="outside upper center",
        ncols=columns,
        columnspacing=1.0,
        handletextpad=0.1,
    )


def svg(figure: Figure) -> bytes:
    figure.savefig(data := BytesIO(), format="svg", metadata={"Date": None})
    return data.getvalue()
