"""What a battery holds at first, and what it loses besides the energy that is spent."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from esjax.arrays import checks
from esjax.arrays.pytree import is_traced, static
from esjax.arrays.random_words import rounded
from esjax.arrays.stacking import Elastic
from esjax.model.arrivals.process import MAX_UNITS

MAX_CHARGE = 2**30


class Battery(Elastic):
    """The numbers of a battery. One that loses nothing takes no random words, unless stacked."""

    leakage: Array  # () float32
    idle_energy: Array  # () float32
    initial_energy: Array  # () int32
    capacity: Any = static()  # an int
    drains: bool = static()  # whether leakage or idling may be above 0

    @classmethod
    def of(cls, leakage: Any, idle_energy: Any, initial_energy: Any, capacity: int) -> "Battery":
        """The battery with these settings, checked."""
        losses = (
            checks.reals("leakage", leakage, high=1.0, ndim=0),
            checks.reals("idle_energy", idle_energy, high=MAX_UNITS - 1, ndim=0),
        )
        given = {"leakage": leakage, "idle_energy": idle_energy, "initial_energy": initial_energy}
        for name, value in given.items():
            checks.no_gradient(name, value, "the charge is in whole units")
        if is_traced(initial_energy):
            first = jnp.clip(jnp.asarray(initial_energy).astype(jnp.int32), 0, capacity)
        else:
            first = jnp.int32(checks.count("initial_energy", initial_energy, 0, capacity))
        leak, idle = (jnp.asarray(x, jnp.float32) for x in losses)
        return cls(leak, idle, first, capacity, is_traced(losses) or any(losses))

    def form(self) -> Any:
        return jnp.shape(self.leakage)

    @classmethod
    def widened(cls, parts: Sequence["Battery"]) -> Sequence["Battery"]:
        drains = any(part.drains for part in parts)
        return [dataclasses.replace(part, drains=drains) for part in parts]

    @property
    def num_words(self) -> int:
        """How many random words `step` takes."""
        return 2 * self.drains

    def step(self, left: Array, harvested: Array, words: Array) -> tuple[Array, ...]:
        """Advances the charge by one slot, given what is `left` after sending.

        Returns:
          The next charge, the energy spilled, whether the slot is an outage, and the energy that
          leakage and idling really took.
        """
        net, outage, wasted = left + harvested, jnp.bool_(False), jnp.int32(0)
        if self.drains:
            leaked = rounded(self.leakage * left.astype(jnp.float32), words[0])
            drain = jnp.minimum(leaked, left) + rounded(self.idle_energy, words[1])
            outage, wasted = net < drain, jnp.minimum(net, drain)
            net -= wasted
        charge = jnp.minimum(net, self.capacity)
        return charge, net - charge, outage, wasted
