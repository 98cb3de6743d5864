"""The metrics of an `Env`, and the gauge that measures them.

Each slot gives *terms*, which are whole numbers from 0 to 2^20, so a block of them is summed
exactly. A metric is the mean of a term, or the ratio of two sums, or the cost.
"""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.pytree import short_repr
from esjax.interface.gauge import Gauge, Sums
from esjax.interface.simulator import Transition
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.modulated import Chains, long_run_modes
from esjax.model.arrivals.replay import Replay

if TYPE_CHECKING:
    from esjax.model.environment import Env, Info, State

_NODE_TERMS = "queue", "arrived", "sent", "dropped", "energy_used"
_SYSTEM_TERMS = "spilled", "infeasible", "outage", "wasted", "slots"
_AGE_TERMS = "updates", "age_nodes", "summed_age", "age_at_updates", "at_age_cap"
_AGE_METRICS = "age", "peak_age", "updates", "age_capped"
_ENERGY = "energy_used", "spilled", "wasted"
# A ratio's numerator and denominator are each pooled before they are divided.
_RATIOS = {
    "normalized_cost": ("cost", "slots"),
    "delay": ("queue", "admitted"),
    "loss": ("dropped", "arrived"),
    "age": ("summed_age", "age_nodes"),
    "peak_age": ("age_at_updates", "updates"),
    "age_capped": ("at_age_cap", "age_nodes"),
}


class NodeMetrics(NamedTuple):
    """The fields of `Metrics` that exist for each node: (..., nodes) float32."""

    cost: Array
    queue: Array
    delay: Array
    arrived: Array
    sent: Array
    dropped: Array
    energy_used: Array
    loss: Array
    age: Array
    peak_age: Array
    updates: Array
    age_capped: Array

    def __repr__(self) -> str:
        return short_repr(self)


class Metrics(NamedTuple):
    """Means per slot, summed over the nodes: float32, with one entry for each environment.

    Attributes:
      cost: the weighted sum of backlog, energy used and data dropped.
      normalized_cost: the cost divided by the largest `data_buffer`, which is the paper's y axis.
      queue: the data held at the start of a slot.
      delay: in slots, by Little's law: the queue divided by the rate of admitted data.
      arrived: the data that arrived, the dropped included.
      sent: the data that got through.
      dropped: the data lost to a full queue.
      energy_used: the energy spent on sending.
      spilled: the harvest lost to a full battery.
      infeasible: the share of slots whose action had to be cut down.
      nodes: the `NodeMetrics`.
      loss: dropped / arrived.
      outage: the share of slots in which the battery could not cover its leakage and idling.
      wasted: the energy lost to leakage and idling.
      age: the age of information at the start of a slot, averaged over the age nodes.
      peak_age: the mean age at which their updates get through.
      updates: the updates that got through. They are no part of `sent`.
      age_capped: the share of the age nodes' slots in which the age stood at its cap.
    """

    cost: Array
    normalized_cost: Array
    queue: Array
    delay: Array
    arrived: Array
    sent: Array
    dropped: Array
    energy_used: Array
    spilled: Array
    infeasible: Array
    nodes: NodeMetrics
    loss: Array
    outage: Array
    wasted: Array
    age: Array
    peak_age: Array
    updates: Array
    age_capped: Array

    def __repr__(self) -> str:
        return short_repr(self)


