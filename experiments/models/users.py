"""The paper's system, and a relative of it, as a user writes them."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

import esjax

Parts = dict[str, Array]


class Paper(esjax.Model):
    """The paper's system with Poisson arrivals and g = floor(ln(1 + x))."""

    data: tuple[float, ...] = (1.0, 1.0)
    energy: float = 13.0
    buffer: int = 14
    battery: int = 14

    def sizes(self) -> dict[str, int]:
        queues = {f"q{i}": self.buffer + 1 for i in range(len(self.data))}
        return queues | {"charge": self.battery + 1}

    def actions(self) -> np.ndarray:
        splits = itertools.product([0, 2, 7, 20], repeat=len(self.data))
        return np.array([x for x in splits if sum(x) <= self.battery])

    def allowed(self, state: Parts, action: Array) -> Array:
        return action.sum() <= state["charge"]

    def act(self, state: Parts, action: Array) -> tuple[Parts, Parts]:
        bits = jnp.floor(jnp.log1p(action)).astype(jnp.int32)
        queues = {f"q{i}": jnp.maximum(state[f"q{i}"] - x, 0) for i, x in enumerate(bits)}
        return queues | {"charge": state["charge"] - action.sum()}, {"cost": sum(queues.values())}

    def events(self) -> list[esjax.Event]:
        def refill(part: str, size: int, mean: float) -> esjax.Event:
            def apply(state: Parts, action: Array, count: Array) -> tuple[Parts, Parts]:
                return state | {part: jnp.minimum(state[part] + count, size - 1)}, {}

            return esjax.Event(esjax.Poisson(mean), apply)

        parts = zip(self.sizes().items(), (*self.data, self.energy))
        return [refill(part, size, mean) for (part, size), mean in parts]

    def as_env(self) -> esjax.Env:
        return esjax.make_env(
            data=[esjax.Poisson(mean) for mean in self.data],
            energy=esjax.Poisson(self.energy),
            data_buffer=self.buffer,
            energy_buffer=self.battery,
        )


class LossySender(Paper):
    """One node sends in a slot, and more energy makes it likelier that its bits get through.

    Its first event tells all actions apart, which is the derived solver's dearest case.
    """

    def actions(self) -> np.ndarray:
        splits = super().actions()
        return splits[np.count_nonzero(splits, axis=1) <= 1]

    def act(self, state: Parts, action: Array) -> tuple[Parts, Parts]:
        waiting = sum(state[f"q{i}"] for i in range(len(self.data)))
        return state | {"charge": state["charge"] - action.sum()}, {"cost": waiting}

    def events(self) -> list[esjax.Event]:
        def chances(state: Parts, action: Array) -> Array:
            lost = 0.5 / (1 + action.sum())
            return jnp.array([lost, 1 - lost])

        def send(state: Parts, action: Array, through: Array) -> tuple[Parts, Parts]:
            bits = through * jnp.floor(jnp.log1p(action)).astype(jnp.int32)
            queues = {f"q{i}": jnp.maximum(state[f"q{i}"] - x, 0) for i, x in enumerate(bits)}
            return state | queues, {}

        return [esjax.Event(chances, send), *super().events()]
