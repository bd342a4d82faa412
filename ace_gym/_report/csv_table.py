"""The CSV: one row for each point of each run's learning curve."""

import csv
from collections.abc import Iterator
from io import StringIO
from typing import Any

from ace_gym._report.results import Board, Results

COLUMNS = (
    *("env", "agent", "seed", "final", "steps", "seconds", "episodes", "cost", "stderr"),
    *("lower", "upper", "expected_cost", "gap", "gap_stderr", "gap_to_upper", "relative_gap"),
)


def tidy_csv(results: Results) -> str:
    writer = csv.writer(text := StringIO(), lineterminator="\n")
    writer.writerow(COLUMNS)
    for board in results.boards:
        writer.writerows([cell(row.get(name)) for name in COLUMNS] for row in _rows(board))
    return text.getvalue()


def cell(value: Any) -> str:
    """Spell a value. Text that a spreadsheet would run as a formula gets a quote in front."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def _rows(board: Board) -> Iterator[dict[str, Any]]:
    lower, upper = board.standing.lower, board.standing.upper
    for entry in board.entries:
        for run in entry.runs:
            shared = {"env": board.plan.task or board.plan.env, "agent": entry.agent}
            shared["seed"] = run["settings"]["seed"]
            for point in run["points"]:
                row = shared | point | {"lower": lower, "upper": upper}
                row |= {"final": point is run["points"][-1], "seconds": round(point["seconds"], 3)}
                if lower is not None and board.lower is not None and "gap" in point:
                    row["expected_cost"] = board.lower + point["gap"]
                    row["gap"] += board.lower - lower  # the row's bound may be a published one
                    row["gap_to_upper"] = None if upper is None else row["expected_cost"] - upper
                    row["relative_gap"] = row["gap"] / abs(lower) if lower else None
                yield row
