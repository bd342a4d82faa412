"""A benchmark's results in words and table cells, for the terminal, the report and the docs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ace_gym._report.intervals import Estimate
from ace_gym._report.scores import mean_places, ranking
from ace_gym._report.standings import KNOW_THE_MODEL, Row, Standing

Table = tuple[list[str], list[list[str]]]  # a header, and rows

ABSENT = "\N{EN DASH}"
INTERVALS = "In brackets are 95% intervals, cut off at the lower bound."
SCORES = (
    "A score is 0 for random play and 1 for the lower bound. IQM is the interquartile mean of all "
    "runs' scores, with a 95% interval from a bootstrap over the seeds of each environment."
)
_HEADER = (
    "Agent",
    "Expected cost",
    "Above the lower bound",
    "Above the upper bound",
    "Worst stage",
    "Seeds",
    "Steps",
    "Seconds",
)


def spell(value: Estimate, sign: str = "", most: int = 8, figures: int = 2) -> str:
    """Show so many figures of the interval's reach, and round its ends outwards."""
    size = max(value.high - value.mean, abs(value.mean) / 1000)
    digits = int(np.clip(figures - 1 - math.floor(math.log10(size)), 0, most)) if size else 0
    low, high = _rounded_out(value.low, value.high, digits)
    return f"{value.mean:z.{digits}f}{sign} ({low} to {high})"


def optimum(standing: Standing) -> str:
    """Return the bounds, each rounded away from the optimum."""
    if standing.lower is None:
        return "no bounds"
    lower, upper = bounds(standing)
    return f"at least {lower}" if standing.upper is None else f"{lower} to {upper}"


def bounds(standing: Standing) -> tuple[str, str]:
    """Return six figures of each bound."""
    lower = standing.lower or 0.0
    size = max(abs(lower), abs(standing.upper or 0.0)) or 1.0
    digits = int(np.clip(5 - math.floor(math.log10(size)), 0, 12))
    low, high = _rounded_out(lower, lower if standing.upper is None else standing.upper, digits)
    return low, ABSENT if standing.upper is None else high


def as_quoted(standing: Standing) -> Standing:
    """Round the bounds as they are shown, so that gaps are from the figures that others quote."""
    lower, upper = bounds(standing)
    return replace(standing, lower=float(lower), upper=None if upper == ABSENT else float(upper))


def _rounded_out(low: float, high: float, digits: int) -> tuple[str, str]:
    # The inner rounding keeps 0.07, which is 0.07000000000000001, from becoming 0.08.
    ends = math.floor(round(low * 10**digits, 6)), math.ceil(round(high * 10**digits, 6))
    return f"{ends[0] / 10**digits:z.{digits}f}", f"{ends[1] / 10**digits:z.{digits}f}"


def details(standing: Standing) -> Table:
    """Return every agent's figures on one environment, without the columns that are empty."""
    rest = [row for row in standing.rows if row not in standing.ranked]
    rows = [_cells(standing, row) for row in standing.ranked + rest]
    kept = [i for i in range(len(_HEADER)) if i < 2 or any(row[i] != ABSENT for row in rows)]
    return [_HEADER[i] for i in kept], [[row[i] for i in kept] for row in rows]


def _cells(standing: Standing, row: Row) -> list[str]:
    if not row.costs:
        return [row.label, "failed", *[ABSENT] * (len(_HEADER) - 2)]
    seeds = f"{len(row.costs)}" + (f" ({row.missing} failed)" if row.missing else "")
    spent = [
        f"{row.steps:,.0f}" if row.steps else ABSENT,
        ABSENT if row.seconds is None else f"{row.seconds:.1f}",
    ]
    cost, (factor, sign) = standing.possible(row.cost), standing.unit
    if row not in standing.ranked:
        return [row.label, spell(cost), *[ABSENT] * 3, seeds, *spent]
    upper = standing.upper
    return [
        row.label,
        spell(cost),
        spell(standing.gap(row), sign, most=4),
        ABSENT if upper is None else spell(cost.above(upper, factor), sign, most=4),
        ABSENT if row.worst_stage is None else str(row.worst_stage),
        seeds,
        *spent,
    ]


