"""Remote estimation over a link that loses packets, after Nourian et al. (arXiv 1402.6693)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import esjax

Parts = dict[str, Array]


@esjax.register("estimation")
class Estimation(esjax.Model):
    """A sensor that runs a Kalman filter on x' = a x + noise, and sends its estimate.

    A slot costs the variance of the receiver's error, which grows with the part `age`: the slots
    since a packet got through. The action is the energy T of the packet, which gets through with
    the chance `reliability * (1 - exp(-gain T))`. The sensor sees its channel before it decides.

    Attributes:
      a: the factor of the process. With 1, the error grows in proportion to the age.
      process_noise: the variance of the noise that drives the process.
      sensor_noise: the variance of the noise in a measurement.
      energy: the mean of the Poisson harvest.
      reliability: the chance that a packet with ample energy gets through.
      gains: the gain in each state of the channel, which starts in state 0.
      transition: `transition[c][k]` is the chance that state k follows state c.
      max_age: the age at which the error stops growing.
      energy_buffer: the most that the battery holds.
      peak_energy: the most that a packet may take.
    """

    a: float = 1.1
    process_noise: float = 1.0
    sensor_noise: float = 1.0
    energy: float = 0.6
    reliability: float = 0.95
    gains: tuple[float, ...] = (0.2, 1.0)
    transition: tuple[tuple[float, ...], ...] = ((0.7, 0.3), (0.3, 0.7))
    max_age: int = 15
    energy_buffer: int = 8
    peak_energy: int = 3

    def __post_init__(self) -> None:
        esjax.Channel(success=self.reliability, transition=self.transition)  # which checks both
        is_each = np.shape(self.gains) == (len(self.transition),)
        self.require("gains", is_each, "one for each row of transition")
        self.require("gains", (jnp.asarray(self.gains) >= 0).all(), "at least 0")
        self.require("process_noise", self.process_noise > 0, "above 0")
        self.require("sensor_noise", self.sensor_noise >= 0, "at least 0")

    def sizes(self) -> dict[str, int]:
        return {
            "channel": len(self.gains),
            "age": self.max_age + 1,
            "charge": self.energy_buffer + 1,
        }

    def actions(self) -> np.ndarray:
        return np.arange(min(self.peak_energy, self.energy_buffer) + 1)[:, None]

    def allowed(self, state: Parts, action: Array) -> Array:
        return action[0] <= state["charge"]

    def act(self, state: Parts, action: Array) -> tuple[Parts, Parts]:
        info = {"cost": self._errors()[state["age"]], "age": state["age"], "energy_used": action[0]}
        return state | {"charge": state["charge"] - action[0]}, info

    def events(self) -> list[esjax.Event]:
        def chances(state: Parts, action: Array) -> Array:
            gain = jnp.asarray(self.gains)[state["channel"]]
            through = self.reliability * -jnp.expm1(-gain * action[0])
            return jnp.array([1 - through, through])

        def receive(state: Parts, action: Array, through: Array) -> tuple[Parts, Parts]:
            age = jnp.where(through == 1, 0, jnp.minimum(state["age"] + 1, self.max_age))
            return state | {"age": age}, {"updates": through}

        def moves(state: Parts, action: Array) -> Array:
            return jnp.asarray(self.transition)[state["channel"]]

        def fade(state: Parts, action: Array, channel: Array) -> tuple[Parts, Parts]:
            return state | {"channel": channel}, {}

        def harvest(state: Parts, action: Array, units: Array) -> tuple[Parts, Parts]:
            charge = jnp.minimum(state["charge"] + units, self.energy_buffer)
            return state | {"charge": charge}, {"spilled": state["charge"] + units - charge}

        return [
            esjax.Event(chances, receive),
            esjax.Event(moves, fade),
            esjax.Event(esjax.Poisson(self.energy), harvest),
        ]

    def baseline(self, state: Parts, key: Array) -> Array:
        """Spends the energy as soon as it arrives."""
        return jnp.minimum(state["charge"], self.peak_energy)[None]

    def _errors(self) -> Array:
        """The variance of the error at each age."""
        growth, q, r = self.a**2, self.process_noise, self.sensor_noise
        # The filter's variance before a measurement solves p = growth * p * r / (p + r) + q.
        half = (q + (growth - 1) * r) / 2
        prior = half + jnp.sqrt(half**2 + q * r)
        powers = growth ** jnp.arange(self.max_age + 1.0)
        posterior = prior * r / (prior + r)  # the variance just after a measurement
        # Each slot of age multiplies the variance by `growth`, and adds q.
        return posterior * powers + q * (jnp.cumsum(powers) - powers)
