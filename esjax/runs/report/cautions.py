"""What a reader must know before trusting the numbers of a summary."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from esjax.interface.simulator import Simulator
from esjax.model.environment import Env
from esjax.runs.report.statistics import quotient
from esjax.runs.store import Record
from esjax.scenario.jobs import Job, RunSettings

_FALLING = 0.02  # if the second half of training cut the cost by this share, it has not converged
_FEW_EVENTS = 30  # a cost that fewer arrivals could account for has an unreliable interval
# A simulated cost is far from the exact one if they differ by this share and by so many standard
# errors. A few deadlocked runs inflate that error, so a larger share is far in any case.
_FAR, _STANDARD_ERRORS, _VERY_FAR = 0.1, 4, 1 / 3
_MOST_NAMED = 20
_RARE, _OFTEN = 0.01, 1 / 3  # shares of the slots
_UNMIXED = 0.25  # a total variation distance from a chain's long-run law


def one_event(name: str, env: Simulator, run: RunSettings) -> float:
    """The most that the arrivals of one slot in one run can add to the mean of a metric."""
    slots = run.seeds * run.eval_envs * max(run.eval_steps, env.trace_length)
    return env.gauge.largest_term(name) / slots * (run.objective.weight if name == "cost" else 1)


def cautions(job: Job, runs: Sequence[Record], run: RunSettings) -> Iterator[str]:
    """Each warning about one method at one point of the sweep, with its remedy."""
    env = job.system.scoring
    event_cost = one_event("cost", env, run)
    if unsettled := [seed for seed, record in enumerate(runs) if "unsettled" in record]:
        yield (
            f"has no long-run means in {len(unsettled)} of {len(runs)} seeds. Seed {unsettled[0]} "
            f"{runs[unsettled[0]]['unsettled']}; see the exact_cost column, or set run.warmup to "
            "measure the slots that follow it"
        )
    if run.warmup is not None and run.shows_drift(runs, env):
        yield (
            f"had not settled after a warm-up of {run.warmup} slots, so these are not its "
            "long-run means and the interval is too narrow; raise run.warmup, or leave it out"
        )
    if event_cost and np.mean([record["cost"] for record in runs]) < _FEW_EVENTS * event_cost:
        yield (
            "has a cost that few rare events decide, if any, so it may lie well above its "
            "interval; raise run.eval_steps"
        )
    yield from _far_from_exact(runs, run.eval_envs, event_cost)
    if (cut := np.mean([record["infeasible"] for record in runs])) > _OFTEN:
        yield (
            f"asked for more than was allowed in {cut:.0%} of the slots, so the order of the nodes "
            "decided its split; keep its actions within the battery, the peaks and max_senders"
            if isinstance(env, Env)
            else f"asked for an action that was not allowed in {cut:.0%} of the slots, and took "
            "the model's first action instead"
        )
    if isinstance(env, Env) and env.age_nodes:
        yield from _capped_ages(runs, env)
    if job.plan and (unfinished := unfinished_learning(job, runs)):
        yield unfinished
    if job.plan and isinstance(env, Env):
        yield from _unseen(job, job.plan.steps, runs)


def _far_from_exact(runs: Sequence[Record], num_envs: int, event_cost: float) -> Iterator[str]:
    """Names the seeds whose short runs misjudge their policies, as when one can deadlock."""
    misses = []
    for seed, record in enumerate(runs):
        cost, (low, high) = record["cost"], record.get("exact", (math.nan, math.nan))
        noise = _STANDARD_ERRORS * math.sqrt(record.get("cost_variance", 0) / max(num_envs - 1, 1))
        tolerance = max(_FAR * abs(cost), min(noise, _VERY_FAR * abs(cost)))
        # Rare events are no sign either. One weighs `len(runs)` times more in a single seed.
        tolerance = max(tolerance, _FEW_EVENTS * event_cost * len(runs))
        if low - cost > tolerance or cost - high > tolerance:
            misses.append(f"{seed} ({cost:.3g} for {(low + high) / 2:.3g})")
    if misses:
        listed = ", ".join(misses[:_MOST_NAMED]) + (", ..." if len(misses) > _MOST_NAMED else "")
        yield (
            f"was simulated far from its exact long-run cost in {len(misses)} of {len(runs)} "
            f"seeds: {listed}. Trust the exact_cost column, or raise run.eval_steps"
        )


def _capped_ages(runs: Sequence[Record], env: Env) -> Iterator[str]:
    """Warns if an age often stands at its cap, where it stops counting."""
    shares = np.mean([record["nodes"]["age_capped"] for record in runs], 0)
    shares[list(env.saturating_nodes or ())] = 0  # their cost really stops at the cap
    if count := int(np.sum(shares > _RARE)):
        others = f" (and {count - 1} more over {_RARE:.0%})" if count > 1 else ""
        yield (
            f"leaves the age of node {shares.argmax()} at its cap in {shares.max():.0%} of the "
            f"slots{others}, so its ages and its cost are understated; raise data_buffer"
        )


def unfinished_learning(job: Job, runs: Sequence[Record]) -> str | None:
    """Why a learner has not converged, or None if nothing shows that."""
    steps, sign = runs[0]["steps"], job.system.scoring.sign
    remedy = f"raise its steps above {steps:.3g}"
    if steps <= runs[0].get("slots_per_update", 0):
        return (
            f"had a single update, of {steps} slots, so it has hardly learned and cannot be seen "
            f"to converge; raise its steps far above {steps:.3g}"
        )
    # Only a search records whether it converged, and its updates are generations.
    if generations := [x["generations"] for x in runs if not x.get("converged", True)]:
        cause = f"{min(generations)} generations are too few"
        return f"has not converged: {cause}; {remedy}, or lower its population"
    # Each pair is a seed's cost halfway through training, and at its end.
    if pairs := [record["second_half"] for record in runs if "second_half" in record]:
        before, after = sign * np.transpose(pairs)
        fall, size = np.mean(before - after), abs(before.mean())
        standard_error = np.std(before - after) / math.sqrt(max(len(pairs) - 1, 1))
        if fall > max(_FALLING * size, standard_error):
            moved = "cost still fell" if sign > 0 else "reward still rose"
            cause = f"its {moved} by {quotient(fall, size):.0%} in the second half of training"
            return f"has not converged: {cause}; {remedy}"
    return None


def _unseen(job: Job, budget: int, runs: Sequence[Record]) -> Iterator[str]:
    """Warns of what a learner cannot have met in training: seasons, modes, or a full battery."""
    env, steps = job.system.training, runs[0]["steps"]
    if steps < env.trace_length:
        yield (
            f"trained on {steps} slots of a trace of {env.trace_length}, so it missed some "
            "seasons; raise its steps"
        )
    fades = env.link.states.max() > 1
    modes = "modes of the arrivals or states of the channels" if fades else "modes of the arrivals"
    shares = [max(_unseen_shares(env, record["unseen"])) for record in runs if "unseen" in record]
    if count := sum(share > _RARE for share in shares):
        yield (
            f"never saw, in {count} of {len(runs)} seeds, {modes} that take up to {max(shares):.0%}"
            f" of the slots, and only guesses there; raise its steps above {steps:.3g}"
        )
    capabilities = job.method.fitted(env, budget).capabilities
    if slots := capabilities.episode_slots:
        too_short = f"judges policies on runs of {slots} slots, too short to"
        chains = (env.with_random_start() if capabilities.random_start else env).chains
        if any(chain.bias(slots) > _UNMIXED for chain in chains):
            yield f"{too_short} meet the {modes} as often as they occur; raise its horizon"
        # An episode should harvest at least two batteries' worth.
        if 0 < env.harvest.mean() * slots < 2 * env.energy_buffer:
            effect = "so it cannot learn to save for long"
            yield f"{too_short} fill and use this battery, {effect}; raise its horizon"


def _unseen_shares(env: Env, unseen: list[list[int]]) -> Iterator[float]:
    """For each arrival process and each changing channel, the share of slots in unseen contexts.

    `unseen` lists those contexts for each process, and then for each such channel.
    """
    for process, contexts in zip(env.processes, unseen):
        if not contexts or process.trace_length:
            yield len(contexts) / process.num_contexts  # a trace's contexts are weighted equally
        else:
            yield float(process.outcomes()[0].shares()[contexts].sum())
    laws = [] if env.channels is None else env.channels.outcomes()
    changing_laws = (law for law in laws if law.num_contexts > 1)
    for law, states in zip(changing_laws, unseen[len(env.processes) :]):
        yield float(law.shares()[states].sum())
