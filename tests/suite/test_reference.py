"""`ace.reference`: trained once, and then read from the cache."""

import gymnasium as gym
import pytest

import ace_gym as ace


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ACE_GYM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def shop(**arguments):
    return gym.make("ace/Inventory-v0", **{"horizon": 1} | arguments)


def test_it_trains_once_with_progress_and_serves_evaluate(cache, monkeypatch, capsys):
    first = ace.reference(shop())
    assert first.bounds().lower == pytest.approx(15.1376, rel=1e-3)
    assert "lower" in capsys.readouterr().err
    monkeypatch.setattr(ace.ACE, "learn", None)
    assert ace.reference(shop().unwrapped.problem).bounds() == first.bounds()
    idle = ace.evaluate(lambda t, state: {"order": 0}, shop(), 5, reference="auto")
    assert idle.expected_cost == pytest.approx(4 * 4.95)
    assert len(list(cache.iterdir())) == 1
    assert capsys.readouterr().err == ""


def test_other_arguments_and_damaged_files_are_trained_anew(cache):
    lower = ace.reference(shop(), progress_bar=False).bounds().lower
    (path,) = cache.iterdir()
    dearer = ace.reference(shop(penalty=9), progress_bar=False)
    assert dearer.bounds().lower > lower + 1
    (other,) = set(cache.iterdir()) - {path}
    for damage in (b"", path.read_bytes()[:200], other.read_bytes()):
        path.write_bytes(damage)
        assert ace.reference(shop(), progress_bar=False).bounds().lower == lower
        assert ace.ACE.load(path).bounds().lower == lower


def test_an_interrupted_training_is_not_kept(cache, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("ace_gym._agent.agent.learn", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ace.reference(shop(), progress_bar=False)
    assert not cache.exists()


def test_a_cache_that_cannot_be_written_costs_only_a_warning(cache):
    cache.write_text("a file in the folder's place")
    with pytest.warns(UserWarning, match="ACE_GYM_CACHE"):
        assert ace.reference(shop(), progress_bar=False).bounds().gap < 0.01


def test_a_users_own_problem_is_pointed_to_learn():
    def stage(s):
        s.next(x=s.state("x", 0, 1, 0) / 2 + s.action("u", 0, 0.5))

    with pytest.raises(ace.ModelError, match=r"ace\.ACE\(problem\)\.learn\(\)"):
        ace.reference(ace.Problem(stage, 2))
