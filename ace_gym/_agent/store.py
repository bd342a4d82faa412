"""Where the stages' envelopes live: in memory, or in a checkpoint folder."""

import os
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ace_gym._agent import container, records
from ace_gym._agent.records import Floors
from ace_gym._agent.rule import Rule
from ace_gym._curvature.floors import find_floors
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._envelopes.pruning import is_due
from ace_gym._errors import DataError, ModelError
from ace_gym._files import clear_drafts
from ace_gym._model.problem import Problem, compiled

_FLAT_STATES = 3
_HELD = 3  # stages of a checkpoint in memory: the one in work, the next, and the first


def open_store(
    problem: Problem, curvature: bool | None, checkpoint: str | os.PathLike[str] | None
) -> "Store":
    """Without a wish for `curvature`, use a floor where linear cuts alone would tighten slowly."""
    model = compiled(problem)
    wanted = model.stages[0].states.size > _FLAT_STATES if curvature is None else curvature

    def floors() -> Floors:
        return find_floors(model) if wanted else None

    if checkpoint is None:
        return Store(problem, floors())
    store = Checkpoint(problem, floors, checkpoint)
    if curvature is not None and (store.floors is None) != (floors() is None):
        raise ModelError(
            f"{checkpoint} was trained with curvature={not curvature}, and its cuts hold only so. "
            "Leave curvature out to resume it, or use an empty folder."
        )
    return store


class Store:
    """All stages in memory. The envelopes are of the cost-to-go less the `floors`, if any.

    The lists say something of each stage without loading it.
    """

    in_memory = True

    def __init__(self, problem: Problem, floors: Floors) -> None:
        self._problem, self.floors = problem, floors
        self.rule: Rule | None = None  # what the policy is drawn towards
        self._held: dict[int, Envelopes] = {}
        count = len(compiled(problem).stages)
        self.revisions = [0] * count  # counts the edits, for caches to watch
        self.cut_counts = np.zeros(count, dtype=np.int64)
        self.ready = [False] * count  # whether every mode has a cut
        self.cornered = [False] * count
        self.fenced = [False] * count
        self.overgrown = [False] * count  # whether pruning is due

    def drop_floors(self) -> None:
        """Do without floors, which is possible while there are no cuts."""
        assert not self.cut_counts.any()
        self.floors = None

    def blank(self) -> "Store":
        return Store(self._problem, self.floors)

    def copy(self, first: int = 0) -> "Store":
        """Return the stages from `first` on, in memory, to change at will."""
        copy = self.blank()
        copy.rule = self.rule
        for t in range(first, len(self.ready)):
            copy.put(t, self[t].copy())
        return copy

    def __getitem__(self, t: int) -> Envelopes:
        if t not in self._held:
            return self._held.setdefault(t, self._empty(t))
        return self._held[t]

    def put(self, t: int, envelopes: Envelopes) -> None:
        self._held[t] = envelopes
        self.revisions[t] += 1
        self._summarise(t, envelopes)

    def _summarise(self, t: int, envelopes: Envelopes) -> None:
        counts = envelopes.cuts.counts.tolist()
        self.cut_counts[t] = sum(counts) + sum(envelopes.retired.counts.tolist())
        self.ready[t], self.cornered[t] = all(counts), envelopes.cornered
        self.fenced[t] = any(envelopes.fences.counts.tolist())
        self.overgrown[t] = is_due(envelopes)

    @contextmanager
    def editing(self, t: int) -> Iterator[Envelopes]:
        envelopes = self[t]
        try:
            yield envelopes
        finally:
            self.put(t, envelopes)

    def _empty(self, t: int) -> Envelopes:
        stage = compiled(self._problem).stages[t]
        return Envelopes.empty(stage.modes, stage.states.size)


class Checkpoint(Store):
    """One file per stage, replaced atomically, with only a few stages in memory.

    Each stage's file is true by itself, so any mix of older and newer ones is a valid agent.
    """

    in_memory = False

    def __init__(
        self, problem: Problem, floors: Callable[[], Floors], folder: str | os.PathLike[str]
    ) -> None:
        """A new folder takes `floors()`. One that is resumed keeps its own."""
        self._folder, self._lock = Path(folder).expanduser().absolute(), threading.RLock()
        manifest = self._folder / "problem.ace"
        if not manifest.exists():
            if any(self._folder.glob("stage-*.ace")):
                raise DataError(f"{folder} holds stages but no problem.ace. Use an empty folder.")
            self._write_manifest(problem, floors(), uuid.uuid4().hex)
        clear_drafts(self._folder, "*.ace")
        header, stored = container.read(manifest)
        with records.parsing(manifest):
            super().__init__(problem, records.read_problem(folder, header, stored, problem))
            self._run = header["run"]
        for t in range(len(self.ready)):
            self._summarise(t, self[t])

    def __getitem__(self, t: int) -> Envelopes:
        with self._lock:
            envelopes = self._held.pop(t, None) or self._read(t)
            self._hold(t, envelopes)
            return envelopes

    def put(self, t: int, envelopes: Envelopes) -> None:
        with self._lock:
            super().put(t, envelopes)
            self._hold(t, envelopes)
            header = {"kind": "stage", "run": self._run, "t": t}
            container.write(self._path(t), header, records.stage_record(envelopes), sync=False)

    def drop_floors(self) -> None:
        super().drop_floors()
        self._write_manifest(self._problem, None, self._run)

    def _write_manifest(self, problem: Problem, floors: Floors, run: str) -> None:
        header, arrays = records.problem_record(problem, floors)
        contents = {"kind": "checkpoint", "run": run, **header}
        container.write(self._folder / "problem.ace", contents, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy must neither depend on the folder nor write to it.
        return Store, (self._problem, self.floors), vars(self.copy())

    def _hold(self, t: int, envelopes: Envelopes) -> None:
        self._held[t] = envelopes
        while len(self._held) > _HELD:
            del self._held[next(iter(self._held))]

    def _path(self, t: int) -> Path:
        return self._folder / f"stage-{t:06}.ace"

    def _read(self, t: int) -> Envelopes:
        path = self._path(t)
        if not path.exists():
            return self._empty(t)
        try:
            header, arrays = container.read(path)
            if (header.get("run"), header.get("t")) != (self._run, t):
                raise DataError(f"{path} belongs to another checkpoint or stage.")
            with records.parsing(path):
                return records.read_stage(header, arrays, compiled(self._problem).stages[t])
        except DataError as error:
            raise DataError(f"{error} Deleting it loses only that stage.") from error
