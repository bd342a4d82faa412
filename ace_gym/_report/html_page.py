"""The HTML report: one file with no script, and nothing to fetch."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files

from ace_gym._jobs.recorder import CURVE_EPISODES
from ace_gym._report import summary
from ace_gym._report.figures import svg_figures
from ace_gym._report.results import Board, Results

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_INTRODUCTION = (
    "Each figure is an agent's expected cost above a proven lower bound on the optimum, as a share "
    "of that bound's size. The agent is at most that far from optimal. ± is half of a 95% interval "
    "over training seeds and episodes.",
    "ACE, MPC and Myopic know the model: they solve its stages over its outcomes, and those solves "
    "are not counted as steps. PPO, SAC and TD3 only sample it. Clairvoyant knows each episode's "
    "noise in advance, so it is a bound and no policy. All are measured on the same episodes, "
    "which no training or tuning used.",
)
_FIGURES = {
    "curves": (
        "Learning curves",
        f"One line for each seed. Its last point is on all episodes, the others on the first "
        f"{CURVE_EPISODES}. Seconds are wall time, without tuning or evaluation. Dashed agents do "
        "not train.",
    ),
    "stages": (
        "Regret by stage",
        "The bars add up to the agent's cost above the lower bound. Each panel has its own scale.",
    ),
    "samples": (
        "Sample episodes",
        "The first evaluation episodes, as each agent's first seed played them. Up to four entries "
        "of the noise, the action and the state are shown.",
    ),
}


class _Html(str):
    """Markup made here. Any other string is text, and is escaped."""


def html_report(results: Results) -> str:
    body = [_tag("h1", "Distance from the optimum"), *(_tag("p", text) for text in _INTRODUCTION)]
    for name, reason in results.failures.items():
        body.append(_tag("p", f"Failed: {name}: {reason}", class_="notice"))
    body.append(_overview(results))
    for place, board in enumerate(results.boards):
        body.append(_tag("section", *_section(board), id=f"env-{place}"))
    versions = (f"{name} {' and '.join(found)}" for name, found in results.versions.items())
    body += [_tag("h2", "Versions"), _tag("p", ", ".join(versions), class_="aside")]
    style = (files("ace_gym._report") / "html_page.css").read_text(encoding="utf-8")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>ace-gym benchmark</title><style>\n{style}</style>"
    )
    main = _tag("main", _Html("\n".join(body)))
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{main}</body></html>\n'


def _overview(results: Results) -> _Html:
    header, rows = summary.overview(results)
    linked = [[_tag("a", env, href=f"#env-{k}"), *rest] for k, (env, *rest) in enumerate(rows)]
    return _table(header, linked, "overview")


def _section(board: Board) -> Iterator[_Html]:
    yield _tag("h2", board.plan.title)
    yield _tag("p", _setting(board), class_="aside")
    yield _table(summary.HEADER, [summary.row(board, entry) for entry in summary.ranked(board)])
    for remark in summary.remarks(board):
        yield _tag("p", remark, class_="notice")
    for name, svg in svg_figures(board).items():
        title, caption = _FIGURES[name]
        source = f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
        alternative = escape(f"{title} on {board.plan.title}")
        image = _tag("div", _Html(f'<img alt="{alternative}" src="{source}">'), class_="wide")
        if name == "samples":
            parts = _tag("summary", title), _tag("p", caption, class_="aside"), image
            yield _tag("details", *parts, open="")
        else:
            yield from (_tag("h3", title), _tag("p", caption, class_="aside"), image)
    if rows := list(_tunings(board)):
        header = ["Agent", "Steps", "Mean cost", "Chosen", "Settings"]
        yield _tag("details", _tag("summary", "Tuning"), _table(header, rows, "words"))


def _setting(board: Board) -> str:
    plan = board.plan
    text = f"Optimal cost: {summary.optimum(board)}"
    if board.reference:
        text += f", proven by a separate ACE agent in {board.reference['steps']:,} steps"
        if board.upper is None:
            text += ". No upper bound is proven, so there is no gap to one"
    text += f". {plan.problem.horizon} stages, {plan.episodes:,} episodes."
    if plan.arguments:
        text += f" Arguments: {_listed(plan.arguments)}."
    if board.reference and not board.unit[1]:
        text += " The lower bound is near zero, so gaps are in units of cost."
    return text


def _tunings(board: Board) -> Iterator[list[str]]:
    for entry in board.entries:
        used = [run["settings"].get("hyperparameters") for run in entry.runs]
        for record in entry.tunings:
            tried, steps = (record["settings"][name] for name in ("hyperparameters", "steps"))
            chosen = "yes" if tried in used else ""
            yield [entry.title, f"{steps:,}", f"{record['cost']:.5g}", chosen, _listed(tried)]


def _listed(named: dict[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in named.items())


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "figures") -> _Html:
    top = _tag("tr", *(_tag("th", cell, scope="col") for cell in header))
    lines = [
        _tag("tr", _tag("th", first, scope="row"), *(_tag("td", cell) for cell in rest))
        for first, *rest in rows
    ]
    table = _tag("table", _tag("thead", top), _tag("tbody", *lines), class_=kind)
    return _tag("div", table, class_="wide")


def _tag(name: str, *content: str, **attributes: str) -> _Html:
    given = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    inner = "".join(part if isinstance(part, _Html) else escape(part) for part in content)
    return _Html(f"<{name}{given}>{inner}</{name}>")
