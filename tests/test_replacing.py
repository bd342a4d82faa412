"""A file is replaced whole or not at all, and nothing else is harmed."""

import os
import stat
import sys

import pytest

import ace_gym as ace
from ace_gym import _files
from ace_gym._agent import container
from ace_gym._files import replacing

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs modes, pipes and locks")


def put(path, content=b"new"):
    with replacing(path) as file:
        file.write(content)


def test_the_home_folder_is_expanded(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    container.write("~/agents/a.ace", {"kind": "test"}, [])
    assert os.listdir() == ["home"]
    header, _ = container.read("~/agents/a.ace")
    assert header == {"kind": "test", "format_version": container.VERSION}


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_the_mode_is_kept_and_a_link_is_followed(tmp_path, mode):
    path, link = tmp_path / "a", tmp_path / "link"
    put(path, b"old")
    path.chmod(mode)
    link.symlink_to(path)
    put(link)
    assert link.is_symlink()
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", mode)


@posix
def test_special_files_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    (tmp_path / "folder").mkdir()
    for name, kind in [("pipe", "a pipe"), ("link", "a pipe"), ("folder", "a folder")]:
        with pytest.raises(ace.DataError, match=f"{kind}.*not a regular file"):
            container.write(tmp_path / name, {}, [])
    assert (tmp_path / "pipe").is_fifo()
    assert len(os.listdir(tmp_path)) == 3


@pytest.mark.parametrize("refusals", [3, 99])
def test_a_refusal_is_retried_for_a_while(tmp_path, monkeypatch, refusals):
    path, replace, calls = tmp_path / "a", os.replace, []
    put(path, b"old")

    def busy(old, new):
        calls.append(new)
        if len(calls) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(old, new)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(_files.time, "sleep", lambda seconds: None)
    if refusals == 3:
        put(path)
    else:
        with pytest.raises(PermissionError):
            put(path)
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"new" if refusals == 3 else b"old"]


@posix
def test_dead_drafts_are_cleared_but_not_live_ones_or_other_files(tmp_path):
    path = tmp_path / "a[1].ace"
    others = {".a[1].ace.notes.tmp", ".b.ace.0123abcd.tmp", ".a1.ace.0123abcd.tmp"}
    with replacing(path) as slower:
        for name in {*others, ".a[1].ace.0123abcd.tmp"}:
            (tmp_path / name).touch()
        put(path)
        slower.write(b"slower")
    assert set(os.listdir(tmp_path)) == {path.name, *others}
    assert path.read_bytes() == b"slower"
