"""Settles the recourse that follows a feasible action, and gives the cost and the next state."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import AceError, InfeasibleError
from ace_gym._kernel.types import INFEASIBLE
from ace_gym._model.domain import ROUNDING
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program, at
from ace_gym._model.stage_model import StageModel
from ace_gym._model.tape import picked
from ace_gym._model.true_values import true_values
from ace_gym._solvers import diagnosis
from ace_gym._solvers.noise_terms import AffineTerms, Listing, Terms, listings, terms_at
from ace_gym._solvers.plain_steps import PlainSteps
from ace_gym._solvers.projection import into_polytope
from ace_gym._solvers.step_plans import Laid, settling_plan
from ace_gym._solvers.step_runner import StepRunner, run

_CELLS = 2**22  # of a program that is compiled for a batch of noise off the list


class _Tabled(NamedTuple):
    """A plan for a stage that is not affine in its noise, with its features by outcome."""

    laid: Laid
    features: Floats
    program: Program


def _tabulated(stage: StageModel, terms: Terms) -> _Tabled:
    laid = settling_plan(stage, terms)  # reading the rows is what finds the features
    return _Tabled(laid, terms.features(), terms.program)


class Settling(StepRunner):
    """The half of `StageSimulator` that comes after the hidden noise."""

    def advance(
        self, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats]:
        """Return the costs and next states, with the recourse that is cheapest in this stage."""
        return self.settle(states, actions, modes, seen, hidden)[:2]

    def settle(
        self, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return what `advance` does, and that recourse."""
        given = np.concatenate((states, actions, seen, hidden), axis=1, dtype=float)
        if (terms := self.affine) is not None:
            found = self._settle_affine(terms, self._settling, given)
        elif (
            len(given) != 1
            or (found := self._settle_one_listed(given, modes, seen, hidden)) is None
        ):
            found = self._settle_tabled(given, modes)
        if np.count_nonzero(found[:, -1]):
            for b in np.flatnonzero(found[:, -1]):
                found[b, :-1] = self._settle_alone(given[b], modes[b], seen[b], hidden[b])
        reached = found[:, 1 : 1 + states.shape[1]]
        if self._faces is not None:
            self._put_back(reached, *self._faces)
        return found[:, 0], reached, found[:, 1 + states.shape[1] : -1]

    def settle_slopes(
        self, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats, Bools]:
        """As `project_slopes`, for the results (cost, next state, recourse), end to end."""
        given = np.concatenate((states, actions, seen, hidden), axis=1, dtype=float)
        if self.affine is not None:
            found, slopes = self.run_slopes(self._settling, given)
        else:
            found = np.empty((len(given), 2 + states.shape[1] + self.stage.recourse.size))
            slopes = np.empty((len(given), found.shape[1] - 1, self.inputs))
            for rows, laid, featured, *_ in self._tabled(given, modes):
                found[rows], slopes[rows] = self.run_slopes(laid, featured)
        return found[:, :-1], slopes, found[:, -1] != 0

    @cached_property
    def _settling(self) -> Laid:
        terms = self.affine
        assert terms is not None
        return self.once("settling", lambda: settling_plan(self.stage, terms))

    def _settle_affine(self, terms: AffineTerms, laid: Laid, given: Floats) -> Floats:
        found = run(laid, given)
        if not laid.curved:
            return found
        program, noise = terms.program, given[:, self.inputs :]
        assert program.tape is not None
        steps = tuple(s._replace(table=terms.at(s.table, noise)) for s in program.tape.steps)
        known, cost, terminal = (
            terms.at(t, noise) for t in (program.known, program.cost, program.terminal)
        )
        tape = replace(program.tape, steps=steps)
        program = replace(program, known=known, cost=cost, terminal=terminal, tape=tape)
        rows = np.arange(len(given))
        found[:, 0] = self._true_costs(program, given, found, rows, 0 * rows)
        return found

    @cached_property
    def _listings(self) -> tuple[Listing, Listing]:
        return self.once("listings", lambda: listings(self.stage))

    @cached_property
    def _listed(self) -> "_Tabled":
        return self.once("tabled", lambda: _tabulated(self.stage, Terms(self.stage.program)))

    def _settle_one_listed(self, given: Floats, modes: Ints, seen: Floats, hidden: Floats) -> Any:
        """Do what `_settle_tabled` does in a fraction of its array operations, or return None."""
        laid, features, _ = self._listed
        place = self._listings[0].place(modes.item(), seen[0])
        outcome = self._listings[1].place(modes.item(), hidden[0])
        if place < 0 or outcome < 0 or laid.curved:
            return None
        return run(
            laid, np.concatenate((given[0, : self.inputs], at(features, place, outcome)))[None]
        )

    def _settle_tabled(self, given: Floats, modes: Ints) -> Floats:
        found = np.empty((len(given), 2 + self.stage.states.size + self.stage.recourse.size))
        for rows, laid, featured, program, places, outcomes in self._tabled(given, modes):
            part = run(laid, featured)
            if laid.curved:
                part[:, 0] = self._true_costs(program, featured, part, places, outcomes)
            found[rows] = part
        return found

    def _tabled(
        self, given: Floats, modes: Ints
    ) -> Iterator[tuple[Ints, Laid, Floats, Program, Ints, Ints]]:
        """Yield rows, their plan, its input, and their program with their outcomes in it."""
        stage = self.stage

        def part(rows: Ints, made: _Tabled, places: Ints, outcomes: Ints) -> Any:
            laid, features, program = made
            features = np.broadcast_to(
                picked(features, places, outcomes), (len(rows), features.shape[2])
            )
            return (
                rows,
                laid,
                np.hstack([given[rows, : self.inputs], features]),
                program,
                places,
                outcomes,
            )

        noise = given[:, self.inputs :]
        seen, hidden = np.hsplit(noise, [stage.seen.layout.size])
        places, outcomes = (
            self._listings[0].places(modes, seen),
            self._listings[1].places(modes, hidden),
        )
        listed = (places >= 0) & (outcomes >= 0)
        if len(rows := np.flatnonzero(listed)):
            yield part(rows, self._listed, places[rows], outcomes[rows])
        others, step = (
            np.flatnonzero(~listed),
            max(1, _CELLS // max(stage.program.rows[0, 0].size, 1)),
        )
        for rows in (others[start : start + step] for start in range(0, len(others), step)):
            yield part(
                rows,
                _tabulated(stage, terms_at(stage, noise[rows])),
                np.arange(len(rows)),
                0 * rows,
            )

    def _true_costs(
        self, program: Program, given: Floats, found: Floats, places: Ints, outcomes: Ints
    ) -> Floats:
        """Return the user's own expressions at the inputs and the recourse that was found."""
        vectors, stage = np.zeros((len(given), program.width)), self.stage
        vectors[:, : program.edges[Kind.STATE]] = picked(program.known, places, outcomes)
        for columns, physical in [
            (program.columns(Kind.STATE, Kind.ACTION), given[:, : self.inputs]),
            (program.recourse_columns(stage.recourse.size), found[:, 1 + stage.states.size : -1]),
        ]:
            vectors[:, columns] = (physical - program.offset[columns]) / program.scale[columns]
        truth = true_values(program, vectors, places, outcomes)
        return truth.cost + truth.terminal

    def _settle_alone(self, given: Floats, mode: int, seen: Floats, hidden: Floats) -> Floats:
        """Settle a row that the usual plan did not: replayed noise may force it off its domain."""
        stage, terms = self.stage, self.affine
        planned = terms is not None and self._settling.complete
        if terms and planned and run(self._settling, given[None])[0, -1] == INFEASIBLE:
            escaping = self.once("escaping", lambda: settling_plan(stage, terms, escape=True))
            if not (found := self._settle_affine(terms, escaping, given[None])[0])[-1]:
                return found[:-1]
        outcome = self._listings[1].place(mode, hidden)
        plain, place = self.plain(mode, seen, hidden if outcome < 0 else None)
        program, outcome = plain.program, max(outcome, 0)
        start = plain.vector(given[: self.inputs], place, outcome)
        for escape in (False, True):
            if (vector := plain.settle(start, place, outcome, escape)) is not None:
                break
        else:
            raise self._no_recourse(plain, start, place, outcome, seen, hidden)
        own, box = program.recourse_columns(stage.recourse.size), stage.next_domain
        vector[own] = np.clip(vector[own], program.low[own], program.high[own])
        reached = at(program.next, place, outcome) @ vector
        inside = np.clip(reached, box.low, box.high)
        reached = box.physical(np.where(abs(inside - reached) <= ROUNDING, inside, reached))
        truth = true_values(program, vector[None], np.array([place]), np.array([outcome]))
        recourse = program.offset[own] + program.scale[own] * vector[own]
        return np.concatenate([truth.cost + truth.terminal, reached, recourse])

    def _no_recourse(
        self, plain: PlainSteps, vector: Floats, place: int, k: int, seen: Floats, hidden: Floats
    ) -> AceError:
        stage, program = self.stage, plain.program
        state = vector[program.columns(Kind.STATE)]
        if plain.has_recourse(vector, place, k):
            return diagnosis.unbounded(stage, self.t, program, state, place, seen)
        action = program.physical(Kind.ACTION, vector[program.columns(Kind.ACTION)])
        return InfeasibleError(
            f"Stage {self.t} has no feasible recourse at "
            f"{stage.states.describe(stage.domain.physical(state))}, "
            f"{stage.actions.describe(action)}, {stage.hidden.layout.describe(hidden)}. "
            "Add a penalised slack, so that any value of the noise can be met."
        )

    @cached_property
    def _faces(self) -> tuple[Floats, Floats] | None:
        """`states @ [0] + [1]` is the room that the next domain's linear constraints leave."""
        domain = self.stage.next_domain
        if not len(domain.faces):
            return None
        slopes = domain.faces[:, 1:] / domain.scale
        return slopes.T.copy(), domain.faces[:, 0] - slopes @ domain.offset

    def _put_back(self, reached: Floats, slopes: Floats, constants: Floats) -> None:
        """Move states that rounding has left just outside their domain into it, in place."""
        room = reached.dot(slopes) + constants
        if room.min(initial=0) < -1e-14:
            domain, sizes = self.stage.next_domain, abs(reached) @ abs(slopes) + abs(constants)
            rows = (room < -1e-14).any(axis=1) & (room >= -4 * ROUNDING * sizes).all(axis=1)
            rows &= ((reached >= domain.states.low) & (reached <= domain.states.high)).all(axis=1)
            reached[rows] = domain.physical(into_polytope(domain, domain.scaled(reached[rows])))
