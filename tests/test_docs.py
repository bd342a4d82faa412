"""Every Python block in the docs runs, in order on its page, and every link leads somewhere."""

import re
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name)
@pytest.mark.filterwarnings("error::ace_gym.RecourseWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hours = pd.date_range("2024-05-01", periods=48, freq="h")
    prices = {"HourUTC": hours, "PriceArea": "DK1", "SpotPriceEUR": 50 + hours.hour}
    pd.DataFrame(prices).to_csv("elspotprices.csv", index=False)
    pd.DataFrame({"arrival": hours}).to_csv("sessions.csv", index=False)
    namespace = {"__name__": "example"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, name(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve_and_tables_are_filled(page):
    text = re.sub("`[^`\n]*`", "code", BLOCK.sub("", page.read_text("utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    assert not re.search(r"<!-- ([\w-]+) -->\s*<!-- /\1 -->", text)
