import math

from ace_gym import Round
from ace_gym._agent.progress import describe, display


def test_the_simulated_gap_stands_in_only_for_a_missing_upper_bound():
    assert describe(Round(0, 0, 0, 99, 100, 99.5)) == "lower 99  upper 100  gap 1.00%"
    assert describe(Round(0, 0, 0, 99, math.inf)) == "lower 99  upper inf"
    assert describe(Round(0, 0, 0, 98, math.inf, 100)).endswith("policy 100  simulated gap 2.00%")


def test_the_line_fits_80_columns(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")
    history = [Round(0, 0, 0, 744.424, math.inf, 746.443)]
    with display(history) as show:
        show("learn: estimated", 1.0)
    line = capsys.readouterr().err
    assert describe(history[0]) in line
    assert "…" not in line
