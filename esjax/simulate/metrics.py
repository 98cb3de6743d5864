"""Long-run averages, from whole-number totals that never lose a unit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays.rows import each, total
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
    loss: Array


class Metrics(NamedTuple):
    """Means per slot, summed over the nodes: float32, with one entry for each environment."""

    cost: Array
    normalized_cost: Array  # cost / the largest data_buffer, the paper's y axis
    queue: Array  # at the start of the slot
    delay: Array  # in slots: queue / admitted rate, by Little's law
    arrived: Array
    sent: Array
    dropped: Array
    energy_used: Array
    spilled: Array
    infeasible: Array  # the share of slots whose action had to be cut down
    nodes: NodeMetrics
    loss: Any = None  # dropped / arrived
    outage: Any = None  # the share of slots in which the battery could not cover its own drain
    wasted: Any = None  # energy lost to leakage and idling


class Totals(NamedTuple):
    """Sums over the counted slots. Those that a system does not need are None."""

    queue: Any  # (nodes,)
    arrived: Any  # (nodes,)
    dropped: Any  # (nodes,)
    used: Any  # (nodes,)
    spilled: Any  # ()
    infeasible: Any  # ()
    sent: Any = None  # (nodes,), if only some slots count
    slots: Any = None  # ()
    outage: Any = None  # (), if the battery drains
    wasted: Any = None  # ()

    @classmethod
    def zeros(cls, env: Env) -> "Totals":
        """The sums over no slots."""
        row, one = jnp.zeros(env.num_nodes, jnp.int32), jnp.int32(0)
        marked = (None, None) if env.marker is None else (row, one)
        return cls(row, row, row, row, one, one, *marked, *[one] * 2 * env.battery.drains)

    def add(self, env: Env, state: State, info: Info) -> "Totals":
        """With the terms of one more slot."""
        infeasible = (~info.feasible).astype(jnp.int32)
        terms = Totals(
            state.queues, info.arrived, info.dropped, info.used, info.spilled, infeasible
        )
        if env.battery.drains:
            terms = terms._replace(outage=info.outage.astype(jnp.int32), wasted=info.wasted)
        counts: Any = 1
        if env.marker is not None:
            counts = env.processes[env.marker].counts(state.memory[env.marker]).astype(jnp.int32)
            terms = terms._replace(sent=info.sent, slots=jnp.int32(1))

        def plus(total: Array, term: Array) -> Array:
            return total + counts * term

        return jax.tree.map(lambda x, y: each(plus, x, y) if x.ndim else plus(x, y), self, terms)


class Parts(NamedTuple):
    """Sums over all nodes, for each stretch of a `Schedule`, and what is stored at its end."""

    slots: Any
    cost: Any
    queue: Any
    arrived: Any
    sent: Any
    dropped: Any
    energy_used: Any
    spilled: Any
    infeasible: Any
    outage: Any
    wasted: Any
    charge: Any
    held: Any


class WideSum(NamedTuple):
    """An array of 64-bit sums in 32-bit halves, so that a run needs no x64."""

    high: Array
    low: Array

    @classmethod
    def zeros_like(cls, terms: Array) -> "WideSum":
        """Sums of nothing."""
        return cls(*[jnp.zeros(terms.shape, jnp.uint32)] * 2)

    def add(self, terms: Array) -> "WideSum":
        """Adds non-negative 32-bit terms."""
        low = self.low + terms.astype(jnp.uint32)
        return WideSum(self.high + jnp.uint32(low < self.low), low)

    def join(self, other: "WideSum") -> "WideSum":
        """Adds other such sums."""
        high, low = self.add(other.low)
        return WideSum(high + other.high, low)

    def value(self) -> Array:
        """The sums, rounded once to float32."""
        return self.high.astype(jnp.float32) * 2.0**32 + self.low.astype(jnp.float32)


class Flows(NamedTuple):
    """`Totals`, completed with the differences that would lose digits if taken in float32."""

    totals: Totals
    admitted: Any  # (nodes,)
    sent: Any  # (nodes,)
    backlog: Any  # (nodes,)
    slots: Any  # ()

    @classmethod
    def of(cls, totals: Totals, first: State, last: State, slots: Array) -> "Flows":
        """The flows over the slots that led from `first` to `last`."""
        admitted = totals.arrived - totals.dropped
        sent = admitted + first.queues - last.queues if totals.sent is None else totals.sent
        slots = jnp.full_like(totals.spilled, slots) if totals.slots is None else totals.slots
        return cls(totals, admitted, sent, totals.queue - sent, slots)


def summarize(env: Env, sums: Flows) -> Metrics:
    """The metrics of one run, from its float32 sums."""
    means, admitted, sent, backlog, _ = jax.tree.map(lambda leaf: leaf / sums.slots, sums)
    nodes = NodeMetrics(
        cost=env.cost(backlog, means.used, means.dropped),
        queue=means.queue,
        delay=_quotient(means.queue, admitted),
        arrived=means.arrived,
        sent=sent,
        dropped=means.dropped,
        energy_used=means.used,
        loss=_quotient(means.dropped, means.arrived),
    )
    cost = total(nodes.cost)
    return Metrics(
        cost=cost,
        normalized_cost=cost / env.data_buffer,
        queue=total(means.queue),
        delay=_quotient(total(means.queue), total(admitted)),
        arrived=total(means.arrived),
        sent=total(sent),
        dropped=total(means.dropped),
        energy_used=total(means.used),
        spilled=means.spilled,
        infeasible=means.infeasible,
        nodes=nodes,
        loss=_quotient(total(means.dropped), total(means.arrived)),
        outage=or_zero(means.outage),
        wasted=or_zero(means.wasted),
    )


def or_zero(value: Any) -> Array:
    """A sum of `Totals` that may be None."""
    return jnp.float32(0) if value is None else value


def _quotient(top: Array, bottom: Array) -> Array:
    """0 / 0 is 0: a delay is 0 if nothing waits, and infinite if data waits and none gets in."""
    return jnp.where(top > 0, top / bottom, 0)
