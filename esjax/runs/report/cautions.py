"""What a reader must know before trusting the numbers of a summary."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from esjax.model.arrivals.process import Process
from esjax.model.environment import Env
from esjax.runs.report.statistics import interval
from esjax.runs.scoring import is_drifting
from esjax.runs.store import Record
from esjax.scenario.jobs import Job, Scenario

_FALLING = 0.02  # if the second half of training cut the cost by this share, it has not converged
_FEW_EVENTS = 30  # a cost that fewer arrivals could account for has an unreliable interval
# A simulated cost is far from the exact one if they differ by this share and by so many standard
# errors. A few deadlocked runs inflate that error, so a larger share is far in any case.
_FAR, _ERRORS, _VERY_FAR = 0.1, 4, 1 / 3
_MOST_NAMED = 20
_RARE, _OFTEN = 0.01, 1 / 3  # shares of the slots


def cautions(scenario: Scenario, job: Job, runs: Sequence[Record], event: float) -> Iterator[str]:
    """Each warning about one policy at one point of the sweep, with its remedy.

    `event` is the most that one slot's arrivals can add to the mean cost; see `scoring.one_event`.
    """
    run, first = scenario.run, runs[0]
    if is_drifting(runs, job.system.scoring, run):
        yield (
            f"had not settled after a warm-up of {first['warmup']} slots, so these "
            "are not its long-run means and the interval is too narrow; "
            + ("raise run.warmup" if run.warmup is None else "raise run.warmup, or leave it out")
        )
    if np.mean([record["cost"] for record in runs]) < _FEW_EVENTS * event:
        yield (
            "has a cost that few rare events decide, if any, so it may lie well above its "
            "interval; raise run.eval_steps"
        )
    if "lower" in first and not job.system.scoring.trace_length:
        yield from _outside_bounds(runs, run.eval_envs)
    yield from _far_from_exact(runs, run.eval_envs, event)
    if (cut := np.mean([record["infeasible"] for record in runs])) > _OFTEN:
        yield (
            f"asked for more than was allowed in {cut:.0%} of the slots, so the order of the nodes "
            "decided its split; keep its actions within the battery, the peaks and max_senders"
        )
    if job.system.scoring.age_nodes:
        yield from _capped_ages(runs)
    if job.plan:
        yield from _still_learning(job, runs)
        yield from _unseen(job, runs)


def exact_cost_of(record: Record) -> float:
    """The exact long-run cost of a run's policy, or NaN if it is not known to three digits."""
    low, high = record.get("exact") or (
        record.get("lower", math.nan),
        record.get("upper", math.nan),
    )
    return (low + high) / 2 if high - low <= 1e-3 * high + 1e-9 else math.nan


def _far_from_exact(runs: Sequence[Record], envs: int, event: float) -> Iterator[str]:
    """Names the seeds whose short runs misjudge their tables, as when a table can deadlock."""
    far = {}
    for seed, record in enumerate(runs):
        cost, (low, high) = record["cost"], record.get("exact", (math.nan, math.nan))
        noise = _ERRORS * math.sqrt(record.get("cost_variance", 0) / max(envs - 1, 1))
        allowed = max(_FAR * cost, min(noise, _VERY_FAR * cost), _FEW_EVENTS * event * len(runs))
        if low - cost > allowed or cost - high > allowed:
            far[seed] = f"{seed} ({cost:.3g} for {(low + high) / 2:.3g})"
    if far:
        listed = ", ".join(list(far.values())[:_MOST_NAMED]) + ", ..." * (len(far) > _MOST_NAMED)
        yield (
            f"was simulated far from its exact long-run cost in {len(far)} of {len(runs)} seeds: "
            f"{listed}. Trust the exact_cost column, or raise run.eval_steps"
        )


def _capped_ages(runs: Sequence[Record]) -> Iterator[str]:
    shares = np.mean([record["nodes"]["age_capped"] for record in runs], 0)
    if count := int(np.sum(shares > _RARE)):
        others = f" (and {count - 1} more over {_RARE:.0%})" * (count > 1)
        yield (
            f"leaves the age of node {shares.argmax()} at its cap in {shares.max():.0%} of the "
            f"slots{others}, so its ages and its cost are understated; raise data_buffer"
        )


