"""Pass or fail for each entry of a scenario's `[targets]`.

The policies are judged as `esjax size` judges a design, but on arrivals that its search never saw.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from esjax.arrays.checks import InputError
from esjax.arrays.random_words import as_key
from esjax.judging import targets, years
from esjax.judging.calendar import Calendar
from esjax.judging.simulation import EVERY_RUN, RUNS, Controller, Device, Simulation
from esjax.judging.targets import Tally, Targets, WorstYears, figure
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env, State, check_env
from esjax.policies.base import BuiltinPolicy, Policy
from esjax.scenario import kinds
from esjax.scenario.jobs import Scenario

METHOD = (
    f"Each target is judged by its mean in its worst twelve months, on {RUNS} runs with fresh "
    "arrivals, or more if it is close. Data that arrives during an outage is lost."
)
_MAX_RUNS, _MAX_SLOTS = 4096, 200_000_000  # limits on those runs, and on their slots
_STREAM = 2  # the first word of the random key; the search uses 1, so these arrivals are new


class Wanted(NamedTuple):
    """A checked `[targets]` table."""

    targets: Targets
    calendar: Calendar
    installation: years.Installation | None


def check(scenario: Scenario) -> Wanted | None:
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
    calendar = Calendar.of(env.trace_length, scale.seconds, first_day)
    limits = targets.parse("targets", table, env.num_nodes, scale.seconds, scale.names)
    return Wanted(limits, calendar, years.installation("targets", table, calendar))


def judge(scenario: Scenario, wanted: Wanted) -> list[dict[str, Any]]:
    """A row for each policy and target. It has `passed` only if its mean is within the limit."""
    key, rows = as_key(np.array([_STREAM, scenario.run.seed], np.uint32)), []
    limits = wanted.targets
    for job in scenario.jobs:
        env = job.system.scoring
        sunlight = env.harvest.amounts[:, 0] if isinstance(env.harvest, Replay) else None
        battery = np.int32(env.energy_buffer)
        device = Device(env, battery, battery, sunlight, deadlines=limits.deadlines)
        simulation = Simulation(device, Controller(_fixed, job.method), key)
        values, halves, _ = _decided(simulation, wanted)
        found = limits.rows(limits.are_met(values), value=values, ci95=halves)
        rows += [{"policy": scenario.names[job.policy]} | row for row in found]
    return rows


def cells(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    """The heading and the lines of a table of verdicts."""
    lines = [["policy", "target", "limit", "worst year", "verdict"]]
    for row in rows:
        limit, value = figure(row["limit"], row["unit"]), figure(row["value"], row["unit"])
        verdict = "pass" if row["passed"] else "FAIL"
        lines.append(
            [row["policy"], row["target"], limit, f"{value} +/- {row['ci95']:.2g}", verdict]
        )
    return lines


def _decided(simulation: Simulation, wanted: Wanted) -> WorstYears:
    """The measures, from as many runs as it takes to tell each from its limit.

    A least design is close to a limit, and must not fail by the luck of a few runs.
    """
    limits, calendar, first = wanted
    most, tallies = min(_MAX_RUNS, _MAX_SLOTS // calendar.edges[-1]), []
    for number in range(0, max(most, RUNS), RUNS):
        runs = simulation._replace(numbers=EVERY_RUN + number)
        tallies.append(years.tally(runs, calendar, limits, first))
        found = Tally.joined(tallies, axis=1).worst()
        if np.all(np.abs(found.values - limits.limits) >= 2 * found.halves):
            break
    return found


def _fixed(env: Env, state: State, policy: Policy, own: None) -> Policy:
    return policy
