"""The compiler never takes the process down, and never runs code other than was imported."""

import importlib
import linecache
import py_compile
import subprocess
import sys

import numpy as np
import pytest

from ace_gym._jit import Library

KERNEL = """
from ace_gym._kernel.types import Floats1
import {constants}

def scaled(x: float) -> float:
    return {constants}.FACTOR * x

def entry(out: Floats1) -> None:
    out[0] = scaled(1.0) + 100
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Return a function that imports a kernel afresh, and the kernel's file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("ACE_GYM_INTERPRET", raising=False)
    (tmp_path / "its_constants.py").write_text("FACTOR = 2.0")
    (tmp_path / "its_kernel.py").write_text(KERNEL.format(constants="its_constants"))

    def imported():
        importlib.invalidate_caches()
        linecache.clearcache()
        entry = importlib.import_module("its_kernel").entry
        del sys.modules["its_kernel"], sys.modules["its_constants"]
        return entry

    return imported, tmp_path / "its_kernel.py"


def run(entry):
    library, out = Library(entry), np.zeros(1)
    library(entry, out)
    return out[0], library.usable


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_an_edit_after_the_import_reaches_neither_this_program_nor_the_cache(module):
    imported, path = module
    old = imported()
    edit(path, "100", "300")
    with pytest.warns(RuntimeWarning, match="has changed since it was imported"):
        assert run(old) == (102, False)
    assert run(imported()) == (302, True)
    edit(path, "300", "100")
    assert run(imported()) == (102, True)
    edit(path, "100", "500")
    assert run(old) == (102, True)  # from the cache


def test_the_cache_follows_constants_and_callees_in_other_modules(module):
    imported, path = module
    assert run(imported()) == (102, True)
    edit(path.with_name("its_constants.py"), "2.0", "3.0")
    assert run(imported()) == (103, True)
    edit(path, "* x", "- x")
    assert run(imported()) == (102, True)
    assert len(list(path.parent.rglob("*.o"))) == 3


def test_without_source_files_python_runs_the_kernel(module):
    imported, path = module
    py_compile.compile(str(path), str(path.with_suffix(".pyc")))
    path.unlink()
    with pytest.warns(RuntimeWarning, match="source of its_kernel is not installed"):
        assert run(imported()) == (102, False)


DENIED = """
import ctypes, sys
PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(PR_SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0):
    sys.exit(77)
import gymnasium as gym, ace_gym as ace
print(ace.ACE(gym.make("ace/Inventory-v0", horizon=2), seed=0, threads=1).learn().status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's prctl")
def test_an_agent_trains_where_executable_memory_is_denied():
    done = subprocess.run([sys.executable, "-c", DENIED], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this Linux cannot deny executable memory to one process")
    assert done.stdout.strip() == "certified", done.stderr
    assert done.stderr.count("cannot compile its kernels here") == 1


def test_a_refusal_of_executable_memory_is_a_warning(module, monkeypatch):
    def refuse():
        raise OSError(13, "cannot allocate executable memory")

    monkeypatch.setattr("llvmlite.binding.check_jit_execution", refuse)
    with pytest.warns(RuntimeWarning, match="executable memory"):
        assert run(module[0]()) == (102, False)
