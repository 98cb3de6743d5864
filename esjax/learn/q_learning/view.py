"""What a Q-table sees of a system: numbered states and actions, and a slot between two states.

The random *words* of a slot are, in order: one to decide whether to explore, one to draw the
action, those of the system, and a last one if the view's actions are themselves random.
"""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import random_words
from esjax.arrays.indexing import lookup, places
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnyState, AnySystem
from esjax.policies.base import Policy
from esjax.policies.table import ModelTable
from esjax.simulate.episodes import LEARNING_TAIL

_EXPLORING_WORDS = 2


class Step(NamedTuple):
    """A slot, as the table learns from it."""

    system: AnyState  # where the run goes on
    cost: Array
    following: Array  # the number of the next state
    weight: Array | float  # of that state's value


class View(abc.ABC):
    """A numbering of a system's states, whose axes are `shape`, and of its actions."""

    def __init__(
        self, env: AnySystem, shape: tuple[int, ...], actions: int, draws: int = 0
    ) -> None:
        """`draws` is the number of random words that `act` takes."""
        self.env, self.shape, self.num_actions, self.draws = env, shape, actions, draws
        self.num_words = _EXPLORING_WORDS + env.num_words + min(draws, 1)  # one seeds all `draws`

    @abc.abstractmethod
    def index(self, state: AnyState) -> Array:
        """The number of a state."""

    @abc.abstractmethod
    def act(self, state: AnyState, action: Array, words: Array) -> Array:
        """What a numbered action asks of the system."""

    @abc.abstractmethod
    def mask(self) -> Array:
        """The allowed actions, to broadcast to (*shape, actions)."""

    @abc.abstractmethod
    def draw(self, state: AnyState, values: Array, word: Array) -> Array:
        """A random action to explore, given the state's row of the table."""

    @abc.abstractmethod
    def best(self, q: Array, tries: Array, trusted: Array) -> Array:
        """Each state's cheapest trusted action, or -1, with safeguards against getting stuck."""

    @abc.abstractmethod
    def policy(self, best: Array) -> Policy:
        """The policy that takes these numbered actions, (states,), with -1 where none is known."""

    def tries_needed(self, usual: Array) -> Array:
        """The (states, actions) tries after which a value is trusted, given the usual ones."""
        return usual

    def start(self, key: Array) -> AnyState:
        """Where a run begins."""
        return self.env.reset(key)

    def take(self, system: AnyState, action: Array, words: Array) -> Step:
        """Runs a slot in which a numbered action is taken."""
        system_action = self.act(system, action, random_words.spread(words[-1], self.draws))
        system_words = words[_EXPLORING_WORDS : _EXPLORING_WORDS + self.env.num_words]
        system, info = self.env.advance(system, system_action, system_words)
        return Step(system, self.env.slot_cost(info), self.index(system), weight=1.0)


def best_among(q: Array, trusted: Array) -> Array:
    """In each row of (states, actions), the cheapest trusted action, or -1 if there is none."""
    q = jnp.where(trusted, q, jnp.inf)
    return jnp.where(q.min(1) < jnp.inf, q.argmin(1).astype(jnp.int32), -1)


class ModelView(View):
    """Every state of a `Model` has a row, and each of its actions a column."""

    def index(self, state: AnyState) -> Array:
        return self.env.index(state)

    def act(self, state: AnyState, action: Array, words: Array) -> Array:
        return lookup(self.env.action_rows, action)

    def mask(self) -> Array:
        return jax.vmap(self.env.mask)(self.env.state_at(places(self.env.num_states)))

    def draw(self, state: AnyState, values: Array, word: Array) -> Array:
        """Any allowed action, with equal chances. Those are the ones whose values are finite."""
        allowed_so_far = jnp.cumsum(values < jnp.inf, dtype=jnp.int32)
        rank = random_words.below(word, allowed_so_far[-1])
        return jnp.sum(allowed_so_far <= rank, dtype=jnp.int32)

    def best(self, q: Array, tries: Array, trusted: Array) -> Array:
        """A state that was never seen takes the allowed action that is most often best elsewhere.

        The first action usually idles, and could hold the system in such a state for ever.
        """
        best = best_among(q, trusted)
        wins = jnp.zeros(self.num_actions, jnp.int32).at[best].add(jnp.int32(best >= 0))
        fallback = jnp.where(q < jnp.inf, wins[None], -1).argmax(1).astype(jnp.int32)
        return jnp.where(best < 0, fallback, best)

    def policy(self, best: Array) -> Policy:
        return ModelTable.of(self.env, best.clip(min=0))


class Episodes:
    """A view under a discount or a horizon, whose runs begin again after each episode.

    Its methods are those of `View`, for a state that is a pair: the system's, and the slot of the
    episode. Under a horizon the best action depends on that slot, so each slot has its own rows.
    """

    def __init__(self, view: View, objective: Objective) -> None:
        self.view, self.objective = view, objective
        self.shape = objective.horizon or 1, *view.shape
        self.num_actions, self.num_words, self.mask = view.num_actions, view.num_words, view.mask

    def index(self, state: tuple[AnyState, Array]) -> Array:
        system, slot = state
        first_row = slot * math.prod(self.view.shape) if self.objective.horizon else 0
        return first_row + self.view.index(system)

    def draw(self, state: tuple[AnyState, Array], values: Array, word: Array) -> Array:
        return self.view.draw(state[0], values, word)

    def start(self, key: Array) -> tuple[AnyState, Array]:
        return self.view.start(key), jnp.int32(0)

    def take(self, state: tuple[AnyState, Array], action: Array, words: Array) -> Step:
        """Runs a slot, and starts a new episode if it was the last of this one."""
        system, slot = state
        step = self.view.take(system, action, words)
        is_over = slot + 1 == (self.objective.horizon or self.objective.slots(LEARNING_TAIL))
        reset_key = random_words.as_key(random_words.spread(words[1], 2))  # a key is two words
        first = self.start(reset_key)
        after = jax.tree.map(lambda x, y: jnp.where(is_over, x, y), first, (step.system, slot + 1))
        weight = jnp.float32(self.objective.factor)
        if not self.objective.horizon:
            # A discounted total has no end, so the target keeps the true next state at a restart.
            return step._replace(system=after, weight=weight)
        return Step(after, step.cost, self.index(after), jnp.where(is_over, 0, weight))