def _outside_bounds(runs: Sequence[Record], envs: int) -> Iterator[str]:
    """Warns if the optimal policy's simulated cost lies outside the solver's bounds."""
    first = runs[0]
    cost, half = interval([record["cost"] for record in runs])
    if math.isnan(half):  # one seed
        half = 2 * math.sqrt(first.get("cost_variance", 0) / max(envs - 1, 1))
    half += 1e-6 * cost  # the metrics are float32
    if not first["lower"] - half <= cost <= first["upper"] + half:
        yield (
            f"was simulated at {cost:.4g}, which misses its exact bounds "
            f"[{first['lower']:.6g}, {first['upper']:.6g}]. Chance does that one time in twenty; "
            "otherwise the runs are too short for this system, so raise run.warmup and "
            "run.eval_steps"
        )


def _still_learning(job: Job, runs: Sequence[Record]) -> Iterator[str]:
    if (steps := runs[0]["steps"]) <= job.method.slots_per_update:
        yield (
            f"had a single update, of {steps} slots, so it has hardly learned and cannot be seen "
            f"to converge; raise its steps far above {steps:.3g}"
        )
    if pairs := [record["second_half"] for record in runs if "second_half" in record]:
        before, after = np.transpose(pairs)
        fall, error = (
            np.mean(before - after),
            np.std(before - after) / max(len(pairs) - 1, 1) ** 0.5,
        )
        if fall > max(_FALLING * before.mean(), error):
            yield (
                f"has not converged: its cost still fell by {fall / before.mean():.0%} in the "
                f"second half of training; raise its steps above {runs[0]['steps']:.3g}"
            )


def _unseen(job: Job, runs: Sequence[Record]) -> Iterator[str]:
    """Warns of seasons, modes or channel states that a learner never met in training."""
    env, steps = job.system.training, runs[0]["steps"]
    if steps < env.trace_length:
        yield (
            f"trained on {steps} slots of a trace of {env.trace_length}, so it missed some "
            "seasons; raise its steps"
        )
    shares = [max(_shares(env, record["unseen"])) for record in runs if "unseen" in record]
    if count := sum(share > _RARE for share in shares):
        yield (
            f"never saw, in {count} of {len(runs)} seeds, {_modes(env)} that take up to "
            f"{max(shares):.0%} of the slots, and only guesses there; "
            f"raise its steps above {steps:.3g}"
        )
    if slots := job.method.capabilities.episode_slots:
        yield from _short_episodes(job, slots, job.method.capabilities.random_start)


def _modes(env: Env) -> str:
    return "modes of the arrivals" + " or states of the channels" * bool(env.link.states.max() > 1)


def _shares(env: Env, unseen: list[list[int]]) -> Iterator[float]:
    """For each arrival process and each changing channel, the share of slots in unseen contexts."""
    yield from map(_share, env.processes, unseen)
    laws = [] if env.channels is None else env.channels.outcomes()
    moving = (law for law in laws if law.num_contexts > 1)
    for law, states in zip(moving, unseen[len(env.processes) :]):
        yield float(law.shares()[states].sum())


def _share(process: Process, contexts: list[int]) -> float:
    """The long-run share of the slots that are in these contexts."""
    if not contexts or process.trace_length:
        return len(contexts) / process.num_contexts
    return float(process.outcomes()[0].shares()[contexts].sum())


def _short_episodes(job: Job, slots: int, anywhere: bool) -> Iterator[str]:
    """Warns if a learner's episodes are too short to meet every mode, or to fill the battery."""
    env = job.system.training
    if any((x.with_random_start() if anywhere else x).bias(slots) > 0.25 for x in env.chains):
        yield (
            f"judges policies on runs of {slots} slots, too short to meet the {_modes(env)} "
            "as often as they occur; raise its horizon"
        )
    harvest = env.harvest.mean()
    if 0 < harvest * slots < 2 * env.energy_buffer:
        yield (
            f"judges policies on runs of {slots} slots, too short to fill and use this battery, "
            "so it cannot learn to save for long; raise its horizon"
        )