def overview(standings: Sequence[Standing]) -> Table:
    """Return each agent's gap to the lower bound, with a row for each environment."""
    titles = dict.fromkeys(mean_places(standings))
    titles |= dict.fromkeys(row.title for each in standings for row in each.ranked)
    rows = []
    for each in standings:
        gaps = {row.title: spell(each.gap(row), each.unit[1], 3, 1) for row in each.ranked}
        rows.append([each.title, *(gaps.get(title, ABSENT) for title in titles)])
    return ["Environment", *titles], rows


def ranks(standings: Sequence[Standing]) -> tuple[Table, str]:
    """Return the agents from the best down, and a sentence on how they were ranked."""
    titles = {row.title for each in standings for row in each.rows if row.agent != "random"}
    if not (ranked := ranking(standings)):
        places = mean_places(standings)
        rows = [[title, f"{place:.3g}"] for title, place in places.items()]
        words = (
            "Agents are in order of their mean place. Scores that compare across environments need "
            "random among the agents, and for it to be clearly worse than the lower bound."
        )
        return (["Agent", "Mean place"], rows), words + _left_out(titles - places.keys())
    rows = []
    for each in ranked:
        means, row = each.table.mean(axis=0), each.row
        worst = f"{means.min():z.3f} on {standings[int(means.argmin())].title}"
        uses = f"{row.steps:,.0f} steps" if row.steps else ABSENT
        uses = "the model" if row.agent in KNOW_THE_MODEL else uses
        rows.append([row.title, spell(each.iqm, most=5), worst, uses, str(len(each.table))])
    header = ["Agent", "IQM score", "Lowest score", "Uses", "Seeds"]
    return (header, rows), SCORES + _left_out(titles - {each.row.title for each in ranked})


def _left_out(titles: set[str]) -> str:
    return f" Not ranked, since runs failed: {', '.join(sorted(titles))}." if titles else ""


def rivals(standing: Standing) -> list[str]:
    """Return a sentence for each agent that costs less than ACE."""
    found = []
    for row in standing.ranked if (ace := standing.row("ace")) else ():
        if ace is None or row.agent == "ace" or row.cost.mean >= ace.cost.mean:
            continue
        ahead = ace.cost.mean - row.cost.mean
        margin = math.hypot(ace.cost.high - ace.cost.mean, row.cost.high - row.cost.mean)
        lead = row.lead or Estimate(ahead, ahead - margin, ahead + margin)
        verdict = "beats ACE" if lead.low > 0 else "is ahead of ACE, within the error,"
        found.append(f"{row.label} {verdict} on {standing.title}, by {spell(lead)} in cost.")
    return found


def remarks(standing: Standing) -> list[str]:
    """Return what a reader of one environment's table must also know."""
    found = rivals(standing)
    if any(row.seconds is not None and len(row.costs) == 1 for row in standing.rows):
        found.append("With one seed, an interval leaves out the variation between trainings.")
    return found


def clairvoyance(standing: Standing) -> list[str]:
    if standing.clairvoyant is None:
        return []
    return [
        f"Clairvoyant bound: {spell(standing.clairvoyant)}. It knows each episode's noise in "
        "advance, so it is no policy."
    ]


def text_table(standings: Sequence[Standing]) -> str:
    lines = []
    for each in standings:
        lines += [f"{each.title}: optimal cost {optimum(each)}", *_aligned(details(each))]
        lines += [*clairvoyance(each), *remarks(each), ""]
    lines.append(INTERVALS)
    if len(standings) > 1 or ranking(standings):
        (header, rows), words = ranks(standings)
        places = [[f"{place}. {title}", *rest] for place, (title, *rest) in enumerate(rows, 1)]
        lines += ["", "Ranking", *_aligned((header, places)), words]
    return "\n".join(lines)


def _aligned(table: Table) -> list[str]:
    rows = [table[0], *table[1]]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
