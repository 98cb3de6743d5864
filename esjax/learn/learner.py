"""What every learner offers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.pytree import Pytree, is_traced
from esjax.arrays.random_words import as_key, own_key
from esjax.model.environment import Env
from esjax.policies.base import Policy

Schedule = ArrayLike | Callable[[Any], Any]


class Online(NamedTuple):
    """What an update saw."""

    cost: Array  # the mean over its slots, exploration included


class Learner(Pytree, abc.ABC):
    """Settings and three pure functions. All that changes is in the state that they pass on.

    A numeric setting may be an array, which makes the learner a batch for `train`. A subclass is a
    frozen dataclass, whose fields are traced unless their metadata has `static=True`.
    """

    default_steps: ClassVar[int]  # the slots of training in a scenario that names none

    @abc.abstractmethod
    def init(self, env: Env, key: Array) -> Any:
        """The state before any learning. It carries the randomness of all later updates."""

    @abc.abstractmethod
    def update(self, env: Env, state: Any) -> tuple[Any, Any]:
        """Learns from `slots_per_update` more slots: the new state, and diagnostics."""

    @abc.abstractmethod
    def policy(self, env: Env, state: Any) -> Policy:
        """What has been learned so far, with exploration off."""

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

    def shards_itself(self) -> bool:
        """Whether an update can keep several devices busy."""
        return False

    @property
    def _code(self) -> Any:
        """The user's code that an update runs, if any."""
        return None

    def _reach(self) -> tuple[int, bool] | None:
        """If it sees only runs of a `horizon`: their slots, and whether they start in any mode."""
        return None

    def _visits(self, env: Env, state: Any) -> list[Any] | None:
        """If it counts them: how often it saw each context, for each process and moving channel."""
        return None

    @property
    def _lanes(self) -> int:
        """How many environments one run steps side by side."""
        return 1

    @property
    def _writes_entries(self) -> bool:
        """Whether each slot writes to a table with `writes.write`."""
        return False

    def _work_bytes(self, env: Env) -> int:
        """The least memory that an update takes beside the state."""
        return 0

    def _scratch(self, state: Any) -> Any:
        """What `_round` starts from."""
        return None

    def _round(self, env: Env, state: Any, scratch: Any) -> tuple[Any, Any, Any, Any]:
        """A part of an update: state, diagnostics, scratch, and whether it was the last part.

        Runs whose updates differ in size share a batch by taking rounds of one size.
        """
        return *self.update(env, state), scratch, True

    def _refuse_gradient(self, env: Env) -> None:
        """For an update that `jax.grad` cannot follow."""
        checks.no_gradient("update", (self, env), "it chooses among whole actions")

    def _idle_settings(self) -> dict[str, str]:
        """Settings that have no effect, each with the one that decides so."""
        return {}

    def _apply_preset(self, presets: dict[str, dict[str, Any]]) -> None:
        """Fills the settings that are None from the preset that the field `preset` names."""
        preset = checks.choice("preset", vars(self)["preset"], presets)
        unset = {name: x for name, x in presets[preset].items() if getattr(self, name) is None}
        self._set(preset=preset, **unset)

    def check_numbers(self, **highs: float) -> None:
        """Checks the numeric settings, each within [0, high], and gives them one batch shape."""
        self._numbers(**highs)

    def _numbers(self, **highs: float) -> None:
        numbers = {
            name: checks.reals(name, getattr(self, name), high=high)
            for name, high in highs.items()
            if not (callable(getattr(self, name)) and name in self._schedules())
        }
        xp = jnp if is_traced(numbers) else np
        try:
            arrays = xp.broadcast_arrays(*(xp.asarray(x, np.float32) for x in numbers.values()))
        except ValueError:
            shapes = {name: np.shape(x) for name, x in numbers.items() if np.ndim(x)}
            raise checks.refuse(", ".join(shapes), "batches of one shape", shapes) from None
        self._set(**dict(zip(numbers, arrays)))

    def _schedules(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self) if "schedule" in field.metadata]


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
