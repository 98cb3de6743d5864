"""esjax as a gymnax environment. It needs the `gymnax` extra.

Importing this module registers every task of `esjax.tasks`, as in `gymnax.make("esjax/Bursts-v0")`.
`make` passes its keywords on to `EnergySharing`.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import tasks
from esjax.adapters.interface import Interface, TakesAgents, default_actions, observe, picture
from esjax.arrays import checks
from esjax.extras import require
from esjax.interface.event import Parts
from esjax.interface.model import Model
from esjax.interface.simulator import Simulator, check_simulator
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Process
from esjax.model.channel import Channels
from esjax.model.environment import State, check_env

require("gymnax", "gymnax")

import gymnax  # noqa: E402
from flax import struct  # noqa: E402
from gymnax.environments import environment, spaces  # noqa: E402

__all__ = ["EnergySharing", "EnvParams", "EnvState", "MultiDiscrete"]


@struct.dataclass
class EnvState(environment.EnvState):
    """The number of slots since the reset, and the state of the system."""

    system: State | Parts


@struct.dataclass
class EnvParams(environment.EnvParams):
    """The time limit, and the system, whose rates and weights can be replaced or batched."""

    env: Any = None


class MultiDiscrete(spaces.Tuple):
    """Vectors of integers, of which entry i lies in [0, nvec[i]).

    gymnax has no such space. As a `Tuple` of `Discrete` spaces, this one passes through its
    wrappers.
    """

    def __init__(self, nvec: Any) -> None:
        self.nvec = np.asarray(nvec, np.int32)
        self.shape, self.dtype = self.nvec.shape, jnp.dtype(jnp.int32)
        super().__init__([spaces.Discrete(n) for n in self.nvec.tolist()])

    def __repr__(self) -> str:
        return f"MultiDiscrete({self.nvec.tolist()})"

    def sample(self, key: Array) -> Array:
        return jax.random.randint(key, self.shape, 0, self.nvec, self.dtype)

    def contains(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.shape != self.shape or not jnp.issubdtype(x.dtype, jnp.integer):
            return jnp.bool_(False)
        return jnp.all((x >= 0) & (x < self.nvec))


class EnergySharing(TakesAgents, environment.Environment):
    """A continuing task, whose reward is minus the cost. Only the time limit ends an episode.

    Args:
      env: an environment or a `Model`. A stack gives actions that suit all its members, so that
        `params.env` can be any of them under `jax.vmap`; `default_params` then holds the first.
      actions: "joint" is a `Discrete` index into `esjax.action_set(env)`. "multi_discrete" is a
        level for each node, and stays usable with many nodes: 0 for no energy, and otherwise the
        n-th least amount that sends more data. "per_node" takes the same levels from a float
        `Box`, rounded down, for agents with continuous actions. A model takes only "joint", an
        index into its `actions()`.
      max_steps: the time limit.
      legacy_step: whether `step` returns `(observation, state, reward, done, info)`, as before
        gymnax 1.0. Rejax and PureJaxRL expect that. `info` still has `terminated` and `truncated`.
    """

    def __init__(
        self,
        env: Simulator,
        *,
        actions: str = "joint",
        max_steps: int = 1000,
        legacy_step: bool = False,
    ) -> None:
        check_simulator(env)
        for _ in env.batch_shape:  # the first of a stack, which keeps the tables of all
            env = jax.tree.map(lambda x: x[0], env)
        self._interface = Interface.of(env, actions)
        self._params = EnvParams(checks.count("max_steps", max_steps, high=2**31 - 1), env)
        self._legacy_step = checks.flag("legacy_step", legacy_step)

    @property
    def default_params(self) -> EnvParams:
        return self._params

    @property
    def num_actions(self) -> int:
        """The number of joint actions, or else of nodes."""
        return self._interface.shape[0]

    def step(self, key: Array, state: Any, action: Any, params: Any = None) -> Any:
        """One slot, and a reset if it reaches the time limit."""
        observation, state, reward, terminated, truncated, info = super().step(
            key, state, action, params
        )
        ends = [terminated | truncated] if self._legacy_step else [terminated, truncated]
        return observation, state, reward, *ends, info

    def reset_env(self, key: Array, params: Any) -> tuple[Array, EnvState]:
        self._interface.check("params.env", params.env)
        state = EnvState(jnp.int32(0), params.env.reset(key))
        return self.get_obs(state, params), state

    def step_env(self, key: Array, state: Any, action: Any, params: Any) -> Any:
        system, reward, info = self._interface.step(params.env, state.system, action, key)
        state = EnvState(state.time + 1, system)
        # At the time limit gymnax returns the next episode's first observation, so use its mask.
        mask_after_reset = self._interface.mask(params.env, params.env.reset(key))
        is_last = self.is_truncated(state, params)
        info["action_mask"] = jnp.where(is_last, mask_after_reset, info["action_mask"])
        return self.get_obs(state, params), state, reward, self.is_terminated(state, params), info

    def get_obs(self, state: EnvState, params: Any = None, key: Array | None = None) -> Array:
        return observe((params or self._params).env, state.system)

    def action_mask(self, state: EnvState, params: EnvParams | None = None) -> Array:
        """The actions that are feasible and waste no energy: (actions,) or (nodes, levels).

        Each node's levels are judged as if it were the only sender. To respect the shared battery
        and a cap on senders, draw with `sample_action`.
        """
        return self._interface.mask((params or self._params).env, state.system)

    def sample_action(
        self, key: Array | None, logits: Array, observation: Array, params: EnvParams | None = None
    ) -> tuple[Array, Array]:
        """Draws a feasible action from the softmax of masked logits.

        Levels are drawn node by node, each among those that the nodes before it have left possible.

        Args:
          key: a JAX random key, or None to take the most likely choice at each node.
          logits: of the shape of `action_mask`.
          observation: as `reset` or `step` returned it, before any normalisation.
          params: as for `step`.

        Returns:
          The action, and the mask that it was drawn under. The action's log-probability is the sum
          of its entries in `jax.nn.log_softmax(logits, where=mask)`.
        """
        return self._interface.sample((params or self._params).env, key, logits, observation)

    def render(
        self, state: EnvState, params: Any = None, info: Mapping[str, Any] | None = None
    ) -> tuple[Any, Any]:
        """The figure of `esjax.plot_run`, and its axes.

        Args:
          state: one state, or the states before each step, as `lax.scan` stacks them.
          params: is not used.
          info: the infos of those steps, which add the harvest and the actions.
        """
        check_env(self._params.env, "render")
        figure = picture(state.system, info, int(np.ravel(state.time)[0]))
        return figure, figure.axes

    def is_terminated(self, state: Any, params: Any) -> Array:
        return jnp.bool_(False)

    def action_space(self, params: Any = None) -> spaces.Space:
        if self._interface.actions == "joint":
            return spaces.Discrete(self.num_actions)
        nodes, levels = self._interface.shape
        if self._interface.actions == "per_node":
            return spaces.Box(0, levels, (nodes,))
        return MultiDiscrete([levels] * nodes)

    def observation_space(self, params: Any = None) -> spaces.Box:
        return spaces.Box(0, 1, (self._interface.observation_size,))

    def state_space(self, params: Any = None) -> spaces.Dict:
        params = params or self._params

        def up_to(most: int | np.ndarray) -> spaces.Box:
            return spaces.Box(0, most, jnp.shape(most), jnp.int32)

        env = params.env
        if isinstance(env, Model):
            system = {name: up_to(size - 1) for name, size in env.state_sizes.items()}
        else:
            system = {
                "queues": up_to(env.link.buffers),
                "energy": up_to(env.energy_buffer),
                "memory": spaces.Tuple([up_to(_most_remembered(chain)) for chain in env.chains]),
            }
        time = up_to(params.max_steps_in_episode)
        return spaces.Dict({"time": time, "system": spaces.Dict(system)})


def _most_remembered(chain: Process) -> int | np.ndarray:
    """The largest value that each entry of a process's memory can take."""
    if isinstance(chain, AutoregressiveProcess):
        return np.full(chain.width, chain.cap, np.int32)
    if isinstance(chain, Channels):
        return np.array(chain.sizes, np.int32) - 1
    return (chain.trace_length or chain.num_contexts) - 1


def _make_task(name: str, **options: Any) -> EnergySharing:
    env = tasks.make(name)
    # The libraries that need the legacy step know no action space but Discrete and Box.
    levels = "per_node" if options.get("legacy_step") else "multi_discrete"
    options.setdefault("actions", default_actions(env, levels))
    return EnergySharing(env, **options)


for _name in tasks.names():
    if f"esjax/{_name}" not in gymnax.registered_envs:  # gymnax refuses a second time, as on reload
        gymnax.register(f"esjax/{_name}", functools.partial(_make_task, _name))
