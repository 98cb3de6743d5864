"""The base class of learners, and helpers for their settings and random keys."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks, random_words
from esjax.arrays.identity import is_users
from esjax.arrays.pytree import Pytree, is_traced
from esjax.arrays.stacking import checked_numbers
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnySystem

Tree: TypeAlias = Any  # of arrays, in a form that each learner chooses
NumberOrSchedule = ArrayLike | Callable[[Array], ArrayLike]


class Online(NamedTuple):
    """What an update saw."""

    cost: Array  # the mean over its slots, exploration included; for a reward, minus that


class Capabilities(NamedTuple):
    """What a learner tells `train` and the runner about itself. Every field has a safe default.

    Attributes:
      parallel_envs: how many environments one run steps side by side.
      uses_all_devices: whether a single update can keep several devices busy.
      is_one_loop: whether an update is one loop over the slots of one environment. Its seeds then
        go in step, as the lanes of a kernel.
      work_bytes: from an environment, the least memory that an update takes beside the state.
      user_code: for a built-in learner, the user's function that its policies call.
      episode_slots: if it judges policies on short episodes, their length.
      random_start: whether those episodes start in a random mode of each Markov chain.
      unused_settings: each setting that has no effect, with the setting that makes it so.
      context_visits: `(env, state) -> counts`, how often it has seen each context of each arrival
        process and moving channel. A study then warns of contexts that it never saw.
      partial_update: a pair of functions, `state -> scratch` and `(env, state, scratch) -> (state,
        diagnostics, scratch, finished)`, that make an update in parts of one size. Runs whose
        updates differ in size can then share a batch.
      has_converged: for a search, whose updates are generations, `(state, generations) -> bool`.
    """

    parallel_envs: int = 1
    uses_all_devices: bool = False
    is_one_loop: bool = False
    work_bytes: Callable[[AnySystem], int] = lambda env: 0
    user_code: Callable[..., Array] | None = None
    episode_slots: int | None = None
    random_start: bool = False
    unused_settings: Mapping[str, str] = {}
    context_visits: Callable[[AnySystem, Tree], list[Array]] | None = None
    partial_update: tuple[Callable[..., Tree], Callable[..., Tree]] | None = None
    has_converged: Callable[[Tree, Array], Array] | None = None


class Learner(Pytree, abc.ABC):
    """Settings and three pure functions. All that changes is in the state that they pass on.

    A numeric setting may be an array, which makes the learner a batch for `train`. A subclass is a
    frozen dataclass, whose fields are traced unless their metadata has `static=True`.

    Attributes:
      default_steps: a class attribute: the slots of training where no `steps` are given. Some
        learners take more on a large or slow system; see `steps_for`.
    """

    default_steps: ClassVar[int]

    def __post_init__(self) -> None:
        """Checks each field that was declared by `setting`."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name, None)
            if "check" in field.metadata and value is not field.default:
                self._set(**{field.name: field.metadata["check"](field.name, value)})

    @abc.abstractmethod
    def init(self, env: AnySystem, key: Array) -> Tree:
        """The state before any learning. It carries the randomness of all later updates."""

    @abc.abstractmethod
    def update(self, env: AnySystem, state: Tree) -> tuple[Tree, Tree]:
        """Learns from `slots_per_update` more slots: the new state, and diagnostics."""

    @abc.abstractmethod
    def policy(self, env: AnySystem, state: Tree) -> Any:
        """What has been learned so far, with exploration off: anything that `evaluate` takes."""

    @property
    @abc.abstractmethod
    def slots_per_update(self) -> int:
        """How many slots an update sees, over all the environments that it runs."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of learners; () for a single one."""
        numbers = jax.tree.leaves(self)
        return jnp.shape(numbers[0]) if numbers else ()

    def check(self, env: AnySystem) -> None:
        """Refuses a system that the learner does not suit."""

    def steps_for(self, env: AnySystem) -> int:
        """The slots of training on this system, or on a stack, where no `steps` are given."""
        if not hasattr(self, "default_steps"):
            name = type(self).__name__
            raise checks.InputError(f"steps: is missing, and {name} has no default_steps")
        return self.default_steps

    def fitted(self, env: AnySystem, steps: int) -> "Learner":
        """The learner that `train` and `compare` use on a system, or a stack, for so many slots.

        One that is already fitted must stay as it is.
        """
        return self

    def with_objective(self, objective: Objective) -> "Learner":
        """The learner that `train` and `compare` use, given their `discount` and `horizon`.

        By default a user's learner stays as it is, and one of esjax's refuses a total.
        """
        if objective.is_mean or is_users(self):
            return self
        raise checks.InputError(
            f"{'discount' if objective.discount else 'horizon'}: {type(self).__name__} learns for "
            "the long-run mean alone; use QLearning, CrossEntropy or PostDecisionLearning"
        )

    @property
    def capabilities(self) -> Capabilities:
        """What the training loop and the cautions of a study may know about the learner."""
        return Capabilities()

    def _with(self, **fields: object) -> Self:
        """A copy with these fields, which are not checked again."""
        twin = copy.copy(self)
        twin._set(**fields)
        return twin

    def _refuse_gradient(self, env: AnySystem) -> None:
        """Raises an error if `jax.grad` is tracing the update, which has no gradient."""
        checks.no_gradient("update", (self, env), "it chooses among whole actions")

    def _fill(self, preset: dict[str, Any]) -> None:
        """Gives each setting that was left at None its value in the preset."""
        self._set(**{name: x for name, x in preset.items() if getattr(self, name) is None})

    def check_numbers(self, **highs: float) -> None:
        """Checks the numeric settings, each within [0, high], and gives them one batch shape."""
        highs = {name: high for name, high in highs.items() if name not in schedules(self)}
        numbers = checked_numbers(self, **highs)
        xp = jnp if is_traced(numbers) else np  # NumPy refuses traced numbers
        self._set(**{name: xp.asarray(x, np.float32) for name, x in numbers.items()})


def setting(default: object, check: Callable[..., object], **limits: object) -> Any:
    """A static field. A value that the user gives passes through `check(name, value, **limits)`."""
    metadata = {"static": True, "check": functools.partial(check, **limits)}
    return dataclasses.field(default=default, metadata=metadata)


def schedule(default: float | None) -> Any:
    """A numeric field that may also be an optax schedule, which is given the slots seen so far."""
    return dataclasses.field(default=default, metadata={"schedule": True})


def schedules(learner: Learner) -> dict[str, NumberOrSchedule]:
    """The settings that were given as functions of the slots seen, by name."""
    names = [x.name for x in dataclasses.fields(learner) if "schedule" in x.metadata]
    return {name: getattr(learner, name) for name in names if callable(getattr(learner, name))}


def value_at(given: NumberOrSchedule, slots: Array) -> Array:
    """The value of a number or a schedule, once so many slots have been seen."""
    if callable(given):
        return jnp.asarray(given(slots), jnp.float32)
    if jnp.ndim(given):
        raise checks.InputError("learner: is a batch; update it under jax.vmap, or use esjax.train")
    return jnp.asarray(given, jnp.float32)


def raw_key(key: Array) -> Array:
    """Two random words drawn from a key, which stand for a key in a state or a file."""
    return random_words.draw(key, 2)


def next_keys(words: Array, count: int) -> tuple[Array, Array]:
    """The next `raw_key`, and `count` keys to use now."""
    keys = random_words.split(random_words.as_key(words), count + 1)
    return jax.random.key_data(keys[0]), keys[1:]
