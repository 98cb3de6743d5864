"""esjax as a Gymnasium `Env` and `VectorEnv`. They need the `gymnasium` extra.

Importing this module registers every task of `esjax.tasks`, as in
`gymnasium.make("esjax/Bursts-v0")`, and "esjax/EnergySharing-v0", which takes any system as `env`.
Each takes `actions` and `render_mode`, and its only time limit is Gymnasium's `max_episode_steps`.
"""

import collections
import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from esjax import tasks
from esjax.adapters.interface import Interface, TakesAgents, default_actions, observe
from esjax.arrays import checks, random_words
from esjax.extras import require
from esjax.interface.simulator import AnyState, Simulator
from esjax.model.environment import check_env
from esjax.simulate.picture import pixels, run_figure

require("gymnasium", "gymnasium")

import gymnasium  # noqa: E402
from gymnasium import spaces, vector  # noqa: E402

__all__ = ["EnergySharingEnv", "EnergySharingVectorEnv"]

_ENDLESS = 10**15
_RENDERED_SLOTS = 200
_RENDERING = {"render_modes": ["rgb_array"], "render_fps": 10}

_Carry = tuple[AnyState, Array]  # a copy's state, and its key
_Info = dict[str, np.ndarray]


class _ArrayMasks:
    """Lets a space sample under our masks, which are arrays. Gymnasium's own need nested tuples."""

    def sample(self: Any, mask: Any = None, probability: Any = None) -> Any:
        if mask is not None:
            mask = np.asarray(mask)
            mask = _nested("mask", mask.astype(np.int8) if mask.dtype == bool else mask, self)
        if probability is not None:
            probability = _nested("probability", np.asarray(probability), self)
        return super().sample(mask, probability)  # type: ignore[misc]


class _MaskedDiscrete(_ArrayMasks, spaces.Discrete):
    """The joint action of one copy."""


class _MaskedMultiDiscrete(_ArrayMasks, spaces.MultiDiscrete):
    """An action for each node, for each copy, or for both."""


def _nested(name: str, values: np.ndarray, space: Any) -> Any:
    """A number for each choice of each entry of a space, as nested tuples of rows."""

    def tuples(rows: np.ndarray) -> Any:
        return rows if rows.ndim == 1 else tuple(map(tuples, rows))

    shape = *space.shape, _choices(space)
    if values.size != math.prod(shape):
        raise checks.InputError(f"{name}: must be of shape {shape}, not {values.shape}")
    return tuples(values.reshape(shape))


def _choices(space: Any) -> int:
    """How many values an entry of a `MultiDiscrete` space, or a `Discrete` one, can take."""
    return int(space.nvec.max() if space.shape else space.n)


# Gymnasium would batch levels as a Box, which takes no mask. Its own vector environments use this.
@vector.utils.batch_space.register(_MaskedDiscrete)
@vector.utils.batch_space.register(_MaskedMultiDiscrete)
def _batched(space: Any, n: int = 1) -> _MaskedMultiDiscrete:
    sizes = np.full((n, *space.shape), _choices(space))
    return _MaskedMultiDiscrete(sizes, seed=copy.deepcopy(space.np_random))


class _AgentTools(TakesAgents):
    """The methods that both environments add to Gymnasium's."""

    _env: Simulator

    def sample_action(self, key: Array | None, logits: Any, observation: Any) -> Any:
        """Draws a feasible action for one copy, and returns it with the mask it was drawn under.

        It is the JAX function that `esjax.adapters.gymnax.EnergySharing.sample_action` describes.
        """
        return _sample(self._interface, self._env, key, logits, observation)


