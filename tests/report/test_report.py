"""Intervals, the CSV and the report, from records made by hand."""

import csv
import os
import re
import shutil
import subprocess
from base64 import b64decode
from dataclasses import replace
from io import StringIO
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

from ace_gym._jobs.benchmark_options import Plan
from ace_gym._report import figures, overview_figures, summary
from ace_gym._report.csv_table import tidy_csv
from ace_gym._report.html_page import html_report
from ace_gym._report.intervals import of_samples
from ace_gym._report.results import Board, Entry, Results
from ace_gym._report.style import looks

HOSTILE = r'=cmd|"<script>alert(1)</script>" $\nope{$'


def entry(agent, *gaps, steps=100):
    runs = []
    for seed, gap in enumerate(gaps):
        point = {"steps": steps, "seconds": 1.0, "episodes": 4, "cost": -7.0, "stderr": 1.0}
        series = {HOSTILE: [[0.0, None], [1.0, 2.0]]}
        runs.append(
            {
                "settings": {"seed": seed, "steps": steps},
                "points": [point | {"gap": gap, "gap_stderr": 0.0}],
                "gaps": [gap] * 4,
                "gap_by_stage": [0.0, gap],
                "samples": {"state": series, "action": series, "noise": {}},
            }
        )
    return Entry(agent, runs, 0, [])


def results(*entries, lower=-200.0, upper=-199.0):
    plan = Plan.of("Inventory", {}, ["ace"], 1, 1, 4, 0, 0, 0)
    plan = replace(plan, agents=dict.fromkeys(e.agent for e in entries), arguments={"a": HOSTILE})
    reference = None if lower is None else {"lower": lower, "upper": upper, "steps": 5}
    return Results([Board(plan, reference, list(entries))], {HOSTILE: HOSTILE}, {}, 0.0)


def test_one_source_of_error_gives_students_interval():
    values = np.array([1.0, 2.0, 6.0])
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    for samples in (values[None], np.tile(values[:, None], 5), np.tile(values, (5, 1))):
        assert of_samples(samples) == pytest.approx((3, low, high))


def test_intervals_cover_the_truth_when_seeds_and_episodes_both_vary():
    rng = np.random.default_rng(0)
    found = [of_samples(rng.normal(size=(3, 1)) + 4 * rng.normal(size=30)) for _ in range(1000)]
    assert 0.92 < np.mean([low <= 0 <= high for _, low, high in found]) < 0.98


def test_the_table_gives_both_gaps_and_says_who_beats_ace():
    found = results(entry("ace", 4.0, 4.0), entry("mpc", 3.0, steps=0), entry("ppo", 9.0, 9.0))
    lines = summary.text_table(found.standings).splitlines()
    assert lines[0] == "Inventory: optimal cost -200.000 to -199.000"
    assert re.match(r"MPC +-197.00 \(.*\) +1.5000% \(1.5000 to 1.5000\) +1.0000% \(", lines[2])
    assert [line for line in lines if "ACE on" in line] == [
        "MPC beats ACE on Inventory, by 1.0000 (1.0000 to 1.0000) in cost."
    ]


def test_no_interval_reaches_below_the_lower_bound():
    (standing,) = results(entry("ppo", 1.0, 2.0, 30.0), entry("ace", -1e-3)).standings
    assert standing.row("ppo").cost.low < -200
    assert standing.gap(standing.row("ppo"))[:2] == pytest.approx((5.5, 0))
    assert standing.gap(standing.row("ace")) == (0, 0, 0)
    text = summary.text_table([standing])
    assert re.search(r"PPO +-189 \(-200 to -148\) +6% \(0 to 26\)", text)


def test_the_chart_draws_the_tables_interval_and_says_where_its_axis_is_linear():
    (standing,) = results(entry("ppo", 20.0, 21.0, 25.0), entry("ace", 0.0)).standings
    (axes,) = overview_figures.gaps([standing], looks(["PPO"])).axes
    ((low, _), (high, _)) = axes.containers[-1][2][0].get_segments()[0]
    wanted = stats.ttest_1samp([10, 10.5, 12.5], 0).confidence_interval()
    assert (low, high) == pytest.approx(tuple(wanted))
    assert "linear below" in axes.get_xlabel()


def test_ace_has_no_steps_and_the_clairvoyant_bound_is_no_row():
    bound = entry("clairvoyant", 0.0, steps=0)
    del bound.runs[0]["gaps"]
    (board,) = results(entry("ace", 1.0), entry("ppo", 9.0), bound).boards
    header, rows = summary.details(board.standing)
    assert [(row[0], row[header.index("Steps")]) for row in rows] == [
        ("ACE", summary.ABSENT),
        ("PPO", "100"),
    ]
    assert board.standing.clairvoyant.mean == -7
    by_steps_and_seconds = figures.curves(board, looks(["ACE", "PPO"])).axes
    styles = [[line.get_linestyle() for line in axes.lines] for axes in by_steps_and_seconds]
    assert [each.count("--") for each in styles] == [1, 0]


def test_tuning_shows_the_low_variance_estimate():
    tried = {"settings": {"hyperparameters": {"a": 1}, "steps": 9}, "cost": -777.0}
    learner = replace(entry("sac", 5.0), tunings=[tried | {"gaps": [7.0] * 4}, tried])
    page = html_report(results(learner), brief=True)
    assert "<td>-193.00 " in page
    assert "<td>not scored</td>" in page
    assert "-777" not in re.sub('base64,[^"]*', "", page)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"upper": None}, "No upper bound is proven"),
        ({"lower": 0.0, "upper": 0.0}, "gaps are in units of cost"),
        ({"lower": None}, "no bounds"),
    ],
)
def test_missing_and_zero_bounds_are_explained(bounds, words):
    entries = [entry("ace", 0.0, -1e-9), entry("ppo", 2.0), Entry("sac", [], 3, [])]
    if bounds.get("lower", 0) is None:
        for run in entries[0].runs + entries[1].runs:
            del run["gaps"], run["points"][0]["gap"]
    found = results(*entries, **bounds)
    assert words in html_report(found)
    assert len(tidy_csv(found).splitlines()) == 4


def test_users_text_is_no_formula_but_numbers_stay_numbers():
    (row,) = csv.DictReader(StringIO(tidy_csv(results(entry(HOSTILE, 3.0)))))
    assert row["agent"] == f"'{HOSTILE}"
    numbers = [row[name] for name in ("cost", "expected_cost", "gap_to_upper", "relative_gap")]
    assert numbers == ["-7", "-197", "2", "0.015"]


@pytest.fixture(scope="module")
def report():
    return html_report(results(entry(HOSTILE, 3.0, 4.0), entry("ace", 1.0)))


def test_users_text_is_no_markup_and_nothing_is_fetched(report):
    assert "<script" not in report
    assert set(re.findall(r'(?:src|srcset|href)="(data:|#|[^"]*)', report)) == {"data:"}
    images = [ElementTree.fromstring(b64decode(d)) for d in re.findall(r'base64,([^"]*)', report)]
    assert len(images) == 5  # the chart twice, and three of the environment
    for image in images:
        assert not [node for node in image.iter() if node.tag.endswith("script")]
        assert HOSTILE[:24] in "".join(image.itertext())


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_users_text_as_text(report, tmp_path):
    (page := tmp_path / "report.html").write_text(report, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert shown.count("<img ") == 4
    assert "<script" not in shown
    assert '<th scope="row">=cmd|"&lt;script&gt;alert(1)' in shown
