"""Power control for the most throughput, after Shaviv and Özgür (arXiv 1511.00353)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import esjax

Parts = dict[str, Array]


@esjax.register("throughput")
class Throughput(esjax.Model):
    """One node that always has data. Spending the energy T earns 0.5 log2(1 + gain T) bits.

    The action is the number of units to spend. The node sees its channel before it decides.

    Attributes:
      probability: the chance that energy arrives in a slot.
      harvest: the units that then arrive.
      energy_buffer: the most units that the battery holds.
      unit: the energy in one unit. A smaller one, with larger counts, comes closer to real amounts.
      gains: the gain in each state of the channel, which starts in state 0.
      transition: `transition[c][k]` is the chance that state k follows state c.
    """

    probability: float = 0.2
    harvest: int = 10
    energy_buffer: int = 20
    unit: float = 0.5
    gains: tuple[float, ...] = (0.3, 2.0)
    transition: tuple[tuple[float, ...], ...] = ((0.8, 0.2), (0.3, 0.7))

    def __post_init__(self) -> None:
        esjax.Channel(transition=self.transition)  # which checks that it is a Markov chain
        is_each = np.shape(self.gains) == (len(self.transition),)
        self.require("gains", is_each, "one for each row of transition")
        self.require("gains", (jnp.asarray(self.gains) >= 0).all(), "at least 0")
        self.require("unit", self.unit > 0, "above 0")

    def sizes(self) -> dict[str, int]:
        return {"channel": len(self.gains), "charge": self.energy_buffer + 1}

    def actions(self) -> np.ndarray:
        return np.arange(self.energy_buffer + 1)[:, None]

    def allowed(self, state: Parts, action: Array) -> Array:
        return action[0] <= state["charge"]

    def act(self, state: Parts, action: Array) -> tuple[Parts, Parts]:
        gain = jnp.asarray(self.gains)[state["channel"]]
        bits = jnp.log1p(gain * self.unit * action[0]) / (2 * np.log(2))
        after = state | {"charge": state["charge"] - action[0]}
        return after, {"reward": bits, "energy_used": action[0]}

    def events(self) -> list[esjax.Event]:
        def charge(state: Parts, action: Array, units: Array) -> tuple[Parts, Parts]:
            held = jnp.minimum(state["charge"] + units, self.energy_buffer)
            info = {"harvested": units, "spilled": state["charge"] + units - held}
            return state | {"charge": held}, info

        def moves(state: Parts, action: Array) -> Array:
            return jnp.asarray(self.transition)[state["channel"]]

        def fade(state: Parts, action: Array, channel: Array) -> tuple[Parts, Parts]:
            return state | {"channel": channel}, {}

        harvest = esjax.Bernoulli(self.probability, self.harvest)
        return [esjax.Event(harvest, charge), esjax.Event(moves, fade)]

    def baseline(self, state: Parts, key: Array) -> Array:
        """The source's fixed fraction: the share of the charge that an average slot refills."""
        share = self.probability * min(self.harvest / max(self.energy_buffer, 1), 1)
        # It rounds up, and the 1e-4 keeps a float's error from raising a whole number.
        return jnp.int32(jnp.ceil(share * jnp.float32(state["charge"]) - 1e-4))[None]
