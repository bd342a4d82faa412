"""A benchmark's folder: one record for each finished job, and a traceback for each failed one."""

import hashlib
import json
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from ace_gym._errors import DataError
from ace_gym._files import replacing
from ace_gym._jobs.job import Failure, Job, Output


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root
        try:
            (root / "runs").mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=root / "runs").close()
        except OSError as error:
            raise DataError(
                f"Cannot write in {root}: {error.strerror}. Give another --out."
            ) from None

    def read(self, job: Job) -> Output | None:
        """Return a finished job's output. One that is missing or damaged is not finished."""
        try:
            record = json.loads(self._path(job, "json").read_bytes())
            data = self._data(job).read_bytes() if record["digest"] else b""
            whole = record.pop("checksum") == _checksum(record)
        except (OSError, ValueError, KeyError, TypeError):
            return None
        whole = whole and record["settings"] == job.settings and record["digest"] == _digest(data)
        return Output(record, data) if whole else None

    def write(self, job: Job, output: Output) -> dict[str, Any]:
        """Store an output. Its record goes last, so that a kill leaves the job unfinished."""
        if output.data:
            self._put(self._data(job), output.data)
        if output.model:
            self._put(self._path(job, "zip"), output.model)
        record = output.record | {"digest": _digest(output.data)}
        text = json.dumps(record | {"checksum": _checksum(record)}, indent=1)
        self._put(self._path(job, "json"), text.encode())
        self._failure(job).unlink(missing_ok=True)
        return record

    def forget(self, job: Job) -> None:
        """Make a job unfinished."""
        self._path(job, "json").unlink(missing_ok=True)

    def fail(self, job: Job, failure: Failure) -> None:
        self._put(
            self._failure(job), (failure.traceback or failure.reason).encode(errors="replace")
        )

    def publish(self, name: str, content: str | bytes) -> None:
        data = content.encode(errors="replace") if isinstance(content, str) else content
        self._put(self.root / name, data)

    def _path(self, job: Job, suffix: str) -> Path:
        return self.root / "runs" / f"{job.key}.{suffix}"

    def _data(self, job: Job) -> Path:
        return self._path(job, "ace" if job.kind == "reference" else "npz")

    def _failure(self, job: Job) -> Path:
        return self.root / "failures" / f"{job.key}.txt"

    def _put(self, path: Path, data: bytes) -> None:
        try:
            with replacing(path) as file:
                file.write(data)
        except OSError as error:
            raise DataError(
                f"Cannot write {path}: {error.strerror}. Finished runs are kept for a rerun."
            ) from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16] if data else ""


def _checksum(record: dict[str, Any]) -> str:
    return _digest(json.dumps(record, sort_keys=True).encode())