class EnvGauge(Gauge):
    """The gauge of the paper's system. Its stocks are the charge and the queued data."""

    corners = "a full battery", "full queues"

    def __init__(self, env: Env) -> None:
        self.env, self._age_terms = env, _AGE_TERMS if env.age_nodes else ()

    def zeros(self) -> Sums:
        node_terms = "backlog", "sent", "admitted", "dropped", "energy_used", *self._age_terms
        row = np.zeros(self.env.num_nodes, np.int32)
        return dict.fromkeys(node_terms, row) | dict.fromkeys(_SYSTEM_TERMS, np.int32(0))

    def terms(self, slot: Transition[State, Info]) -> Sums:
        """What a slot adds to each sum, which is nothing if a trace leaves it unscored."""
        env, info, queues = self.env, slot.info, slot.state.queues
        terms: Sums = info._asdict() | {"energy_used": info.used, "infeasible": ~info.feasible}
        # The queue and the arrivals follow from these by adding. The other way round, these would
        # be differences of sums, and lose digits in float32.
        terms |= {
            "backlog": queues - info.sent,
            "admitted": info.arrived - info.dropped,
            "slots": 1,
        }
        if env.age_nodes:
            age_terms = {
                "updates": info.sent,
                "age_nodes": 1,
                "summed_age": queues,
                "age_at_updates": queues * info.sent,
                "at_age_cap": queues == env.link.buffers,
            }
            for name, term in age_terms.items():
                terms[name] = jnp.where(env.is_age, jnp.int32(term), 0)
            terms |= {name: jnp.where(env.is_age, 0, terms[name]) for name in ("backlog", "sent")}
        is_scored = env.is_scored(slot.state)
        return {name: jnp.where(is_scored, jnp.int32(terms[name]), 0) for name in self.zeros()}

    def _completed(self, sums: Sums) -> Sums:
        """Adds the queue and the arrivals, and zeros for the terms of ages if there are none."""
        queue, arrived = sums["backlog"] + sums["sent"], sums["admitted"] + sums["dropped"]
        # With a constant for `0 * queue`, XLA would compile a function to copy it for every run.
        return dict.fromkeys(_AGE_TERMS, 0 * queue) | sums | {"queue": queue, "arrived": arrived}

    def _cost(self, sums: Sums) -> Array:
        """Each node's cost, from completed sums or means."""
        env, backlog_or_age = self.env, sums["backlog"] + sums["summed_age"]
        cost = env.backlog_weight * backlog_or_age + env.energy_weight * sums["energy_used"]
        return cost + env.drop_weight * sums["dropped"]

    def pooled(self, sums: Sums) -> Sums:
        """Each sum, and the cost, added up over the nodes."""
        sums = self._completed(sums)
        return {name: x.sum() for name, x in sums.items()} | {"cost": self._cost(sums).sum()}

    def summarize(self, sums: Sums, weight: Array) -> Metrics:
        """A run's metrics from its sums, with the cost multiplied by `weight`."""
        by_node = {name: x / sums["slots"] for name, x in self._completed(sums).items()}
        by_node["cost"] = self._cost(by_node) * weight
        overall = {name: x.sum() for name, x in by_node.items()}

        def metric(name: str, means: Sums) -> Array:
            if name not in _RATIOS:
                return means[name]
            top, bottom = self.as_ratio(name, means)
            # 0 / 0 counts as 0: the delay is 0 if nothing waits, and infinite if none is admitted.
            return jnp.where(top > 0, top / bottom, 0)

        nodes = NodeMetrics(*(metric(name, by_node) for name in NodeMetrics._fields))
        system = {name: metric(name, overall) for name in Metrics._fields if name != "nodes"}
        return Metrics(nodes=nodes, **system)

    def levels(self, state: State) -> Array:
        return jnp.stack([state.energy, state.queues.sum(dtype=jnp.int32)])

    def stored(self, state: State) -> Array:
        """The charge and the queued data. Unlike `levels`, it leaves out the ages."""
        return self.levels(state._replace(queues=jnp.where(self.env.is_age, 0, state.queues)))

    def corner(self, is_full: tuple[Array, Array], first: State, last: State) -> State:
        """The first state, with the battery and the queues each full or else empty.

        It takes an autoregressive memory from the `last` state, as its long-run law is not known.
        """
        env, (is_battery_full, are_queues_full) = self.env, is_full
        memory = (
            at_last if isinstance(chain, AutoregressiveProcess) else at_first
            for chain, at_first, at_last in zip(env.chains, first.memory, last.memory)
        )
        queues = jnp.where(are_queues_full, env.link.buffers, 0)
        energy = jnp.where(is_battery_full, jnp.int32(env.energy_buffer), 0)
        return first._replace(queues=queues, energy=energy, memory=tuple(memory))

    def highest(self, state: State) -> State:
        memory = tuple(x.highest_memory for x in self.env.chains)
        return super().highest(state)._replace(memory=memory)

    def long_run_start(self, state: State, key: Array, number: Array, early: Array) -> State:
        """The state in which run `number` begins, with its modes drawn from their long-run law.

        Clocks and traces are put back by `early` slots, so the counted slots do not depend on that.
        """
        memory = list(state.memory)
        by_size: dict[int, dict[int, Array]] = collections.defaultdict(dict)  # matrices, by place
        for place, chain in enumerate(self.env.chains):
            if isinstance(chain, Replay):
                memory[place] = (memory[place] - early) % chain.length
            elif isinstance(chain, Chains) and chain.num_contexts > 1:
                moves = chain.transitions()
                by_size[moves.shape[-1]][place] = moves
        day = math.lcm(*(x.cycle() for x in self.env.processes if x.trace_length))
        # Chains of one size are drawn together, so the program does not grow with their number.
        for group in by_size.values():
            modes = long_run_modes(jnp.concatenate([*group.values()]), key, number, early, day)
            chain_counts = [len(moves) for moves in group.values()]
            for place, process_modes in zip(group, lax.split(modes, chain_counts)):
                memory[place] = process_modes.reshape(memory[place].shape)
        return state._replace(memory=tuple(memory))

    @property
    def width(self) -> int:
        return self.env.num_nodes

    @property
    def pooled_names(self) -> list[str]:
        return ["cost", *_NODE_TERMS, *_SYSTEM_TERMS, *self._age_terms]

    @property
    def probed(self) -> Env:
        """The system with every slot scored. A mask stays, all ones, so no program is compiled."""
        return self.env.with_processes(
            dataclasses.replace(x, counted=x.counted | 1)
            if isinstance(x, Replay) and x.counted is not None
            else x
            for x in self.env.processes
        )

    def scales(self, sums: Sums) -> Sums:
        """The sums in which settled runs agree, each with the size to judge a gap against.

        The flows of energy stand in for the charge, since they show a battery that still fills or
        drains, and not one that stays where it began with no effect.
        """
        harvest = sum(sums[name] for name in _ENERGY)
        return {"cost": sums["cost"], "queue": sums["queue"]} | dict.fromkeys(_ENERGY, harvest)

    def trends(self, sums: Sums) -> tuple[list[Any], list[Any]]:
        """The flows through the battery and the queues, and the sums that must not drift."""
        harvest = sum(sums[name] for name in _ENERGY)
        return [harvest, sums["arrived"]], [sums["cost"], sums["queue"]]

    @property
    def cycle(self) -> int:
        return math.lcm(*(x.cycle() for x in self.env.chains))

    def columns(self, *, per_node: bool = False) -> list[str]:
        left_out = ("nodes",) if self.env.age_nodes else ("nodes", *_AGE_METRICS)
        return [x for x in (NodeMetrics if per_node else Metrics)._fields if x not in left_out]

    def samples(self, metrics: Metrics) -> tuple[Sums, Sums]:
        return metrics._asdict(), metrics.nodes._asdict()

    def as_ratio(self, name: str, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """A metric's numerator and denominator.

        `values` holds either sums with their "slots", or means, such as the fields of `Metrics`. If
        it lacks the denominator, "admitted" is worked out, and any other counts as 1.
        """
        numerator, denominator = _RATIOS.get(name, (name, "slots"))
        if denominator == "admitted" and denominator not in values:
            return values[numerator], values["arrived"] - values["dropped"]
        bottom = values.get(denominator, 1)
        if numerator not in values:  # such as "summed_age", so it is recovered from the ratio
            return values[name] * bottom, bottom
        unit = self.env.data_buffer if name == "normalized_cost" else 1
        return values[numerator], bottom * unit

    def numerator(self, name: str) -> str:
        return _RATIOS[name][0] if name in _RATIOS else name

    def largest_term(self, name: str) -> float:
        """The most that one slot's arrivals add to a metric's numerator, or 0 if not known."""
        if name == "delay":  # a rare arrival adds to its denominator too
            return 0.0
        env = self.env
        largest_arrival = max(1, *(process.largest() for process in env.data))
        weight = max(env.backlog_weight.max(), env.drop_weight.max())
        largest: Sums = (
            dict.fromkeys(_NODE_TERMS, largest_arrival)
            | dict.fromkeys(("energy_used", "spilled"), max(1, env.harvest.largest()))
            | dict.fromkeys(("outage", "wasted"), env.battery.drains)  # 1 or 0
            | dict.fromkeys(("infeasible", "updates"), 1)
            | {"cost": max(largest_arrival * weight, env.energy_weight)}
        )
        return float(largest.get(self.numerator(name), 0))

    def ranged(self) -> list[str]:
        """The metrics that depend on the modes in which `long_run_start` begins the runs."""
        if self.env.num_contexts == 1 or self.env.trace_length:
            return []
        return [name for name in self.columns() if name not in _RATIOS]
