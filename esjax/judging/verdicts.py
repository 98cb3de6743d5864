"""Pass or fail for each entry of a scenario's `[targets]`.

The policies are judged as `esjax size` judges a design, but on arrivals that its search never saw.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from esjax.arrays.checks import InputError
from esjax.arrays.random_words import as_key
from esjax.judging import targets, years
from esjax.judging.simulation import RUNS, Device, Simulation
from esjax.judging.targets import Tally, figure
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import check_env
from esjax.policies.base import BuiltinPolicy
from esjax.scenario import kinds
from esjax.scenario.jobs import Scenario

METHOD = (
    f"Each target is judged by its mean in its worst twelve months, on {RUNS} runs with fresh "
    "arrivals, or more if it is close. Data that arrives during an outage is lost."
)
_MAX_RUNS, _MAX_SLOTS = 4096, 200_000_000  # limits on those runs, and on their slots
_STREAM = 2  # the first word of the random key; the search uses 1, so these arrivals are new


def check(scenario: Scenario) -> years.Requirements | None:
    """The scenario's targets, or None if it sets none."""
    if "targets" not in scenario.source:
        return None
    table = kinds.table("targets", scenario.source["targets"])
    kinds.check_keys("targets", table, [*targets.keys_in(table), *years.KEYS])
    scale, env = scenario.scales[0], scenario.jobs[0].system.scoring
    check_env(env)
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
    first_day = None
    if "installed" in table and env.harvest.trace_length == env.trace_length:
        energy = scenario.source["system"]["energy"] | {"slot": scale.slot}
        sunlight = kinds.build("system.energy", energy, kinds.ARRIVALS)
        first_day = scenario.files.coverage(sunlight).first_day
    calendar = years.Calendar(env.trace_length, scale.seconds, first_day)
    limits = targets.parse("targets", table, env.num_nodes, scale.seconds, scale.names)
    return years.Requirements(limits, calendar, years.installation("targets", table, calendar))


def judge(scenario: Scenario, wanted: years.Requirements) -> list[dict[str, Any]]:
    """A row for each policy and target. It has `passed` only if its mean is within the limit."""
    key, rows = as_key(np.array([_STREAM, scenario.run.seed], np.uint32)), []
    limits, most_runs = wanted.targets, min(_MAX_RUNS, _MAX_SLOTS // wanted.calendar.edges[-1])
    for job in scenario.jobs:
        env, battery = job.system.scoring, np.int32(job.system.scoring.energy_buffer)
        sunlight = env.harvest.amounts[:, 0] if isinstance(env.harvest, Replay) else None
        device = Device(env, job.method, battery, battery, sunlight, deadlines=limits.deadlines)
        # A least design is close to a limit, and must not fail by the luck of a few runs. So runs
        # are added until each measure can be told from its limit.
        tallies = []
        for first in range(0, max(most_runs, RUNS), RUNS):
            simulation = Simulation(device, key, {}, first + np.arange(RUNS))
            tallies.append(wanted.by_year(wanted.simulate(simulation)))
            values, halves, _ = Tally.joined(tallies, axis=1).worst()
            if np.all(np.abs(values - limits.limits) >= 2 * halves):
                break
        target_rows = limits.rows(limits.are_met(values), value=values, ci95=halves)
        rows += [{"policy": scenario.names[job.policy]} | row for row in target_rows]
    return rows


def cells(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    """The heading and the lines of a table of verdicts."""
    lines = [["policy", "target", "limit", "worst year", "verdict"]]
    for row in rows:
        limit, value = figure(row["limit"], row["unit"]), figure(row["value"], row["unit"])
        worst, verdict = f"{value} +/- {row['ci95']:.2g}", "pass" if row["passed"] else "FAIL"
        lines.append([row["policy"], row["target"], limit, worst, verdict])
    return lines
