"""Every Python block in the docs runs, in order on its page, and every link leads somewhere.

A text block right after one is its output. With ACE_GYM_REWRITE_OUTPUTS=1, these tests rewrite it.
"""

import os
import re
from pathlib import Path

import pandas as pd
import pytest

import ace_gym as ace

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def wording(output):
    return "".join(NUMBER.sub("0", output).split())


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name)
@pytest.mark.filterwarnings("error::ace_gym.RecourseWarning")
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hours = pd.date_range("2024-05-01", periods=48, freq="h")
    prices = {"HourUTC": hours, "PriceArea": "DK1", "SpotPriceEUR": 50 + hours.hour}
    pd.DataFrame(prices).to_csv("elspotprices.csv", index=False)
    pd.DataFrame({"arrival": hours}).to_csv("sessions.csv", index=False)
    namespace = {"__name__": "example"}
    rewrite = os.environ.get("ACE_GYM_REWRITE_OUTPUTS") == "1"

    def run(block):
        exec(compile(block[1], name(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if block[2] is None:
            return block[0]
        # Other processors and releases of the solvers give other digits, but the same words.
        assert rewrite or wording(printed) == wording(block[2]), printed
        return f"```python\n{block[1]}```\n\n```text\n{printed}```"

    text = BLOCK.sub(run, page.read_text("utf-8"))
    if rewrite:
        page.write_text(text, "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve_and_tables_are_filled(page):
    text = re.sub("(?m)`[^`\n]*`|^    .*", "code", BLOCK.sub("", page.read_text("utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    assert not re.search(r"<!-- ([\w-]+) -->\s*<!-- /\1 -->", text)


def test_the_reference_and_the_site_leave_nothing_out():
    reference = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").iterdir())
    assert [n for n in ace.__all__ if not re.search(rf":: (ace_gym\.)?{n}$", reference, re.M)] == []
    contents = (ROOT / "docs" / "index.md").read_text("utf-8").split()
    assert {page.stem for page in (ROOT / "docs").glob("*.md")} - set(contents) == {"index"}
