"""The system as a reinforcement-learning task, which both adapters wrap."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.pytree import Pytree
from esjax.model.actions import ActionSet, action_set, allowed_levels, present_levels
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.environment import Env, State, check_single


class Task(Pytree):
    """Observations in [0, 1], one of two forms of action, and minus the cost as the reward."""

    listed: ActionSet | None  # None if an action is a level for each node

    @classmethod
    def of(cls, env: Env, actions: str) -> "Task":
        """The task with "joint" or "per_node" actions."""
        check_single(env)
        joint = checks.choice("actions", actions, ("joint", "per_node")) == "joint"
        return cls(action_set(env) if joint else None)

    def observe(self, env: Env, state: State) -> Array:
        """The queues, the battery, what each Markov process remembers, and the channels."""
        parts = [_share(state.queues, env.link.buffers), _share(state.energy, env.energy_buffer)]
        for process, memory in zip(env.processes, state.memory):
            if isinstance(process, AutoregressiveProcess):
                parts.append(_share(memory, process.cap))
            elif process.num_contexts > 1:
                parts.append(_share(process.context(memory), process.num_contexts - 1))
        fading = np.flatnonzero(env.link.states > 1)
        parts.append(_share(env.channel(state)[fading], env.link.states[fading] - 1))
        return jnp.minimum(jnp.hstack(parts), 1).astype(jnp.float32)

    def mask(self, env: Env, state: State) -> Array:
        """(actions,) or (nodes, levels): what the battery can pay for and the queues can use."""
        if self.listed is None:
            return allowed_levels(env, state, env.budget(state))
        return self.listed.mask(state)

    def step(self, env: Env, state: State, action: Any, key: Array) -> tuple[State, Array, Any]:
        """The next state, the reward, and the slot's `Info` as a dict with the next mask."""
        action = jnp.asarray(action).astype(jnp.int32)
        if self.listed is None:
            levels, _ = present_levels(env, state)
            energy = jnp.take_along_axis(levels, action[:, None].clip(0), 1, mode="clip")[:, 0]
        else:
            energy = jnp.take(self.listed.actions, action, axis=0, mode="clip")
        state, info = env.step(state, energy, key)
        return state, -info.cost, info._asdict() | {"action_mask": self.mask(env, state)}


def _share(amount: Array, most: Any) -> Array:
    return amount.astype(jnp.float32) / np.float32(most)