class EnergySharingVectorEnv(_AgentTools, vector.VectorEnv):
    """Many copies of a continuing task, stepped in one compiled call.

    The reward is minus the cost. The time limit truncates all copies together, nothing terminates,
    and the step after a truncation resets.

    Args:
      env: a single environment, or a `Model`, whose "joint" action indexes its `actions()`.
      num_envs: how many copies.
      actions: "joint" is a `Discrete` index into `esjax.action_set(env)`. "multi_discrete", or
        "per_node", is a level for each node, and stays usable with many nodes: 0 for no energy,
        and otherwise the n-th least amount that sends more data.
      max_steps: the time limit.
      max_episode_steps: the same, under the name that `gymnasium.make_vec` gives it.
      render_mode: with "rgb_array", `render` draws the last 200 slots as `esjax.plot_run` does.
    """

    metadata: ClassVar[Any] = {"autoreset_mode": vector.AutoresetMode.NEXT_STEP} | _RENDERING  # type: ignore[misc]

    def __init__(
        self,
        env: Simulator,
        num_envs: int,
        *,
        actions: str = "joint",
        max_steps: int = 1000,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise checks.refuse("render_mode", 'None or "rgb_array"', render_mode)
        if render_mode:
            check_env(env, "render_mode")
        max_steps = max_steps if max_episode_steps is None else max_episode_steps
        self._env, self._interface = env, Interface.of(env, actions)
        self._max_steps, self._time = checks.count("max_steps", max_steps), 0
        self._carry: _Carry | None = None
        self._generators: list[np.random.Generator] = []  # one for each copy, after a list of seeds
        self._history: collections.deque[Any] = collections.deque(maxlen=_RENDERED_SLOTS)
        self.num_envs, self.render_mode = checks.count("num_envs", num_envs, high=1e7), render_mode
        *nodes, choices = self._interface.shape  # a joint action has no axis of nodes
        size = self._interface.observation_size
        self.single_observation_space = spaces.Box(0, 1, (size,), np.float32)
        self.single_action_space = (
            _MaskedMultiDiscrete(np.full(nodes, choices)) if nodes else _MaskedDiscrete(choices)
        )
        batch = vector.utils.batch_space
        self.observation_space = batch(self.single_observation_space, self.num_envs)
        self.action_space = batch(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Any = None
    ) -> tuple[np.ndarray, _Info]:
        """Resets all copies.

        Args:
          seed: one seed for all copies together, or a list with a seed or None for each. A copy
            with its own seed runs exactly as an `EnergySharingEnv` with that seed.
          options: has no effect.
        """
        if options and not np.all(options.get("reset_mask", True)):
            raise checks.InputError("reset_mask: is not supported; all copies reset together")
        self._carry, observation, mask = _reset(self._interface, self._env, self._keys(seed))
        self._time = 0
        self._history.clear()
        return np.array(observation), self._info({"action_mask": mask})

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        before = self._state("step")
        all_false = np.zeros(self.num_envs, bool)
        if self._time == self._max_steps:  # the last step truncated, so this one only resets
            observation, info = self.reset()
            return observation, np.zeros(self.num_envs), all_false, all_false.copy(), info
        actions = np.asarray(actions)
        if actions.dtype.kind not in "biu" or actions not in self.action_space:
            raise checks.refuse("action", f"in {self.single_action_space}", actions)
        self._carry, *results = _step(self._interface, self._env, self._carry, np.int32(actions))
        observation, reward, info = results
        if self.render_mode:
            self._history.append((before.queues, before.energy, info["harvested"], info["used"]))
        self._time += 1
        truncated = np.full(self.num_envs, self._time == self._max_steps)
        observation, reward = np.array(observation), np.array(reward, float)
        return observation, reward, all_false, truncated, self._info(info)

    def render(self) -> Any:
        """An image for each copy, or None if there is no `render_mode`."""
        if self.render_mode is None:
            return None
        # The present slot has its queues and its charge, but as yet no harvest and no action.
        now = self._state("render")
        slots = [*self._history, (now.queues, now.energy, 0 * now.energy, 0 * now.queues)]
        series_by_copy = [np.stack(x, 1) for x in zip(*slots)]
        first_slot = self._time - len(self._history)
        return tuple(
            pixels(run_figure(queues, energy, harvested[:-1], used[:-1], first_slot))
            for queues, energy, harvested, used in zip(*series_by_copy)
        )

    def action_masks(self) -> np.ndarray:
        """The current masks, with a flat and boolean row for each copy."""
        self._state("action_masks")  # raises before the first reset
        return self._masks.reshape(self.num_envs, -1).copy()

    def _state(self, caller: str) -> AnyState:
        if self._carry is None:
            raise gymnasium.error.ResetNeeded(f"call reset before {caller}")
        return self._carry[0]

    def _keys(self, seed: Any) -> np.ndarray:
        """Takes in any new seed, and draws the key of each copy's next episode: (copies, 2)."""
        if np.ndim(seed):
            if len(seed) != self.num_envs:
                raise checks.refuse("seed", f"one number, or a list of {self.num_envs}", seed)
            old_generators = self._generators or self.np_random.spawn(self.num_envs)
            self._generators = [
                old if x is None else np.random.default_rng(checks.count("seed", x, 0, np.inf))
                for x, old in zip(seed, old_generators)
            ]
        elif seed is not None:
            super().reset(seed=checks.count("seed", seed, 0, np.inf))
            self._generators = []
        if not self._generators:
            return self.np_random.integers(2**32, size=(self.num_envs, 2), dtype=np.uint32)
        # As in an `EnergySharingEnv`, a copy draws a seed for the episode, and from that its key.
        generators = (np.random.default_rng(int(x.integers(2**63))) for x in self._generators)
        return np.stack([x.integers(2**32, size=2, dtype=np.uint32) for x in generators])

    def _info(self, entries: dict[str, Array]) -> _Info:
        """Keeps the masks, and gives a vector info, in which `_name` says which copies have one."""
        info = {name: np.array(value) for name, value in entries.items()}
        self._masks = info["action_mask"]
        info["action_mask"] = self._masks.astype(np.int8)  # the type of Gymnasium's own masks
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in entries}


