"""The C export of tabular policies."""

import math

import numpy as np

from esjax import registry
from esjax.firmware import rules
from esjax.firmware.inputs import InputsRead
from esjax.firmware.source import CSource
from esjax.model.environment import Env
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.table import RandomizedTablePolicy, TablePolicy


def stands_alone(policy: TablePolicy | AggregatedPolicy) -> bool:
    """Whether a table can be exported without its system.

    It can if it never falls back on greedy, or if it holds all that greedy needs.
    """
    is_whole = isinstance(policy, TablePolicy) and np.min(policy.actions) >= 0
    return bool(policy.system.need or is_whole)


@registry.c_writer(TablePolicy, "a table")
@registry.c_writer(RandomizedTablePolicy, "a random choice between two tables")
@registry.c_writer(AggregatedPolicy, "an aggregated table")
def table(source: CSource, policy: TablePolicy | AggregatedPolicy, env: Env | None) -> InputsRead:
    """Adds a table or an aggregated policy. Without a system, it must stand alone."""
    system = policy.system
    entries = np.asarray(policy.actions if isinstance(policy, TablePolicy) else policy.partitions)
    if isinstance(policy, RandomizedTablePolicy):
        threshold = math.ceil(float(policy.chance) * 2**24)
        source.define(states=entries.size // system.nodes, chance=threshold, needs_random=1)
        entries = np.stack([entries, policy.alternative])
    actions, rows = _distinct(entries.reshape(-1, system.nodes))
    source.define(table_contexts=system.contexts)
    source.table("rows", rows)
    source.table("actions", actions if len(actions) else [0] * system.nodes)
    source.row("peak", env.link.peaks if env else system.energy_buffer)
    if has_unseen := bool((rows == len(actions)).any()):
        source.define(unseen=len(actions))
        if env:
            rules.add_greedy(source, env)
        else:
            rules.add_link(source, 0, 1)
            rules.add_need(source, system.need, 1)
    if isinstance(policy, AggregatedPolicy):
        for name, limits, top in (
            ("data", policy.data_limits, max(system.buffers)),
            ("energy", policy.energy_limits, system.energy_buffer),
        ):
            source.table(f"{name}_limits", [*np.asarray(limits).tolist(), top + 1], np.uint32)
            source.define(**{f"{name}_partitions": len(limits)}, needs_random=1)
    source.use("table" if isinstance(policy, TablePolicy) else "aggregated", "lookup")
    has_memory = system.contexts > 1
    return InputsRead(has_memory, has_memory, has_memory or has_unseen)


def _distinct(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct actions, and each state's index among them (their count, if it is unvisited)."""
    seen = entries[:, 0] >= 0
    packed = np.ascontiguousarray(entries[seen]).view(f"V{entries[0].nbytes}").ravel()
    actions, places = np.unique(packed, return_inverse=True)
    rows = np.full(len(entries), len(actions))
    rows[seen] = places
    return actions.view(entries.dtype).reshape(-1, entries.shape[1]), rows
