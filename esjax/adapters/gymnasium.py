"""esjax as a Gymnasium `Env` and `VectorEnv`. They need the `gymnasium` extra.

Importing this module registers "esjax/EnergySharing-v0". It takes `env` and `actions`, and its only
time limit is Gymnasium's `max_episode_steps`.
"""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from esjax.adapters.task import Task
from esjax.arrays import checks
from esjax.extras import require
from esjax.model.arrivals.laws import Poisson
from esjax.model.building import make_env
from esjax.model.environment import Env, State

require("gymnasium", "gymnasium")

import gymnasium  # noqa: E402
from gymnasium import spaces, vector  # noqa: E402

__all__ = ["EnergySharingEnv", "EnergySharingVectorEnv"]

_ENDLESS = 10**15


class EnergySharingVectorEnv(vector.VectorEnv):
    """Many copies of a continuing task, stepped in one compiled call.

    The time limit truncates, nothing terminates, and the step after it resets.

    Args:
      env: a single environment.
      num_envs: how many copies.
      actions: "joint" numbers the pruned splits. "per_node" takes a level for each node, and stays
        usable with many nodes.
      max_steps: the time limit.
      max_episode_steps: the same, as `gymnasium.make_vec` passes it.
      render_mode: None; nothing is drawn.
    """

    metadata: ClassVar[Any] = {"autoreset_mode": vector.AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self,
        env: Env,
        num_envs: int,
        *,
        actions: str = "joint",
        max_steps: int = 1000,
        max_episode_steps: int | None = None,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise checks.refuse("render_mode", "None", render_mode)
        max_steps = max_steps if max_episode_steps is None else max_episode_steps
        self._env, self._task = env, Task.of(env, actions)
        self._max_steps, self._time = checks.count("max_steps", max_steps), 0
        self._carried: tuple[State, Array] | None = None
        self.num_envs = checks.count("num_envs", num_envs, high=1e7)
        observation = self._task.observe(env, env.reset(jax.random.key(0)))
        self.single_observation_space = spaces.Box(0, 1, observation.shape, np.float32)
        if self._task.listed is None:
            levels = env.link.levels.shape[1]
            self.single_action_space = spaces.MultiDiscrete([levels] * env.num_nodes)
        else:
            self.single_action_space = spaces.Discrete(len(self._task.listed))
        batch = vector.utils.batch_space
        self.observation_space = batch(self.single_observation_space, self.num_envs)
        self.action_space = batch(self.single_action_space, self.num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        if options and not np.all(options.get("reset_mask", True)):
            raise checks.InputError("reset_mask: is not supported; all copies reset together")
        super().reset(seed=seed)
        keys = self.np_random.integers(2**32, size=(self.num_envs, 2), dtype=np.uint32)
        self._carried, observation, mask = _reset(self._task, self._env, keys)
        self._time = 0
        return np.array(observation), self._info({"action_mask": mask})

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        if self._carried is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        never = np.zeros(self.num_envs, bool)
        if self._time == self._max_steps:
            observation, info = self.reset()
            return observation, np.zeros(self.num_envs), never, never.copy(), info
        if np.asarray(actions) not in self.action_space:
            raise checks.refuse("action", f"in {self.single_action_space}", actions)
        self._carried, *results = _step(self._task, self._env, self._carried, np.int32(actions))
        observation, reward, info = results
        self._time += 1
        truncated = np.full(self.num_envs, self._time == self._max_steps)
        return np.array(observation), np.array(reward, float), never, truncated, self._info(info)

    def _info(self, entries: dict[str, Array]) -> dict[str, np.ndarray]:
        info = {name: np.array(value) for name, value in entries.items()}
        info["action_mask"] = info["action_mask"].astype(np.int8)  # for `Space.sample`
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in entries}


class EnergySharingEnv(gymnasium.Env):
    """One copy of `EnergySharingVectorEnv`, whose arguments it shares. It does not reset itself."""

    def __init__(
        self, env: Env, *, actions: str = "joint", max_steps: int = 1000, render_mode: None = None
    ) -> None:
        self._max_steps, self._time = checks.count("max_steps", max_steps), 0
        self._copies = EnergySharingVectorEnv(
            env, 1, actions=actions, max_steps=_ENDLESS, render_mode=render_mode
        )
        self._mask = np.zeros(0, bool)
        self.observation_space = self._copies.single_observation_space
        self.action_space = self._copies.single_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        self._time = 0
        return self._only(*self._copies.reset(seed=int(self.np_random.integers(2**63))))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        observations, rewards, _, _, infos = self._copies.step(np.asarray(action)[None])
        observation, info = self._only(observations, infos)
        self._time += 1
        return observation, float(rewards[0]), False, self._time >= self._max_steps, info

    def action_masks(self) -> np.ndarray:
        """The current mask, flat and boolean, as maskable learners ask for it."""
        return self._mask.ravel().astype(bool)

    def _only(self, observations: Any, infos: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        self._mask = infos["action_mask"][0]
        return observations[0], {key: x[0] for key, x in infos.items() if not key.startswith("_")}


def _make(
    env: Env | None = None, actions: str = "joint", render_mode: None = None
) -> EnergySharingEnv:
    """`gymnasium.make` does not pass its time limit on, but wraps the result in it."""
    return EnergySharingEnv(
        _or_default(env), actions=actions, max_steps=_ENDLESS, render_mode=render_mode
    )


def _make_vec(
    num_envs: int,
    env: Env | None = None,
    actions: str = "joint",
    max_episode_steps: int | None = None,
    render_mode: None = None,
) -> EnergySharingVectorEnv:
    limit = _ENDLESS if max_episode_steps is None or max_episode_steps == -1 else max_episode_steps
    return EnergySharingVectorEnv(
        _or_default(env), num_envs, actions=actions, max_steps=limit, render_mode=render_mode
    )


def _or_default(env: Env | None) -> Env:
    """By default, the system of the paper's figure 4a."""
    if env is not None:
        return env
    data = [Poisson(1.5), Poisson(1.0)]
    return make_env(data=data, energy=Poisson(13.0), data_buffer=14, energy_buffer=14)


gymnasium.register(
    "esjax/EnergySharing-v0",
    entry_point=f"{__name__}:_make",
    vector_entry_point=f"{__name__}:_make_vec",
    max_episode_steps=1000,
)


@jax.jit
def _reset(task: Task, env: Env, keys: Array) -> Any:
    def reset(words: Array) -> Any:
        key, reset_key = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"))
        state = env.reset(reset_key)
        return (state, key), task.observe(env, state), task.mask(env, state)

    return jax.vmap(reset)(keys)


@jax.jit
def _step(task: Task, env: Env, carried: tuple[State, Array], actions: Array) -> Any:
    def step(state: State, key: Array, action: Array) -> Any:
        key, step_key = jax.random.split(key)
        state, reward, info = task.step(env, state, action, step_key)
        return (state, key), task.observe(env, state), reward, info

    return jax.vmap(step)(*carried, actions)
