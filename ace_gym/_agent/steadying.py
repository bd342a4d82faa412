"""Steady paths and a steady policy: when to tune a rule, and how hard to pull towards it.

A pull is measured in the policy's regret per stage, so it fades as the gap closes. docs/results.md
has the experiments behind these numbers. Like the schedule's, none bears on a bound's truth.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ace_gym._agent import passes, schedule, tuning
from ace_gym._agent.rule import Rule, gains_shape
from ace_gym._agent.run import Run
from ace_gym._agent.schedule import Mix
from ace_gym._agent.steadied import following
from ace_gym._errors import AceError, SolverError

FIRST_EPISODE = 128  # by then most greedy policies are good, and the others' mean actions fair
WIDE = 0.005  # a simulated gap above this may be the policy's fault,
SLOW = 4.0  # if it is also above this over the episodes: other gaps close before a rule is tuned
FEW_ACTIONS = 4  # tuning and pulled solves cost more with more, so they wait longer in proportion
MOST_ACTIONS = 16  # more are mostly flows that balance one another, which no affine rule does
MOST_GAINS = 1_000_000  # numbers in a rule
INSTALMENT = 25  # steps of tuning at a time,
EPISODES_PER_INSTALMENT = 32  # so that the bound goes on rising meanwhile
TRIAL_STEPS = 50  # a rule that does not help after so many is given up
COMPARED = 64  # episodes behind each pull's regret, with the same noise for all

POLICY_PULLS = (0.5, 2.0, 8.0)  # these compete with none; a stronger one only repeats the rule
# The rounds take these in turn. Weak pulls find the thin cuts next to the rule's paths, which
# raises the bound fastest. None is the policy's own, to measure it. A greedy round keeps every
# state that the cuts favour within reach, without which the bound could stall.
PATH_PULLS = (None, 1.0, 0.25, 4.0, 1.0, 0.25, 1.0, 0.0)


class Steadying:
    """Gives each round of `learn` the policy that its paths follow."""

    def __init__(self, run: Run, gap: float) -> None:
        self._run, self._store, self._gap = run, run.value.store, gap
        value = run.value
        count, features, actions = gains_shape(value.stages)
        self._possible = (
            not schedule.is_small(value)
            and 0 < actions <= MOST_ACTIONS
            and count * features * actions <= MOST_GAINS
            and schedule.scenarios(value) > schedule.SMALL_TREE
            and all(stage.program.dense_solvable for stage in set(value.stages))
        )
        self._first = FIRST_EPISODE * max(actions / FEW_ACTIONS, 1)
        self._tuner: tuning.Tuner | None = None
        self._rounds = 0
        self._walkers: dict[float | None, Run] = {}  # by pull, for the rule as it is

    def next_paths(self, proving: bool) -> tuple[Run, bool]:
        """Return the run for a round's forward pass, and whether it plays the agent's policy."""
        rule = self._store.rule
        if rule is None or not rule.pull:
            return self._run, True
        if proving:  # a proof must close the gap wherever the greedy policy goes
            return self._run, False
        share = PATH_PULLS[self._rounds % len(PATH_PULLS)]
        self._rounds += 1
        if share not in self._walkers:
            pulled = rule if share is None else replace(rule, pull=share * rule.unit)
            self._walkers[share] = following(self._run, pulled, measured=share is None)
        self._walkers[share].effort = self._run.effort
        return self._walkers[share], share is None

    def end_round(self, episodes: int, simulated: float) -> None:
        """Call once the round is in the run's memory, with the policy's `simulated` gap."""
        rule, after = self._store.rule, self._run.memory.episodes
        before = after - episodes
        if not self._possible or before < self._first or any(self._store.fenced):
            return
        if rule is not None and rule.steps >= tuning.STEPS:
            if rule.pull and after.bit_length() > before.bit_length():  # they have doubled
                self._choose_pull(rule)
            return
        due = after // EPISODES_PER_INSTALMENT > before // EPISODES_PER_INSTALMENT
        if due and (rule is not None or max(self._gap, WIDE, SLOW / after) < simulated < math.inf):
            self._tune()

    def _tune(self) -> None:
        run, store = self._run, self._store
        run.report("tuning a rule")
        self._walkers.clear()
        try:
            rule = store.rule = store.rule or tuning.first_rule(run)
            self._tuner = self._tuner or tuning.Tuner(run)
            for _ in range(INSTALMENT - rule.steps % INSTALMENT):
                rule = store.rule = self._tuner.step(rule)
        except AceError:  # the rule has led to a dead end
            self._possible = False
            store.rule = store.rule and replace(store.rule, pull=0.0, steps=tuning.STEPS)
            return
        if rule.steps >= tuning.STEPS or (rule.steps >= TRIAL_STEPS and not rule.pull):
            self._choose_pull(rule)

    def _choose_pull(self, rule: Rule) -> None:
        """Keep the pull whose policy costs least. If that is none, the rule's time is over."""
        run = self._run
        run.report("simulating")
        seed = int(run.memory.rng.integers(2**63))
        length = schedule.path_length(run.value)
        stages = float((run.value.problem.discount ** np.arange(length)).sum())

        def regret(pull: float) -> float:
            walker = following(run.over(run.value), replace(rule, pull=pull))
            walker.memory = replace(run.memory, rng=np.random.default_rng(seed))
            return float(passes.forward(walker, Mix(COMPARED, 0, COMPARED, length)).regrets.mean())

        regrets = {0.0: regret(0.0)}
        unit = rule.unit or regrets[0.0] / stages
        for share in POLICY_PULLS if 0 < unit < math.inf else ():
            with suppress(SolverError):
                regrets[share * unit] = regret(share * unit)
        pull = min(regrets, key=regrets.__getitem__)
        unit = max(regrets[pull], 0.0) / stages if pull else 0.0
        steps = rule.steps if pull else tuning.STEPS
        self._store.rule = replace(rule, pull=pull, unit=unit, steps=steps)
        self._walkers.clear()
