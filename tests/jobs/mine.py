"""A user's module: a problem, and agents good and bad."""

import math
import os
import time
from pathlib import Path

import cvxpy as cp

import ace_gym as ace

HOSTILE = r"<img src=x onerror=alert(1)> $\nope{$"


def problem(target=2.0):
    def stage(s):
        x, u = s.state("x", -4, 4, 0), s.action("u", -1, 1)
        s.cost(cp.abs(x - target) + 0.1 * cp.abs(u))
        s.next(x=x / 2 + u + s.noise("w", [-1.0, 1.0]))

    return ace.Problem(stage, 2)


built = problem()


def endless():
    def stage(s):
        x = s.state("x", -4, 4, 1)
        s.cost(cp.abs(x))
        s.next(x=x + s.action("u", -1, 1))

    return ace.Problem(stage, math.inf, discount=0.5, starts=[{"x": 1}, {"x": 3}])


def idle(t, state):
    return {"u": 0.0}


def learner(env, steps, seed, record):
    record(idle, steps // 2)
    return lambda t, state: {"u": seed / 20_000 if t == 0 else 0.0}


def broken(env):
    if not Path("mended").exists():
        raise ValueError(HOSTILE)
    return idle


def fatal(env):
    if not Path("mended").exists():
        os._exit(7)
    return idle


def doomed(env):
    """Hang the first time, and tell the test which process to kill."""
    if os.environ.get("HANG_ONCE") and not Path("victim").exists():
        Path("draft").write_text(str(os.getpid()))
        Path("draft").rename("victim")
        time.sleep(600)
    return lambda t, state: {"order": 5.0}
