"""Packets that are worthless unless they are sent in time."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

import esjax

Parts = dict[str, Array]


@esjax.register("deadlines")
class Deadlines(esjax.Model):
    """Nodes that share a battery, and whose packets expire. The oldest packets go first.

    The part `due_i_k` counts the packets of node i that can wait k more slots after this one. An
    action is the number of packets that each node sends. n packets take 2^n - 1 units of energy.

    Attributes:
      data: the mean of each node's Poisson arrivals.
      weights: the cost of a packet that expires, for each node.
      energy: the mean of the Poisson harvest.
      deadline: in how many slots a packet can be sent, from the one after it arrives.
      burst: the most packets that a node makes in a slot. Its arrivals are cut off there.
      energy_buffer: the most that the battery holds.
    """

    data: tuple[float, ...] = (0.9, 0.5)
    weights: tuple[float, ...] = (1.0, 4.0)
    energy: float = 1.2
    deadline: int = 3
    burst: int = 2
    energy_buffer: int = 7

    def __post_init__(self) -> None:
        self.require("data", np.ndim(self.data) == 1 and len(self.data) > 0, "a mean for each node")
        self.require("weights", np.shape(self.weights) == np.shape(self.data), "one for each node")
        self.require("deadline", self.deadline >= 1, "at least 1")

    def sizes(self) -> dict[str, int]:
        places = itertools.product(range(len(self.data)), range(self.deadline))
        due = {f"due_{node}_{wait}": self.burst + 1 for node, wait in places}
        return due | {"charge": self.energy_buffer + 1}

    def actions(self) -> np.ndarray:
        most_packets = min(self.burst * self.deadline, self.energy_buffer.bit_length())
        counts = np.array(list(itertools.product(range(most_packets + 1), repeat=len(self.data))))
        return counts[(2**counts - 1).sum(1) <= self.energy_buffer]

    def allowed(self, state: Parts, action: Array) -> Array:
        return (2**action - 1).sum() <= state["charge"]

    def act(self, state: Parts, action: Array) -> tuple[Parts, Parts]:
        spent = (2**action - 1).sum()
        after, cost, expired = {"charge": state["charge"] - spent}, jnp.float32(0), jnp.int32(0)
        for node, to_send in enumerate(action):
            unsent = []
            for wait in range(self.deadline):
                held = state[f"due_{node}_{wait}"]
                unsent.append(jnp.maximum(held - to_send, 0))
                to_send = jnp.maximum(to_send - held, 0)
            # The unsent packets that cannot wait expire, and the others come one slot closer to it.
            cost, expired = cost + self.weights[node] * unsent[0], expired + unsent[0]
            after |= {f"due_{node}_{wait}": x for wait, x in enumerate([*unsent[1:], jnp.int32(0)])}
        return after, {"cost": cost, "expired": expired, "energy_used": spent}

    def events(self) -> list[esjax.Event]:
        def arrivals(node: int) -> esjax.Event:
            def apply(state: Parts, action: Array, count: Array) -> tuple[Parts, Parts]:
                count = jnp.minimum(count, self.burst)
                return state | {f"due_{node}_{self.deadline - 1}": count}, {"arrived": count}

            return esjax.Event(esjax.Poisson(self.data[node]), apply)

        def harvest(state: Parts, action: Array, units: Array) -> tuple[Parts, Parts]:
            charge = jnp.minimum(state["charge"] + units, self.energy_buffer)
            return state | {"charge": charge}, {"spilled": state["charge"] + units - charge}

        data = [arrivals(node) for node in range(len(self.data))]
        return [*data, esjax.Event(esjax.Poisson(self.energy), harvest)]

    def baseline(self, state: Parts, key: Array) -> Array:
        """Earliest deadline first, one packet at a time, for as long as the battery lasts."""
        counts, charge = [jnp.int32(0)] * len(self.data), state["charge"]
        for wait, node in itertools.product(range(self.deadline), range(len(self.data))):
            for packet in range(self.burst):
                price = 2 ** counts[node]  # what one more packet adds to 2^n - 1
                sends = jnp.int32((packet < state[f"due_{node}_{wait}"]) & (price <= charge))
                counts[node], charge = counts[node] + sends, charge - sends * price
        return jnp.stack(counts)
