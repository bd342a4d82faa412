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