class EnergySharingEnv(_AgentTools, gymnasium.Env):
    """One copy of `EnergySharingVectorEnv`, whose arguments it shares. It does not reset itself."""

    metadata: ClassVar[Any] = dict(_RENDERING)  # type: ignore[misc]

    def __init__(
        self,
        env: Simulator,
        *,
        actions: str = "joint",
        max_steps: int = 1000,
        render_mode: str | None = None,
    ) -> None:
        self._max_steps, self._time = checks.count("max_steps", max_steps), 0
        self._copies = EnergySharingVectorEnv(
            env, 1, actions=actions, max_steps=_ENDLESS, render_mode=render_mode
        )
        self._env, self._interface, self.render_mode = env, self._copies._interface, render_mode
        self.observation_space = self._copies.single_observation_space
        self.action_space = self._copies.single_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, _Info]:
        super().reset(seed=seed)
        self._time = 0
        return self._only(*self._copies.reset(seed=int(self.np_random.integers(2**63))))

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, _Info]:
        observations, rewards, _, _, infos = self._copies.step(np.asarray(action)[None])
        observation, info = self._only(observations, infos)
        self._time += 1
        return observation, float(rewards[0]), False, self._time >= self._max_steps, info

    def render(self) -> Any:
        """An image of the last slots, or None if there is no `render_mode`."""
        return self._copies.render()[0] if self.render_mode else None

    def action_masks(self) -> np.ndarray:
        """The current mask, flat and boolean, as sb3-contrib's `MaskablePPO` asks for it."""
        return self._copies.action_masks()[0]

    def _only(self, observations: np.ndarray, infos: _Info) -> tuple[np.ndarray, _Info]:
        """The only copy's observation and info, without the vector environment's `_name` flags."""
        return observations[0], {key: x[0] for key, x in infos.items() if not key.startswith("_")}


def _arguments(task: str | None = None, env: Simulator | None = None, **options: Any) -> dict:
    """The constructor's keywords, from those given to `gymnasium.make` and the id's own task."""
    if task and env is not None:
        raise checks.InputError("env: is fixed by the task; use esjax/EnergySharing-v0")
    if env is None:
        env = tasks.make(task or "Paper4a-v0")
        options.setdefault("actions", default_actions(env))
    return options | {"env": env}


def _make(**options: Any) -> EnergySharingEnv:
    """The entry point of `gymnasium.make`, which adds its own time limit in a wrapper."""
    return EnergySharingEnv(**_arguments(**options), max_steps=_ENDLESS)


def _make_vec(max_episode_steps: int | None = None, **options: Any) -> EnergySharingVectorEnv:
    """The entry point of `gymnasium.make_vec`. A limit of None or -1 means no time limit."""
    limit = _ENDLESS if max_episode_steps is None or max_episode_steps == -1 else max_episode_steps
    return EnergySharingVectorEnv(**_arguments(**options), max_steps=limit)


# `gymnasium.make` reads the modes of rendering from here, to offer "human" and "rgb_array_list".
_make.metadata = EnergySharingEnv.metadata  # type: ignore[attr-defined]

for _name in (None, *tasks.names()):
    gymnasium.register(
        f"esjax/{_name or 'EnergySharing-v0'}",
        entry_point=f"{__name__}:_make",
        vector_entry_point=f"{__name__}:_make_vec",
        max_episode_steps=1000,
        kwargs={"task": _name} if _name else {},
    )

_sample = jax.jit(Interface.sample, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, 0))
def _reset(interface: Interface, env: Simulator, words: Array) -> tuple[_Carry, Array, Array]:
    key, reset_key = random_words.split(jax.random.wrap_key_data(words, impl="threefry2x32"))
    state = env.reset(reset_key)
    return (state, key), observe(env, state), interface.mask(env, state)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _step(interface: Interface, env: Simulator, carry: _Carry, action: Array) -> tuple:
    state, key = carry
    key, step_key = random_words.split(key)
    state, reward, info = interface.step(env, state, action, step_key)
    return (state, key), observe(env, state), reward, info
