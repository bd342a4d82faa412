"""Writing files so that a crash never leaves half of one."""

import errno
import glob
import os
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

# On Windows, virus scanners and sync clients briefly hold a file that they have just seen.
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds
_ABANDONED = 3600  # seconds without a write, after which a draft that cannot be locked is dead
_TAG = 8  # hexadecimal digits that tell one draft of a file from another


@contextmanager
def replacing(path: str | os.PathLike[str], *, sync: bool = True) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path`, with its permissions, only once it is whole.

    With `sync`, the bytes reach the disk first, so the file also survives a power cut, and the
    drafts that killed writers left of it are cleared. Both cost too much for frequent writes.
    """
    given = os.path.expanduser(path)
    target = Path(os.path.realpath(given))
    try:
        old = os.stat(given)
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        kind = "a folder" if stat.S_ISDIR(old.st_mode) else "a device, a pipe or a socket"
        raise OSError(errno.EINVAL, f"It is {kind}, not a regular file", given)
    target.parent.mkdir(parents=True, exist_ok=True)
    if sync:
        clear_drafts(target.parent, glob.escape(target.name))
    with _draft(target, private=old is not None) as (draft, file):
        if old:
            _keep_permissions(draft, old)
        yield file
        file.flush()
        if sync:
            os.fsync(file.fileno())
        if sys.platform == "win32":  # elsewhere the lock is held until the draft is renamed
            file.close()
        for pause in _PAUSES:
            with suppress(PermissionError):
                return os.replace(draft, target)
            time.sleep(pause)
        os.replace(draft, target)


def clear_drafts(folder: Path, pattern: str) -> None:
    """Delete the drafts that killed writers left of the files that match a glob pattern."""
    for draft in folder.glob(f".{pattern}.{'[0-9a-f]' * _TAG}.tmp"):
        with suppress(OSError):
            if draft.is_file():
                with draft.open("rb") as file:
                    if _lock(file) or time.time() - draft.stat().st_mtime > _ABANDONED:
                        if sys.platform == "win32":
                            file.close()
                        draft.unlink()


@contextmanager
def _draft(target: Path, private: bool) -> Iterator[tuple[Path, BinaryIO]]:
    """Yield a new, locked file beside the target, and delete it unless it has been renamed."""
    mode = 0o600 if private else 0o666
    while True:
        draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:_TAG]}.tmp")
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                _lock(file, wait=True)
                if draft.exists():  # or another writer cleared it before it was locked
                    yield draft, file
                    return
        finally:
            with suppress(OSError):
                draft.unlink()


def _lock(file: BinaryIO, wait: bool = False) -> bool:
    """Return whether this process now holds the file's lock, which dies with its holder."""
    if sys.platform != "win32":
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            return True
    return False


def _keep_permissions(draft: Path, old: os.stat_result) -> None:
    if sys.platform != "win32":
        for owner, group in [(-1, old.st_gid), (old.st_uid, -1)]:
            with suppress(OSError):  # only some users may give a file away
                os.chown(draft, owner, group)
    with suppress(OSError):  # some file systems have no modes
        draft.chmod(stat.S_IMODE(old.st_mode))
