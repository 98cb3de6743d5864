"""The base class of every system that can be simulated and learned on."""

import abc
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks, random_words
from esjax.arrays.identity import member_shapes
from esjax.arrays.pytree import Pytree
from esjax.arrays.stacking import index_batch
from esjax.interface.gauge import Gauge

if TYPE_CHECKING:
    from esjax.interface.model import Model

StateT = TypeVar("StateT")
InfoT = TypeVar("InfoT")
# In the methods of policies and learners, which a subclass narrows to the systems that it suits.
AnySystem: TypeAlias = Any
AnyState: TypeAlias = Any
AnyInfo: TypeAlias = Any


class Transition(NamedTuple, Generic[StateT, InfoT]):
    """One slot of a run."""

    state: StateT
    action: Array  # as the policy asked for it
    info: InfoT
    next_state: StateT


class Simulator(Generic[StateT, InfoT], Pytree, abc.ABC):
    """An immutable pytree with a pure `reset` and `step`. A stack of them can be indexed."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of systems; () for a single one."""

    @property
    @abc.abstractmethod
    def word_counts(self) -> tuple[int, ...]:
        """The random words of a slot, in groups. A run seeds each group apart from the others."""

    @abc.abstractmethod
    def reset(self, key: Array) -> StateT:
        """The first state."""

    @abc.abstractmethod
    def advance(self, state: StateT, action: ArrayLike, words: Array) -> tuple[StateT, InfoT]:
        """`step`, with its randomness given as (num_words,) uint32."""

    @property
    @abc.abstractmethod
    def gauge(self) -> Gauge:
        """Its metrics."""

    @property
    @abc.abstractmethod
    def idle_action(self) -> np.ndarray:
        """An int32 action that every state allows."""

    @property
    @abc.abstractmethod
    def num_states(self) -> int:
        """The size of its Markov decision process."""

    @abc.abstractmethod
    def finite(self) -> "Model":
        """The same system as a list of states, actions and events."""

    @property
    def trace_length(self) -> int:
        """The slots of the longest trace that it replays, or 0 if it has none."""
        return 0

    @property
    def has_scoring_mask(self) -> bool:
        """Whether a trace restricts the metrics to some of its slots, such as a test set."""
        return False

    @property
    def foreign(self) -> bool:
        """Whether a slot may run a user's code."""
        return False

    def with_random_start(self) -> Self:
        """The same system, with any chains that no policy moves started in random states."""
        return self

    @property
    def num_words(self) -> int:
        """How many random words `advance` takes."""
        return sum(self.word_counts)

    def step(self, state: StateT, action: ArrayLike, key: Array) -> tuple[StateT, InfoT]:
        """One slot: the next state, and what happened."""
        return self.advance(state, action, random_words.draw(key, self.num_words, unroll=True))

    @property
    def objective(self) -> Literal["cost", "reward"]:
        """The entry of a slot's info that is minimised, if it is "cost", or else maximised."""
        return "cost"

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that turns the objective into a cost, and back."""
        return 1 if self.objective == "cost" else -1

    def slot_cost(self, info: AnyInfo) -> Array:
        """What a learner minimises: the slot's cost, or minus its reward."""
        return info.cost

    @property
    def cost_unit(self) -> Array:
        """The scale of the costs, for learners and tolerances."""
        return jnp.float32(1)

    def __getitem__(self, index: Any) -> Self:
        """One system out of a stack."""
        return index_batch(self, self.batch_shape, index)


def slot_shapes(system: Simulator) -> tuple[Simulator, AnyState, AnyInfo, Array]:
    """One member of a stack, a state, an info and a key, with shapes in place of their arrays."""
    system = member_shapes(system, system.batch_shape)
    return system, *_first_slot.eval_shape(system)


@jax.jit  # so that it is traced once for each shape
def _first_slot(system: Simulator) -> tuple[AnyState, AnyInfo, Array]:
    key = random_words.as_key(jnp.zeros(2, jnp.uint32))
    state, words = system.reset(key), jnp.zeros(system.num_words, jnp.uint32)
    return state, system.advance(state, system.idle_action, words)[1], key


def check_simulator(system: object) -> None:
    """Refuses anything but a system or a stack of them."""
    if not isinstance(system, Simulator):
        wanted = "an environment from esjax.make_env, or an instance of an esjax.Model"
        raise checks.refuse("env", wanted, system)
