"""One compiled stage, with its names and its noise."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ace_gym import _limits
from ace_gym._arrays import Floats, Ints
from ace_gym._model.compile import Recipe, compile_stage, next_bounds
from ace_gym._model.convexity import check_convexity
from ace_gym._model.domain import ROUNDING, Domain
from ace_gym._model.forms import Kind
from ace_gym._model.layout import Layout
from ace_gym._model.noise import Grid, split
from ace_gym._model.program import Program
from ace_gym._model.signature import Describer, Signature, signature


class StageModel:
    """A convex stage as the rest of the library sees it. Equal stages of a problem share one.

    `seen` lists what is known before the action: the Markov chains' values, then observed noise.
    Mode m owns its rows from `m * observed` to `(m + 1) * observed`. Several chains form one, the
    last varying fastest.
    """

    def __init__(self, recipe: Recipe, domain: Domain, next_domain: Domain) -> None:
        trace = recipe.trace
        self.recipe = recipe
        self.states, self.actions = recipe.states, recipe.actions
        self.domain, self.next_domain = domain, next_domain
        self.recourse = Layout("recourse", trace.recourse)
        self.noises = tuple(trace.noises)
        self.chains = tuple(noise for noise in self.noises if noise.kind == "markov")
        self.modes = int(np.prod([len(chain.values) for chain in self.chains]))
        _limits.check(self.modes, _limits.MODES, "The number of joint modes", "Use fewer.")
        self.transition: Floats = np.ones((1, 1))
        for matrix in (chain.transition for chain in self.chains if chain.transition is not None):
            self.transition = np.kron(self.transition, matrix).astype(float)
        self.seen, self.hidden = split(self.noises)
        self.observed = self.seen.count // self.modes
        # The probabilities of the observed and the hidden outcomes, with one row per mode.
        self.observed_chances = self.seen.probabilities.reshape(self.modes, self.observed)
        self.hidden_chances = np.tile(
            self.hidden.chances, (self.modes // len(self.hidden.chances), 1)
        )
        self.program = compile_stage(recipe, Grid.of_stage(self.noises))

    @cached_property
    def signature(self) -> Signature:
        return signature(self.recipe, Describer())

    def match_seen(self, values: Floats, modes: Ints, spans: Floats | float = 1e-300) -> Ints:
        """Return each row's place in `seen`, allowing for float32, or -1 for an unlisted one.

        An outcome that cannot happen in its mode is unlisted, as the program lacks its data.
        `spans` are the ranges that the entries were scaled to, if they were.
        """
        if self.observed == 1:
            candidates = modes[:, None]
        else:
            candidates = modes[:, None] * self.observed + np.arange(self.observed)
        layout = self.seen.layout
        if layout.size == 0:
            return candidates[:, 0]
        size = np.maximum(np.maximum(abs(layout.low), abs(layout.high)), spans)
        places = np.empty(len(values), dtype=np.int64)
        step = max(1, 2**20 // (self.observed * layout.size))
        for start in range(0, len(values), step):
            part = slice(start, start + step)
            miss = (abs(self.seen.values[candidates[part]] - values[part, None]) / size).max(axis=2)
            miss[self.seen.probabilities[candidates[part]] == 0] = np.inf
            best = miss.argmin(axis=1)[:, None]
            close = np.take_along_axis(miss, best, axis=1) <= ROUNDING
            places[part] = np.where(close, np.take_along_axis(candidates[part], best, 1), -1)[:, 0]
        return places

    def without_derived(self, program: Program) -> Program:
        """Return one of this stage's programs with the derived bounds moved out of the way.

        They cannot bind, but they can touch, and then take a share of a constraint's multiplier.
        """
        low, high, rows = program.low.copy(), program.high.copy(), program.rows.copy()
        actions = np.arange(program.width)[program.columns(Kind.ACTION)]
        for name, bounds in self.recipe.trace.derived.items():
            if name in self.actions.slices:
                own = actions[self.actions.slices[name]]
                low[own[np.isinf(bounds[0]).ravel()]] -= 1
                high[own[np.isinf(bounds[1]).ravel()]] += 1
        for place, source in enumerate(program.sources):
            for name, bounds in self.recipe.following.derived.items():
                if isinstance(source, str) and source == next_bounds(name):
                    own = np.flatnonzero(program.origin == place)
                    rows[:, :, own[np.isinf(bounds).ravel()], 0] += 1
        return replace(program, low=low, high=high, rows=rows)

    def pinned(
        self, seen: Floats, hidden: Floats | None = None, mode: int | None = None
    ) -> Program:
        """Compile the stage for noise values that need not be among its outcomes.

        `mode` sets the chances of the hidden outcomes. By default it is the one nearest to `seen`.
        """
        tables = self.seen.only(seen), self.hidden if hidden is None else self.hidden.only(hidden)
        named = {n: v for table in tables for n, v in table.layout.unpack(table.values).items()}
        check_convexity(self.recipe.trace, named)
        if mode is None:
            mode = 0
            for chain in self.chains:
                mode = mode * len(chain.values) + int(chain.nearest(named[chain.name].ravel())[0])
        return compile_stage(self.recipe, Grid.of(*tables, np.array([mode])), self.program)
