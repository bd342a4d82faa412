"""The file container of saved agents and checkpoints; docs/files.md specifies it."""

import hashlib
import json
import os
import struct
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from ace_gym import _limits
from ace_gym._arrays import Floats
from ace_gym._errors import DataError
from ace_gym._files import replacing

MAGIC = b"ACE-GYM\n"
VERSION = 2
_LENGTH = struct.Struct("<Q")
_DIGEST = 32


def write(
    path: str | os.PathLike[str],
    header: dict[str, Any],
    arrays: Iterable[Floats],
    sync: bool = True,
) -> None:
    """Write the header and the flattened arrays, one at a time, then a checksum of it all."""
    text = json.dumps(header, allow_nan=False).encode()
    sha, size = hashlib.sha256(), 0
    try:
        with replacing(path, sync=sync) as file:
            blocks = chain([text], (np.asarray(array, "<f8").tobytes() for array in arrays))
            framed = (part for block in blocks for part in (_LENGTH.pack(len(block)), block))
            for part in chain([MAGIC, _LENGTH.pack(VERSION)], framed):
                size += len(part)
                _check_size(path, size + _DIGEST)
                sha.update(part)
                file.write(part)
            file.write(sha.digest())
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was changed."
        ) from error


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Iterator[Floats]]:
    """Return the header and the arrays of a file that is whole and that this release can read.

    The header gains the key "format_version".
    """
    try:
        with open(os.path.expanduser(path), "rb") as file:
            start = file.read(len(MAGIC) + _LENGTH.size)
            if not MAGIC.startswith(start[: len(MAGIC)]):
                raise DataError(f"{path} is not a file that ace-gym saved. Check the path.")
            _check_size(path, os.fstat(file.fileno()).st_size)
            data = memoryview(start + file.read())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if len(data) < len(MAGIC) + 2 * _LENGTH.size + _DIGEST:
        raise damaged(path, "it is cut off")
    (version,) = _LENGTH.unpack_from(data, len(MAGIC))
    if version > VERSION:
        raise DataError(
            f"{path} has format version {version}, newer than this release's {VERSION}. "
            "Upgrade ace-gym to open it."
        )
    if version < 1 or hashlib.sha256(data[:-_DIGEST]).digest() != data[-_DIGEST:]:
        raise damaged(path, "its checksum shows that it was cut off or altered")
    body = data[len(start) : -_DIGEST]
    blocks: list[memoryview] = []
    while len(body):
        length = _LENGTH.unpack_from(body)[0] if len(body) >= _LENGTH.size else len(body)
        end = _LENGTH.size + length
        if end > len(body) or (blocks and length % 8):
            raise damaged(path, "a block has the wrong length")
        blocks.append(body[_LENGTH.size : end])
        body = body[end:]
    try:
        header = dict(json.loads(bytes(blocks[0]))) | {"format_version": version}
    except (ValueError, TypeError, IndexError, RecursionError):
        raise damaged(path, "its header is not a JSON object") from None
    return header, (np.frombuffer(block, "<f8").astype(float) for block in blocks[1:])


def damaged(path: str | os.PathLike[str], reason: str) -> DataError:
    return DataError(f"{path} is damaged: {reason}. Restore it from a copy, or train again.")


def _check_size(path: str | os.PathLike[str], size: int) -> None:
    if size > _limits.FILE_BYTES:
        raise DataError(f"{path} is above the limit of {_limits.FILE_BYTES:,} bytes for an agent.")
