"""Long-run averages, from whole-number totals that never lose a unit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays.rows import total
from esjax.model.environment import Env, Info, State


class NodeMetrics(NamedTuple):
    """Means per slot for each node: (..., nodes) float32."""

    cost: Array
    queue: Array
    delay: Array
    arrived: Array
    sent: Array
    dropped: Array
    energy_used: Array


class Metrics(NamedTuple):
    """Means per slot, summed over the nodes: float32, with one entry for each environment."""

    cost: Array
    normalized_cost: Array  # cost / data_buffer, the paper's y axis
    queue: Array  # at the start of the slot
    delay: Array  # in slots: queue / admitted rate, by Little's law
    arrived: Array
    sent: Array
    dropped: Array
    energy_used: Array
    spilled: Array
    infeasible: Array  # the share of slots whose action had to be cut down
    nodes: NodeMetrics


class Totals(NamedTuple):
    """Sums over slots. What was sent follows from these, and is not counted."""

    queue: Any  # (nodes,)
    arrived: Any  # (nodes,)
    dropped: Any  # (nodes,)
    used: Any  # (nodes,)
    spilled: Any  # ()
    infeasible: Any  # ()

    @classmethod
    def zeros(cls, nodes: int) -> "Totals":
        """The sums over no slots."""
        each, one = jnp.zeros(nodes, jnp.int32), jnp.int32(0)
        return cls(each, each, each, each, one, one)

    @classmethod
    def of_slot(cls, state: State, info: Info) -> "Totals":
        """The terms of one slot."""
        infeasible = (~info.feasible).astype(jnp.int32)
        return cls(state.queues, info.arrived, info.dropped, info.used, info.spilled, infeasible)


class WideSum(NamedTuple):
    """A tree of 64-bit sums in 32-bit halves, so that a run needs no x64."""

    high: Any
    low: Any

    @classmethod
    def zeros_like(cls, tree: Any) -> "WideSum":
        """Sums of nothing, in the shape of `tree`."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, jnp.uint32), tree)
        return cls(zeros, zeros)

    def add(self, tree: Any) -> "WideSum":
        """Adds non-negative 32-bit terms."""
        low = jax.tree.map(lambda low, term: low + term.astype(jnp.uint32), self.low, tree)
        high = jax.tree.map(lambda high, new, old: high + (new < old), self.high, low, self.low)
        return WideSum(high, low)

    def value(self) -> Any:
        """The sums, rounded once to float32."""
        return jax.tree.map(
            lambda high, low: high.astype(jnp.float32) * 2.0**32 + low.astype(jnp.float32), *self
        )


class Flows(NamedTuple):
    """`Totals`, completed with the differences that would lose digits if taken in float32."""

    totals: Totals
    admitted: Any  # (nodes,)
    sent: Any  # (nodes,)
    backlog: Any  # (nodes,)

    @classmethod
    def of(cls, totals: Totals, first: State, last: State) -> "Flows":
        """The flows over the slots that led from `first` to `last`."""
        admitted = totals.arrived - totals.dropped
        sent = admitted + first.queues - last.queues
        return cls(totals, admitted, sent, totals.queue - sent)


def summarize(env: Env, sums: Flows, slots: Array) -> Metrics:
    """The metrics of one run, from its float32 sums over this many slots."""
    means, admitted, sent, backlog = jax.tree.map(lambda leaf: leaf / slots, sums)
    nodes = NodeMetrics(
        cost=env.cost(backlog, means.used, means.dropped),
        queue=means.queue,
        delay=_delay(means.queue, admitted),
        arrived=means.arrived,
        sent=sent,
        dropped=means.dropped,
        energy_used=means.used,
    )
    cost = total(nodes.cost)
    return Metrics(
        cost=cost,
        normalized_cost=cost / env.data_buffer,
        queue=total(means.queue),
        delay=_delay(total(means.queue), total(admitted)),
        arrived=total(means.arrived),
        sent=total(sent),
        dropped=total(means.dropped),
        energy_used=total(means.used),
        spilled=means.spilled,
        infeasible=means.infeasible,
        nodes=nodes,
    )


def _delay(queue: Array, admitted: Array) -> Array:
    """Little's law: 0 if nothing ever waits, infinite if data waits and none gets in."""
    return jnp.where(queue > 0, queue / admitted, 0)
