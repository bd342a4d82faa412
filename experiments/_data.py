"""Finds the public data files, which are not part of the repository."""

import os
from pathlib import Path

_DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "data"


def data_file(name: str) -> Path:
    """Return the path of a file or a folder in the folder that ACE_GYM_DATA names."""
    path = Path(os.environ.get("ACE_GYM_DATA") or _DEFAULT).expanduser() / name
    if not path.exists():
        raise FileNotFoundError(
            f"The public data '{name}' is absent. Set ACE_GYM_DATA to the folder that holds it; "
            "docs/public-data.md says where it comes from."
        )
    return path
