from pathlib import Path

import pytest


@pytest.fixture
def write(tmp_path):
    """Write lines, text or bytes to a file and return its path."""

    def write(content, encoding="utf-8"):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path = tmp_path / "export.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def export():
    """Find a public export, which is not part of the repository."""

    def export(name):
        path = Path(__file__).resolve().parents[3] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"../shared/data/{name} is absent")
        return path

    return export
