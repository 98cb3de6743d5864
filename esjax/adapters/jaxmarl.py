"""esjax as a cooperative JaxMARL environment. It needs the `jaxmarl` extra."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esjax.adapters.interface import AgentFunction, AgentPolicy, Interface, observe_locally, picture
from esjax.arrays import checks
from esjax.extras import require
from esjax.model.environment import Env, State, check_env
from esjax.policies.base import Policy

require("jaxmarl", "jaxmarl")

from flax import struct  # noqa: E402
from jaxmarl.environments import multi_agent_env, spaces  # noqa: E402

__all__ = ["EnergySharingMARL", "MARLState"]


@struct.dataclass
class MARLState(multi_agent_env.State):
    """JaxMARL's `done` and `step`, and the state of the system."""

    system: State


class EnergySharingMARL(multi_agent_env.MultiAgentEnv):
    """Node i is the agent `agent_i`, and every agent's reward is minus the system's cost.

    An agent observes its own queue, arrival mode and channel, and the shared charge and harvest
    mode, each in [0, 1]. Its action is a level: 0 for no energy, and otherwise the n-th least
    amount that sends more data. All agents have spaces of one size, so they can share a network.

    Agents act at the same time, so actions that are each available can be infeasible together.
    Nodes are then served in order, and `info["feasible"]` is false. Every entry of `info` has one
    value for each agent, as JaxMARL's baselines expect.

    Args:
      env: a single environment.
      max_steps: the length of an episode. Nothing else ends one.
    """

    def __init__(self, env: Env, *, max_steps: int = 1000) -> None:
        check_env(env, self)
        self._env, self._interface = env, Interface.of(env, "multi_discrete")
        super().__init__(env.num_nodes)
        self.max_steps = checks.count("max_steps", max_steps, high=2**31 - 1)
        rows = jax.eval_shape(lambda: observe_locally(env, env.reset(jax.random.key(0))))
        self.observation_spaces = dict.fromkeys(self.agents, spaces.Box(0, 1, rows.shape[1:]))
        self.action_spaces = dict.fromkeys(self.agents, spaces.Discrete(self._interface.shape[1]))

    @property
    def name(self) -> str:
        # JaxMARL's CTRolloutManager goes by the name alone. Only for a few of its own games does it
        # count a shared reward once and ask for the legal moves, and Hanabi's needs are ours.
        return f"{type(self).__name__}, with a shared reward and legal moves as in Hanabi"

    @property
    def agent_classes(self) -> dict[str, list[str]]:
        return {"nodes": self.agents}

    def reset(self, key: Array) -> tuple[dict[str, Array], MARLState]:
        state = MARLState(jnp.bool_(False), jnp.int32(0), self._env.reset(key))
        return self.get_obs(state), state

    def step_env(self, key: Array, state: MARLState, actions: Mapping[str, Any]) -> Any:
        system, reward, info = self._interface.step(self._env, state.system, _joined(actions), key)
        del info["action_mask"]
        done = state.step + 1 >= self.max_steps
        state = MARLState(done, state.step + 1, system)
        rewards = dict.fromkeys(self.agents, reward)
        dones = dict.fromkeys([*self.agents, "__all__"], done)
        info = {name: jnp.broadcast_to(x, (self.num_agents,)) for name, x in info.items()}
        return self.get_obs(state), state, rewards, dones, info

    def get_obs(self, state: MARLState) -> dict[str, Array]:
        return _by_agent(observe_locally(self._env, state.system))

    def get_avail_actions(self, state: MARLState) -> dict[str, Array]:
        """For each agent, the levels that its queue can use and that it could afford alone."""
        return _by_agent(self._interface.mask(self._env, state.system))

    def get_legal_moves(self, state: Any) -> dict[str, Array]:
        """The available actions as floats, for `CTRolloutManager`. The state may be a wrapper's."""
        while hasattr(state, "env_state"):
            state = state.env_state
        return jax.tree.map(jnp.float32, self.get_avail_actions(state))

    def as_policy(self, function: AgentFunction) -> Policy:
        """The agents as one esjax policy, to score or compare.

        Args:
          function: `(observations, available actions, key) -> actions`. All but the key are dicts
            by agent.
        """
        return _TeamPolicy.of(function, self._interface)

    def render(self, state: MARLState, info: Mapping[str, Any] | None = None) -> Any:
        """The figure of `esjax.plot_run`, for states and infos that `lax.scan` has stacked."""
        return picture(state.system, info)


class _TeamPolicy(AgentPolicy):
    """An agent that takes and gives dicts, with an entry for each node."""

    def action(self, env: Env, state: State, key: Array) -> Array:
        observations_and_masks = observe_locally(env, state), self.interface.mask(env, state)
        return _joined(self.function(*map(_by_agent, observations_and_masks), key))


def _by_agent(rows: Array) -> dict[str, Array]:
    return {f"agent_{node}": row for node, row in enumerate(rows)}


def _joined(actions: Mapping[str, Any]) -> Array:
    """The agents' levels as an array by node. A sorted dict would put agent_10 before agent_2."""
    count = len(actions) if isinstance(actions, Mapping) else 0
    names = [f"agent_{node}" for node in range(count)]
    if not names or set(names) != set(actions):
        raise checks.refuse("actions", "a dict with a level for each agent", actions)
    return jnp.stack([jnp.reshape(actions[name], ()) for name in names])
