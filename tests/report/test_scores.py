"""Scores across environments, against sums done by hand."""

import numpy as np
import pytest

from ace_gym._report import summary
from ace_gym._report.scores import ranking
from ace_gym._report.standings import Row, Standing


def standings(*tables, stderr=0.0):
    """Environment k has the lower bound -k, and random play costs 10 (k + 1) more."""
    found = []
    for k in range(len(tables[0][0])):
        rows = [Row("random", "Random", (10.0 * (k + 1) - k,), 0.0, 100)]
        for name, table in zip("abc", tables, strict=False):
            costs = tuple((1 - scores[k]) * 10 * (k + 1) - k for scores in table)
            rows.append(Row(name, name, costs, stderr, 100))
        found.append(Standing(f"task {k}", -k, None, tuple(rows)))
    return found


def test_scores_run_from_random_play_to_the_lower_bound():
    table = [[0.0, 0.5, 0.6, -3.0], [1.0, 0.7, 0.8, 0.9]]
    first, second = ranking(standings(table, [[0.9, 0.9, 1.001, 0.9]]))
    assert (first.row.title, first.table.max()) == ("b", 1)
    assert second.table == pytest.approx(np.array(table))
    assert second.iqm.mean == pytest.approx((0.5 + 0.6 + 0.7 + 0.8) / 4)
    share, low, high = second.profile(np.array([0.25, 0.75]))
    assert share.tolist() == [6 / 8, 3 / 8]
    assert (low <= share).all()
    assert (share <= high).all()


def test_the_bootstrap_keeps_to_each_environment():
    """Environments differ, but their seeds do not, so there is nothing to be unsure of."""
    (found,) = ranking(standings([[0.1, 0.4, 0.6, 0.95]] * 5))
    assert found.iqm == pytest.approx((0.5, 0.5, 0.5))


def test_one_run_has_the_error_of_its_episodes_but_never_passes_one():
    (found,) = ranking(standings([[0.5]], stderr=1.0))
    assert found.iqm == pytest.approx((0.5, 0.5 - 0.196, 0.5 + 0.196), abs=0.015)
    (found,) = ranking(standings([[0.99]], stderr=1.0))
    assert found.iqm.high == 1


def test_intervals_mostly_cover_the_true_mean():
    rng = np.random.default_rng(0)
    found = [ranking(standings(rng.normal(0.5, 0.1, (8, 4))))[0].iqm for _ in range(100)]
    assert 0.85 < np.mean([low <= 0.5 <= high for _, low, high in found]) < 1


def test_an_agent_with_a_failed_run_is_named_and_not_ranked():
    both = standings([[0.5, 0.5]], [[0.9, 0.9]])
    failed = Row("b", "b", (), 0.0, 0, scored=False, missing=1)
    both[1] = Standing("task 1", -1, None, (*both[1].rows[:2], failed))
    (_, rows), words = summary.ranks(both)
    assert [row[0] for row in rows] == ["a"]
    assert words.endswith("Not ranked, since runs failed: b.")


def test_without_random_play_agents_are_ranked_by_place():
    both = standings([[0.5, 0.5, 0.95]], [[0.9, 0.9, 0.9]])
    both = [Standing(each.title, each.lower, None, each.rows[1:]) for each in both]
    assert summary.ranks(both)[0][1] == [["b", "1.33"], ["a", "1.67"]]
