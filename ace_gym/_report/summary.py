"""A benchmark's results in words and table cells, for the terminal and the report alike."""

import math

import numpy as np
from scipy import stats

from ace_gym._report.results import Board, Entry, Estimate, Results, estimate

HEADER = (
    "Agent",
    "Expected cost",
    "Above the lower bound",
    "Above the upper bound",
    "Worst stage",
    "Seeds",
    "Steps",
    "Seconds",
)
ABSENT = "\N{EN DASH}"


def places(value: Estimate) -> int:
    """Return the decimals that show two digits of the margin, but no more than five of the mean."""
    size = max(value.margin, abs(value.mean) / 1000)
    return int(np.clip(1 - math.floor(math.log10(size)), 0, 8)) if size else 0


def spell(value: Estimate, factor: float = 1.0, sign: str = "", most: int = 8) -> str:
    value = Estimate(value.mean * factor, value.margin * factor)
    digits = min(places(value), most)
    margin = math.ceil(value.margin * 10**digits) / 10**digits
    return f"{value.mean:z.{digits}f}{sign} ± {margin:.{digits}f}"


def optimum(board: Board) -> str:
    """Return the bounds, each rounded away from the optimum."""
    if board.lower is None:
        return "no bounds"
    size = max(abs(board.lower), abs(board.upper or 0.0)) or 1.0
    digits = int(np.clip(4 - math.floor(math.log10(size)), 0, 12))
    lower = f"{math.floor(board.lower * 10**digits) / 10**digits:z.{digits}f}"
    if board.upper is None:
        return f"at least {lower}"
    return f"{lower} to {math.ceil(board.upper * 10**digits) / 10**digits:z.{digits}f}"


def ranked(board: Board) -> list[Entry]:
    """Return the scored agents from the best down, then the others."""
    best = sorted(board.scored, key=lambda entry: entry.gaps.mean())
    return best + [entry for entry in board.entries if not entry.scored]


def row(board: Board, entry: Entry) -> list[str]:
    if not entry.runs:
        return [entry.title, "failed", *[ABSENT] * (len(HEADER) - 2)]
    seeds = f"{len(entry.runs)}" + (f" ({entry.missing} failed)" if entry.missing else "")
    spent = [f"{entry.final('steps'):,.0f}", f"{entry.final('seconds'):.1f}"]
    spent = spent if entry.learns else [ABSENT] * 2
    if not entry.scored or board.lower is None:
        return [entry.title, spell(_plain(entry)), *[ABSENT] * 3, seeds, *spent]
    gap, unit = estimate(entry.gaps), board.unit
    cost = gap._replace(mean=board.lower + gap.mean)
    to_upper = "none proven"
    if board.upper is not None:
        to_upper = spell(gap._replace(mean=cost.mean - board.upper), *unit, most=4)
    worst = np.mean([run["gap_by_stage"] for run in entry.runs], axis=0).argmax()
    return [
        entry.title,
        spell(cost),
        spell(gap, *unit, most=4),
        to_upper,
        str(worst),
        seeds,
        *spent,
    ]


def overview(results: Results) -> tuple[list[str], list[list[str]]]:
    """Return a header, and for each environment its bounds and each agent's gap to the lower."""
    titles = {entry.agent: entry.title for board in results.boards for entry in board.scored}
    rows = []
    for board in results.boards:
        gaps = {e.agent: spell(estimate(e.gaps), *board.unit, most=2) for e in board.scored}
        rows.append([board.plan.title, optimum(board), *(gaps.get(a, ABSENT) for a in titles)])
    return ["Environment", "Optimal cost", *titles.values()], rows


def remarks(board: Board) -> list[str]:
    """Return what a reader of the table must also know."""
    found = []
    for entry, lead in board.rivals():
        verdict = "beats ACE" if lead.mean > lead.margin else "is ahead of ACE, within the error,"
        found.append(f"{entry.title} {verdict} on {board.plan.title}, by {spell(lead)} in cost.")
    if any(entry.learns and len(entry.runs) == 1 for entry in board.entries):
        found.append("With one seed, an interval leaves out the variation between trainings.")
    return found


def text_table(results: Results) -> str:
    lines = []
    for board in results.boards:
        rows = [HEADER, *(row(board, entry) for entry in ranked(board))]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines.append(f"{board.plan.title}: optimal cost {optimum(board)}")
        for cells in rows:
            rest = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
            lines.append("  ".join([cells[0].ljust(widths[0]), *rest]))
        lines += [*remarks(board), ""]
    return "\n".join([*lines, "± is half of a 95% interval."])


def _plain(entry: Entry) -> Estimate:
    """Return the plain mean cost. Without each episode's, the seeds' errors are taken as one."""
    episodes = stats.t.ppf(0.975, entry.final("episodes") - 1) * entry.final("stderr")
    seeds = estimate(np.array([[run["points"][-1]["cost"]] for run in entry.runs]))
    return Estimate(seeds.mean, math.hypot(seeds.margin, episodes))
