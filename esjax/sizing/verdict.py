"""Pass or fail for each entry of a scenario's `[targets]`, which `esjax run` prints.

The policies are judged as `esjax size` judges a design, in the worst twelve months, but on arrivals
that the search never saw.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from esjax.arrays.checks import InputError
from esjax.arrays.random_words import as_key
from esjax.model.environment import Env, State
from esjax.policies.base import BuiltinPolicy, Policy
from esjax.runs.report.tables import in_columns
from esjax.scenario import kinds
from esjax.scenario.jobs import Scenario
from esjax.sizing import targets
from esjax.sizing.calendar import Calendar
from esjax.sizing.evaluation import EVERY_RUN, steady_months
from esjax.sizing.simulation import RUNS, Batch, Controller
from esjax.sizing.targets import Targets

_STREAM = 2  # the first word of the random key; the search uses 1, so these arrivals are new


def check(scenario: Scenario) -> Targets | None:
    """The scenario's targets, or None if it sets none."""
    if "targets" not in scenario.source:
        return None
    table = kinds.table("targets", scenario.source["targets"])
    kinds.check_keys("targets", table, targets.keys_in(table))
    scale, env = scenario.scales[0], scenario.jobs[0].system.scoring
    is_fixed = all(isinstance(job.method, BuiltinPolicy) for job in scenario.jobs)
    for is_met, need in (
        (scale.slot and env.trace_length, "a slot and a trace in [system]"),
        (not env.age_nodes, "queues, and no ages"),
        (jax.process_count() == 1, "a run in one process"),
        (not scenario.sweep, "a scenario with no sweep"),
        (is_fixed, "built-in rules or saved policies, and no learner"),
        (not any(job.is_batch for job in scenario.jobs), "single policies, and no saved batch"),
    ):
        if not is_met:
            raise InputError(f"targets: need {need}; leave the table out otherwise")
    return targets.parse("targets", table, env.num_nodes, scale.seconds, scale.names)


def lines(scenario: Scenario, wanted: Targets) -> Iterator[str]:
    """A table with a verdict for each policy and target."""
    cells = [["policy", "target", "limit", "worst year", "verdict"]]
    key = as_key(np.array([_STREAM, scenario.run.seed], np.uint32))
    for job in scenario.jobs:
        env, policy = job.system.scoring, job.method
        calendar = Calendar.of(env.trace_length, wanted.slot)
        battery = env.energy_buffer
        controller = Controller(_fixed, policy, None, policy.num_words(env), full=np.int32(battery))
        batch = Batch(env, controller, battery, key, EVERY_RUN, wanted.deadlines)
        values, halves, _ = (
            wanted.tally(steady_months(batch, calendar)).summed(calendar.years).worst()
        )
        verdicts = np.select(
            [wanted.are_met(values), wanted.are_met(values - halves)],
            ["pass", "pass, within the noise"],
            "FAIL",
        )
        for place in wanted.limited:
            figures = (
                wanted.text(place, wanted.limits[place]),
                wanted.text(place, values[place], halves[place]),
            )
            cells.append(
                [scenario.names[job.policy], wanted.label(place), *figures, verdicts[place]]
            )
    yield from in_columns(cells)
    yield f"Each target is judged in its worst twelve months, on {RUNS} runs with fresh arrivals."


def _fixed(env: Env, state: State, policy: Policy, own: Any) -> Policy:
    return policy
