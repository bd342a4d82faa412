"""Training to a gap, with nothing to tune: the paper's approximating by importance."""

import math

from ace_gym._agent import passes, schedule
from ace_gym._agent.first_cuts import first_cuts
from ace_gym._agent.proof import Proof
from ace_gym._agent.results import Status
from ace_gym._agent.run import Run
from ace_gym._agent.steadying import Steadying
from ace_gym._agent.stopping import Judge


def learn(run: Run, gap: float, total_timesteps: int | None, prove: bool) -> Status:
    """A lower bound and a policy come first. The proof follows, as far as it pays."""
    value, memory = run.value, run.memory
    if value.initial_bounds().gap <= gap:
        return Status.CERTIFIED
    untrained = not value.store.cut_counts.any()
    first_cuts(run)
    proof = Proof(run, prove, gap)
    judge = Judge(run, proof, gap, total_timesteps is not None or run.time_limit is not None)
    steadying = Steadying(run, gap)
    if proof.possible and proof.cheap and not proof.started:
        run.record()
        proof.cover(coarse=untrained)
    allowed = math.inf if total_timesteps is None else total_timesteps
    played = steps = count = 0
    while True:
        bounds = run.end_round()
        if status := judge.verdict(bounds, played):
            return status
        if steps >= allowed:
            return Status.BUDGET
        proof.cover(urgent=judge.policy_is_good)
        run.report("refining", None if total_timesteps is None else steps / allowed)
        proving = proof.begin_round(judge.simulated_gap)
        mix = schedule.next_mix(
            value, memory.episodes, count, allowed - steps, proving, judge.settled
        )
        walker, own = steadying.next_paths(proving)

        paths = passes.forward(walker, mix)  # observe the states that a policy leads to,
        added = passes.backward(run, paths.states.swapaxes(0, 1))  # and add cuts there, last first

        count = mix.paths
        played, steps = played + count, steps + count * mix.length
        memory.count(count, count * mix.length)
        memory.remember(paths.states[mix.guided :], len(value.stages))
        proof.end_round(count)
        judge.note(count, added, paths.regrets if own else paths.regrets[:0])
        steadying.end_round(count, judge.simulated_gap)
