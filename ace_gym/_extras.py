"""Optional dependencies, and how to get them."""

from importlib.util import find_spec

from ace_gym._errors import AceError

_EXTRAS = {
    "rl": ("stable_baselines3", "Stable-Baselines3"),
    "cluster": ("distributed", "Dask"),
    "minari": ("minari", "Minari"),
    "torch": ("torch", "PyTorch"),
}


class MissingExtraError(AceError, ImportError):
    """An optional dependency is not installed."""


def require(extra: str, user: str) -> None:
    module, title = _EXTRAS[extra]
    if find_spec(module) is None:
        raise MissingExtraError(
            f'{user} needs {title}. In a clone of ace-gym, run: pip install ".[{extra}]" '
            f"(the extra ace-gym[{extra}])."
        )
