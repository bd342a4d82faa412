"""Time StOpt's SDDP, with Clp on one thread, until it reaches a lower bound.

Needs these Debian packages:

    apt-get install g++ libstopt-dev coinor-libclp-dev libeigen3-dev libboost-timer-dev

Formulation. `programs.py` writes each stage as one LP that holds the action and every outcome at
its exact probability, so nothing is sampled in the backward sweep and the bound is valid.
`driver.cpp` runs StOpt's backward and forward sweeps over those LPs. Each stage keeps one Clp
model, which the dual simplex solves from its last basis. A cut becomes a row only for an outcome
that violates it, and the row is dropped after a sweep in which it never binds.

Settings. The build uses -O3, and Clp runs unscaled. Forward paths are stratified: 16 per
iteration for Inventory and 10 for the station. These were the fastest of:

- 1 to 32 paths for Inventory and 1 to 25 for the station, drawn independently or stratified;
- dropping slack rows after 1, 2, 5 or 10 sweeps, between solves, or never;
- Clp's factorizations, perturbation and persistence options, none better than its defaults;
- one small LP per outcome from the post-decision state, which StOpt averages. This is the usual
  way to drive StOpt; at its best it took about twice as long on Inventory and 1.5 times as long
  on the station.

The clock covers the sweeps, with the archive files through which StOpt passes its cuts. It leaves
out compiling, starting the process and building the LPs. No upper bound is simulated.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from . import programs

TIME_CAP = 120.0

_SOURCE = Path(__file__).resolve().with_name("driver.cpp")
_BINARY = _SOURCE.parents[2] / "build" / "stopt" / "driver"
_INCLUDE = Path("/usr/include")
_HEADERS = (
    "StOpt/sddp/backwardSDDP.h",
    "geners/Record.hh",
    "coin/ClpSimplex.hpp",
    "eigen3/Eigen/Dense",
    "boost/timer/timer.hpp",
)
_FLAGS = ("-std=c++17", "-O3", "-DNDEBUG", f"-I{_INCLUDE}/eigen3", f"-I{_INCLUDE}/coin")
_LIBRARIES = ("-lstopt", "-lgeners", "-lClp", "-lCoinUtils", "-lboost_timer")

# Each problem's stages and its forward paths per iteration.
_PROBLEMS = {"inventory": (programs.inventory, 16), "station": (programs.station, 10)}


def available() -> bool:
    """Return whether the compiler and the headers are installed."""
    return shutil.which("g++") is not None and all((_INCLUDE / h).exists() for h in _HEADERS)


def seconds_to_bound(
    name: str, target: float, seed: int = 0, *, time_cap: float = TIME_CAP
) -> tuple[float, float]:
    """Train on "inventory" or "station"; return the seconds taken and the lower bound reached.

    The bound is below `target` if training gave up, which it does after the first backward sweep
    that ends past `time_cap` seconds.
    """
    if name not in _PROBLEMS:
        raise ValueError(f"Unknown problem {name!r}. Choose from: {', '.join(_PROBLEMS)}.")
    stages, paths = _PROBLEMS[name]
    command = [str(part) for part in (_build(), target, time_cap, seed, paths)]
    with tempfile.TemporaryDirectory() as archives:
        seconds, bound = _run(command, archives, programs.serialize(stages())).split()
    return float(seconds), float(bound)


def _build() -> Path:
    """Return the driver, compiled anew if it is missing or older than its source or flags."""
    changed = max(_SOURCE.stat().st_mtime, Path(__file__).stat().st_mtime)
    if _BINARY.exists() and _BINARY.stat().st_mtime >= changed:
        return _BINARY
    if not available():
        raise RuntimeError(
            "The StOpt driver cannot be built. Run: apt-get install g++ libstopt-dev "
            "coinor-libclp-dev libeigen3-dev libboost-timer-dev"
        )
    _BINARY.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_BINARY.parent) as scratch:
        _run(["g++", *_FLAGS, str(_SOURCE), "-o", _BINARY.name, *_LIBRARIES], scratch)
        Path(scratch, _BINARY.name).replace(_BINARY)
    return _BINARY


def _run(command: list[str], folder: str, text: str = "") -> str:
    """Run a command on one thread with `text` as its input, and return its output."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run(
        command, cwd=folder, env=environment, input=text, capture_output=True, text=True
    )
    if result.returncode:
        raise RuntimeError(f"{command[0]} ended with status {result.returncode}:\n{result.stderr}")
    return result.stdout
