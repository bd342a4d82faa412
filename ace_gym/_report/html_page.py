"""The HTML report: one file with no script, and nothing to fetch."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from importlib.resources import files

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from ace_gym._model.problem import compiled
from ace_gym._report import figures, overview_figures, summary
from ace_gym._report.intervals import of_samples
from ace_gym._report.results import Board, Results
from ace_gym._report.scores import ranking
from ace_gym._report.standings import Standing
from ace_gym._report.style import STYLE, Look, looks, svg

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NARROW = "(max-width: 700px)"  # as in the style sheet
_CHART = (
    "Each mark is an agent's expected cost above a proven lower bound on the optimum, as a share "
    "of that bound's size: the agent is at most that far from optimal. Lines are the tables' 95% "
    "intervals over training seeds and episodes."
)
_FAIRNESS = (
    "ACE, MPC, Myopic and the tuned rules use the model itself, so they have no count of steps. "
    "PPO, SAC and TD3 only sample it, for a number of steps that need not be enough to converge. "
    "All are measured on episodes that no training or tuning used."
)
_PUBLISHED = "The rows in bold were run here. The others, and the bounds, are the published ones."
_FIGURES = {
    figures.curves: (
        "Learning curves",
        "One line for each seed, whose earlier points use fewer episodes. The dot and its bar are "
        "the table's mean and interval. Dashed lines show other agents' final results. Seconds "
        "leave out tuning and evaluation.",
    ),
    figures.stages: (
        "Regret by stage",
        "The bars add up to the agent's cost above the lower bound that this run proved. Each "
        "panel has its own scale.",
    ),
    figures.samples: (
        "Sample episodes",
        "The first evaluation episodes, as the first seeds of the best agent and one other played "
        f"them. Up to {figures.SAMPLE_ENTRIES} entries of the noise, action and state are shown.",
    ),
}
_TUNING = (
    "Candidates play episodes of their own. The one with the lowest plain mean on them is chosen. "
    "The cost shown is the low-variance estimate, which may order two close ones the other way."
)


class _Html(str):
    """Markup made here. Any other string is text, and is escaped."""


def html_report(results: Results, brief: bool = False) -> str:
    """Return the page. A `brief` one has no figure for an environment but its learning curves."""
    standings = results.standings
    style = looks(row.title for each in standings for row in each.ranked)
    body = [_tag("h1", "Distance from the optimum")]
    for name, reason in results.failures.items():
        body.append(_tag("p", f"Failed: {name}: {reason}", class_="notice"))
    with rc_context(STYLE):
        body += _opening(standings, style) if style else ()
        for place, board in enumerate(results.boards):
            parts = _section(board, style, brief)
            body.append(_tag("section", *parts, id=f"env-{place}"))
    if results.versions:
        versions = (f"{name} {' and '.join(found)}" for name, found in results.versions.items())
        body += [_tag("h2", "Versions"), _tag("p", ", ".join(versions), class_="aside")]
    sheet = (files("ace_gym._report") / "html_page.css").read_text(encoding="utf-8")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>ace-gym benchmark</title><style>\n{sheet}</style>"
    )
    main = _tag("main", _Html("\n".join(body)))
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{main}</body></html>\n'


def _opening(standings: list[Standing], style: dict[str, Look]) -> Iterator[_Html]:
    """The chart and the ranking, and then what else spans the environments."""
    proven = [each for each in standings if each.ranked]
    chart = partial(overview_figures.gaps, proven, style)
    yield _picture(chart, "Each agent's cost above the lower bound, by environment")
    yield _tag("p", _CHART, class_="aside")

    (header, rows), method = summary.ranks(standings)
    own = _own_rows(standings)
    places = [[_name(f"{k}. {row[0]}", row[0] in own), *row[1:]] for k, row in enumerate(rows, 1)]
    yield from (_tag("h2", "Ranking"), _table(header, places, "ranking"))
    for words in (method, _FAIRNESS, *[_PUBLISHED] * bool(own)):
        yield _tag("p", words, class_="aside")
    for remark in (remark for each in standings for remark in summary.rivals(each)):
        yield _tag("p", remark, class_="notice")

    if len(standings) > 1:
        header, rows = summary.overview(standings)
        linked = [[_tag("a", env, href=f"#env-{k}"), *rest] for k, (env, *rest) in enumerate(rows)]
        yield from (_tag("h2", "Above the lower bound"), _table(header, linked, "overview"))
        yield _tag("p", summary.INTERVALS, class_="aside")
    if len(standings) > 1 and (ranked := ranking(standings)):
        yield _tag("h2", "Performance profile")
        yield _picture(partial(overview_figures.profiles, ranked, style), "Performance profile")
        yield _tag("p", "Bands are 95% intervals from the ranking's bootstrap.", class_="aside")


def _section(board: Board, style: dict[str, Look], brief: bool) -> Iterator[_Html]:
    standing, own = board.standing, _own_rows([board.standing])
    header, rows = summary.details(standing)
    yield from (_tag("h2", standing.title), _tag("p", _setting(board), class_="aside"))
    yield _table(header, [[_name(row[0], row[0] in own), *row[1:]] for row in rows])
    yield from (_tag("p", words, class_="aside") for words in summary.clairvoyance(standing))
    yield from (_tag("p", remark, class_="notice") for remark in summary.remarks(standing))
    for draw in ([figures.curves] if brief else _FIGURES) if board.scored else ():
        title, caption = _FIGURES[draw]
        if (figure := draw(board, style)) is not None:
            image = _tag("div", _image(figure, f"{title} on {standing.title}"), class_="wide")
            parts = _tag("summary", title), _tag("p", caption, class_="aside"), image
            yield _tag("details", *parts, **({"open": ""} if draw is figures.curves else {}))
    if rows := list(_tunings(board)):
        table = _table(["Agent", "Steps", "Expected cost", "Chosen", "Settings"], rows, "words")
        yield _tag("details", _tag("summary", "Tuning"), _tag("p", _TUNING, class_="aside"), table)


def _own_rows(standings: list[Standing]) -> set[str]:
    """Return the titles of the rows that were run here, if published ones stand beside them."""
    rows = [row for each in standings for row in each.rows]
    return {row.title for row in rows if not row.published and rows[0].published}


def _setting(board: Board) -> str:
    plan, standing = board.plan, board.standing
    text = f"Optimal cost: {summary.optimum(standing)}"
    if board.published:
        text += ", as published"
    elif board.reference:
        text += f", proven by an ACE agent in {board.reference['steps']:,} steps"
    if standing.lower is not None and standing.upper is None:
        text += ". No upper bound is proven, so there is no gap to one"
    length = f"{plan.problem.horizon} stages"
    if compiled(plan.problem).endless:
        length = f"No end, discount {plan.problem.discount:g}"
    text += f". {length}, {plan.episodes:,} episodes."
    if plan.arguments:
        text += f" Arguments: {_listed(plan.arguments)}."
    if standing.lower is not None and not standing.unit[1]:
        text += " The lower bound is near zero, so gaps are in units of cost."
    return text


def _tunings(board: Board) -> Iterator[list[str]]:
    for entry in board.entries:
        used = [run["settings"].get("hyperparameters") for run in entry.runs]
        for record in entry.tunings:
            tried, steps = (record["settings"][name] for name in ("hyperparameters", "steps"))
            cost = "not scored"  # in a folder whose tuning kept no actions
            if "gaps" in record and board.lower is not None:
                found = of_samples(board.lower + np.array([record["gaps"]]))
                cost = summary.spell(board.standing.possible(found))
            yield [entry.title, f"{steps:,}", cost, "yes" if tried in used else "", _listed(tried)]


def _name(text: str, own: bool) -> str:
    return _tag("strong", text) if own else text


def _picture(draw: Callable[[bool], Figure], alternative: str) -> _Html:
    """Return a figure that is drawn twice, and shown as suits the screen."""
    narrow = _Html(f'<source media="{_NARROW}" srcset="{_address(draw(True))}">')
    return _tag("picture", narrow, _image(draw(False), alternative))


def _image(figure: Figure, alternative: str) -> _Html:
    return _Html(f'<img alt="{escape(alternative)}" src="{_address(figure)}">')


def _address(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{b64encode(svg(figure)).decode()}"


def _listed(named: dict[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in named.items())


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "figures") -> _Html:
    top = _tag("tr", *(_tag("th", cell, scope="col") for cell in header))
    lines = [_tag("tr", _tag("th", first, scope="row"), *map(_cell, rest)) for first, *rest in rows]
    table = _tag("table", _tag("thead", top), _tag("tbody", *lines), class_=kind)
    return _tag("div", table, class_="wide")


def _cell(text: str) -> _Html:
    """Set an interval in smaller type than its estimate."""
    figure, bracket, interval = text.partition(" (")
    if not (bracket and " to " in interval):
        return _tag("td", text)
    return _tag("td", f"{figure} ", _tag("small", f"({interval}"))


def _tag(name: str, *content: str, **attributes: str) -> _Html:
    given = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    inner = "".join(part if isinstance(part, _Html) else escape(part) for part in content)
    return _Html(f"<{name}{given}>{inner}</{name}>")
