"""esjax as a gymnax environment. It needs the `gymnax` extra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.adapters.task import Task
from esjax.arrays import checks
from esjax.extras import require
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Process
from esjax.model.channel import Channels
from esjax.model.environment import Env, State

require("gymnax", "gymnax")

from flax import struct  # noqa: E402
from gymnax.environments import environment, spaces  # noqa: E402

__all__ = ["EnergySharing", "EnvParams", "EnvState"]


@struct.dataclass
class EnvState(environment.EnvState):
    """The slot within the episode, and the system."""

    system: State


@struct.dataclass
class EnvParams(environment.EnvParams):
    """The time limit, and the system, whose rates and weights can be replaced or batched."""

    env: Any = None


class EnergySharing(environment.Environment):
    """A continuing task: the time limit truncates, and nothing terminates.

    Args:
      env: a single environment.
      actions: "joint" numbers the pruned splits. "per_node" takes a level for each node, rounded
        down, and stays usable with many nodes.
      max_steps: the time limit.
    """

    def __init__(self, env: Env, *, actions: str = "joint", max_steps: int = 1000) -> None:
        self._task = Task.of(env, actions)
        self._params = EnvParams(checks.count("max_steps", max_steps, high=2**31 - 1), env)

    @property
    def default_params(self) -> EnvParams:
        return self._params

    @property
    def num_actions(self) -> int:
        listed = self._task.listed
        return self._params.env.num_nodes if listed is None else len(listed)

    def reset_env(self, key: Array, params: Any) -> tuple[Array, EnvState]:
        if _sizes(params.env) != _sizes(self._params.env):
            raise checks.InputError(
                "params.env: has other nodes, buffers or links, and so other actions; "
                "make an EnergySharing for it"
            )
        state = EnvState(jnp.int32(0), params.env.reset(key))
        return self.get_obs(state, params), state

    def step_env(self, key: Array, state: Any, action: Any, params: Any) -> Any:
        system, reward, info = self._task.step(params.env, state.system, action, key)
        state = EnvState(state.time + 1, system)
        # gymnax resets at the time limit, and the mask goes with the observation that it returns.
        empty = self._task.mask(params.env, params.env.reset(key))
        info["action_mask"] = jnp.where(
            self.is_truncated(state, params), empty, info["action_mask"]
        )
        return self.get_obs(state, params), state, reward, self.is_terminated(state, params), info

    def get_obs(self, state: Any, params: Any = None, key: Any = None) -> Array:
        return self._task.observe((params or self._params).env, state.system)

    def action_mask(self, state: EnvState, params: EnvParams | None = None) -> Array:
        """The actions that the battery can pay for and the queues can use."""
        return self._task.mask((params or self._params).env, state.system)

    def is_terminated(self, state: Any, params: Any) -> Array:
        return jnp.bool_(False)

    def action_space(self, params: Any = None) -> Any:
        if self._task.listed is None:
            return spaces.Box(0, self._params.env.link.levels.shape[1], (self.num_actions,))
        return spaces.Discrete(self.num_actions)

    def observation_space(self, params: Any = None) -> Any:
        observation, _ = jax.eval_shape(self.reset_env, jax.random.key(0), self._params)
        return spaces.Box(0, 1, observation.shape)

    def state_space(self, params: Any = None) -> Any:
        params = params or self._params
        env = params.env

        def clip_running_total(most: Any) -> Any:
            return spaces.Box(0, most, jnp.shape(most), jnp.int32)

        system = {
            "queues": clip_running_total(env.link.buffers),
            "energy": clip_running_total(env.energy_buffer),
            "memory": spaces.Tuple(
                [clip_running_total(_most_remembered(chain)) for chain in env.chains]
            ),
        }
        time = clip_running_total(params.max_steps_in_episode)
        return spaces.Dict({"time": time, "system": spaces.Dict(system)})


def _most_remembered(chain: Process) -> Any:
    """The largest value of each entry of its memory."""
    if isinstance(chain, AutoregressiveProcess):
        return np.full(chain.width, chain.cap, np.int32)
    if isinstance(chain, Channels):
        return np.array(chain.sizes, np.int32) - 1
    return (chain.trace_length or chain.num_contexts) - 1


def _sizes(env: Env) -> tuple[Any, ...]:
    return env.num_nodes, env.data_buffer, env.energy_buffer, env.link
