"""Two nodes that give energy to each other, after Barat et al. (arXiv 2310.05911)."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import esjax

Parts = dict[str, Array]


@esjax.register("cooperative")
class Cooperative(esjax.Model):
    """Two nodes, each with a queue and a battery. One may give energy to the other, and both send.

    T units of energy send floor(log2(1 + T)) packets. Then data and energy arrive. An action is a
    gift from node 0, or to it if negative, and the energy that each node spends.

    Attributes:
      data: the mean of each node's Poisson arrivals.
      energy: the mean of each node's Poisson harvest.
      data_buffer: the most that a queue holds.
      energy_buffer: the most that a battery holds.
      efficiency: the share of a gift that arrives. It is rounded down.
      power: a slot costs the sum of the backlogs, each raised to this power.
    """

    data: tuple[float, float] = (1.2, 0.5)
    energy: tuple[float, float] = (0.8, 2.6)
    data_buffer: int = 4
    energy_buffer: int = 5
    efficiency: float = 0.7
    power: float = 1.0

    def __post_init__(self) -> None:
        self.require("data", np.shape(self.data) == (2,), "two means")
        self.require("energy", np.shape(self.energy) == (2,), "two means")
        self.require("efficiency", (self.efficiency >= 0) & (self.efficiency <= 1), "from 0 to 1")
        self.require("power", self.power > 0, "above 0")

    def sizes(self) -> dict[str, int]:
        queue, charge = self.data_buffer + 1, self.energy_buffer + 1
        return {"queue_0": queue, "queue_1": queue, "charge_0": charge, "charge_1": charge}

    def actions(self) -> np.ndarray:
        # Only the least energy that sends each number of packets is worth spending.
        amounts = [2**k - 1 for k in range((self.energy_buffer + 1).bit_length())]
        gifts = sorted(range(-self.energy_buffer, self.energy_buffer + 1), key=abs)  # 0 is first
        return np.array(list(itertools.product(gifts, amounts, amounts)))

    def allowed(self, state: Parts, action: Array) -> Array:
        first, second = self._left(state, action)
        return (first >= 0) & (second >= 0)

    def act(self, state: Parts, action: Array) -> tuple[Parts, Parts]:
        after, cost = dict(state), jnp.float32(0)
        for node, left in enumerate(self._left(state, action)):
            backlog = jnp.maximum(state[f"queue_{node}"] - _packets(action[1 + node]), 0)
            after |= {f"queue_{node}": backlog, f"charge_{node}": left}
            cost += jnp.float32(backlog) ** self.power
        return after, {"cost": cost, "given": jnp.abs(action[0]), "energy_used": action[1:].sum()}

    def events(self) -> list[esjax.Event]:
        def arrivals(part: str, mean: float, capacity: int, overflow_name: str) -> esjax.Event:
            def apply(state: Parts, action: Array, count: Array) -> tuple[Parts, Parts]:
                held = jnp.minimum(state[part] + count, capacity)
                return state | {part: held}, {overflow_name: state[part] + count - held}

            return esjax.Event(esjax.Poisson(mean), apply)

        return [
            *(arrivals(f"queue_{i}", self.data[i], self.data_buffer, "dropped") for i in (0, 1)),
            *(
                arrivals(f"charge_{i}", self.energy[i], self.energy_buffer, "spilled")
                for i in (0, 1)
            ),
        ]

    def baseline(self, state: Parts, key: Array) -> Array:
        """No gifts: each node sends as much as its own battery allows."""
        sent = (jnp.minimum(state[f"queue_{i}"], _packets(state[f"charge_{i}"])) for i in (0, 1))
        return jnp.stack([jnp.int32(0), *(2**count - 1 for count in sent)])

    def _left(self, state: Parts, action: Array) -> list[Array]:
        """What each battery holds after the gift and the sending."""
        gift = action[0]
        received = jnp.int32(self.efficiency * jnp.abs(gift) + 1e-4)  # so that 0.7 * 10 is 7
        changes = jnp.where(gift < 0, received, -gift), jnp.where(gift < 0, gift, received)
        return [
            jnp.minimum(state[f"charge_{node}"] + change, self.energy_buffer) - action[1 + node]
            for node, change in enumerate(changes)
        ]


def _packets(energy: Array) -> Array:
    """floor(log2(1 + energy)), exactly."""
    return 31 - lax.clz(energy + 1)  # the place of an int32's highest set bit
