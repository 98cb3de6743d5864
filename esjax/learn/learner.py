"""The base class of learners, and helpers for their settings and random keys."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.pytree import Pytree, is_traced
from esjax.arrays.random_words import as_key, own_key
from esjax.arrays.stacking import checked_numbers
from esjax.arrays.user_code import is_library
from esjax.model.environment import Env

NumberOrSchedule = ArrayLike | Callable[[Any], Any]


class Online(NamedTuple):
    """What an update saw."""

    cost: Array  # the mean over its slots, exploration included


class Capabilities(NamedTuple):
    """What a learner tells `train` and the runner about itself. Every field has a safe default.

    Attributes:
      parallel_envs: how many environments one run steps side by side.
      uses_all_devices: whether a single update can keep several devices busy.
      writes_table_entries: whether each slot writes to a table with `table_writes.write`.
      work_bytes: from an environment, the least memory that an update takes beside the state.
      user_code: the user's functions that an update calls, so that a change to them is noticed.
      episode_slots: if it judges policies on short episodes, their length.
      random_start: whether those episodes start in a random mode of each Markov chain.
      unused_settings: each setting that has no effect, with the setting that makes it so.
      context_visits: `(env, state) -> counts`, how often it has seen each context of each arrival
        process and moving channel. A study then warns of contexts that it never saw.
      partial_update: a pair of functions, `state -> scratch` and `(env, state, scratch) -> (state,
        diagnostics, scratch, finished)`, that make an update in parts of one size. Runs whose
        updates differ in size can then share a batch.
      scatters: whether its inner loop adds to arrays with `.at[...]`, as the gradient of a lookup
        does too. That needs other compiler options to be fast.
    """

    parallel_envs: int = 1
    uses_all_devices: bool = False
    writes_table_entries: bool = False
    work_bytes: Callable[[Env], int] = lambda env: 0
    user_code: Any = None
    episode_slots: int | None = None
    random_start: bool = False
    unused_settings: Mapping[str, str] = {}
    context_visits: Callable[[Env, Any], list[Any]] | None = None
    partial_update: tuple[Callable[..., Any], Callable[..., Any]] | None = None
    scatters: bool = False


class Learner(Pytree, abc.ABC):
    """Settings and three pure functions. All that changes is in the state that they pass on.

    A numeric setting may be an array, which makes the learner a batch for `train`. A subclass is a
    frozen dataclass, whose fields are traced unless their metadata has `static=True`.

    Attributes:
      default_steps: a class attribute: the slots of training where no `steps` are given.
    """

    default_steps: ClassVar[int]  # the slots of training in a scenario that names none

    @abc.abstractmethod
    def init(self, env: Env, key: Array) -> Any:
        """The state before any learning. It carries the randomness of all later updates."""

    @abc.abstractmethod
    def update(self, env: Env, state: Any) -> tuple[Any, Any]:
        """Learns from `slots_per_update` more slots: the new state, and diagnostics."""

    @abc.abstractmethod
    def policy(self, env: Env, state: Any) -> Any:
        """What has been learned so far, with exploration off: anything that `evaluate` takes."""

    @property
    @abc.abstractmethod
    def slots_per_update(self) -> int:
        """How many slots an update sees, over all the environments that it runs."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of learners; () for a single one."""
        return next(map(jnp.shape, jax.tree.leaves(self)), ())

    def check(self, env: Env) -> None:
        """Refuses a system that the learner does not suit."""

    @property
    def capabilities(self) -> Capabilities:
        """What the training loop and the cautions of a study may know about the learner."""
        return Capabilities()

    def _refuse_gradient(self, env: Env) -> None:
        """For an update that `jax.grad` cannot follow."""
        checks.no_gradient("update", (self, env), "it chooses among whole actions")

    def _apply_preset(self, presets: dict[str, dict[str, Any]]) -> None:
        """Fills the settings that are None from the preset that the field `preset` names."""
        preset = checks.choice("preset", vars(self)["preset"], presets)
        unset = {name: x for name, x in presets[preset].items() if getattr(self, name) is None}
        self._set(preset=preset, **unset)

    def check_numbers(self, **highs: float) -> None:
        """Checks the numeric settings, each within [0, high], and gives them one batch shape."""
        schedules = [x.name for x in dataclasses.fields(self) if "schedule" in x.metadata]
        given = [name for name in schedules if callable(getattr(self, name))]
        numbers = checked_numbers(self, **{x: high for x, high in highs.items() if x not in given})
        xp = jnp if is_traced(numbers) else np
        self._set(**{name: xp.asarray(x, np.float32) for name, x in numbers.items()})

    _numbers = check_numbers  # the name that the first release's manual showed


def users_code(learner: Learner) -> Any:
    """The user's code that a learner runs, if any: its own class, or functions that it holds."""
    own = learner.capabilities.user_code
    return own if is_library(type(learner)) else (own, type(learner))


def schedule(default: Any) -> Any:
    """A setting that may also be an optax schedule, which is given the slots seen so far."""
    return dataclasses.field(default=default, metadata={"schedule": True})


def now(setting: Any, slots: Array) -> Array:
    """The value of a number or a schedule."""
    if not callable(setting) and jnp.ndim(setting):
        raise checks.InputError("learner: is a batch; update it under jax.vmap, or use esjax.train")
    return jnp.asarray(setting(slots) if callable(setting) else setting, jnp.float32)


def raw_key(key: Array) -> Array:
    """A key as plain words, which a state can carry and a file can hold."""
    return jax.random.bits(own_key(key), (2,), jnp.uint32)


def next_keys(words: Array, count: int) -> tuple[Array, Array]:
    """The next `raw_key`, and `count` keys to use now."""
    keys = jax.random.split(as_key(words), count + 1)
    return jax.random.key_data(keys[0]), keys[1:]
