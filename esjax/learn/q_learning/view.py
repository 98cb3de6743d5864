"""What a Q-table sees of a system: numbered states and actions, and a slot between two states."""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import Pytree, static
from esjax.interface.event import Parts
from esjax.interface.model import Model
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnyState, AnySystem, Simulator
from esjax.policies.base import Policy
from esjax.policies.table import ModelTable, TimedTable
from esjax.simulate.episodes import LEARNING_TAIL

WELL_TRIED = 1000  # tries of an action, after which its value no longer lags behind the others'


class Step(NamedTuple):
    """A slot, as the table learns from it."""

    system: AnyState  # where the run goes on
    cost: Array
    following: Array  # the number of the next state
    weight: Array | float  # of that state's value


class View(Pytree, abc.ABC):
    """A numbering of a system's states and actions."""

    shape: tuple[int, ...] = static()  # the axes of the states
    num_actions: int = static()

    @property
    def num_states(self) -> int:
        return math.prod(self.shape)

    @abc.abstractmethod
    def index(self, env: AnySystem, state: AnyState) -> Array:
        """The number of a state."""

    @abc.abstractmethod
    def act(self, env: AnySystem, state: AnyState, action: Array, words: Array) -> Array:
        """What a numbered action asks of the system."""

    @abc.abstractmethod
    def mask(self) -> Array:
        """The allowed actions, to broadcast to (*shape, actions)."""

    @abc.abstractmethod
    def policy(self, best: Array) -> Policy:
        """The policy that takes these numbered actions, (states,), with -1 where none is known."""

    def num_words(self, env: AnySystem) -> int:
        """How many random words `act` takes."""
        return 0

    def draw(self, state: AnyState, values: Array, word: Array) -> Array:
        """An action to explore, given the state's row of the table: any that is allowed."""
        before = jnp.cumsum(values < jnp.inf, dtype=jnp.int32)
        return jnp.sum(before <= random_words.below(word, before[-1]), dtype=jnp.int32)

    def tries_needed(self, usual: Array) -> Array:
        """The (states, actions) tries after which a value is trusted, given the usual ones."""
        return usual

    def best(self, env: AnySystem, q: Array, tries: Array, trusted: Array) -> Array:
        """The action that the learned policy takes in each state, or -1."""
        return best_among(q, trusted)

    def start(self, env: Simulator, key: Array) -> AnyState:
        """Where a run begins."""
        return env.reset(key)

    def take(self, env: Simulator, system: AnyState, action: Array, words: Array) -> Step:
        """A slot in which a numbered action is taken. See `update_rule.num_words` for the words."""
        asked = self.act(env, system, action, random_words.spread(words[-1], self.num_words(env)))
        system, info = env.advance(system, asked, words[2 : 2 + env.num_words])
        return Step(system, env.slot_cost(info), self.index(env, system), 1.0)


def best_among(q: Array, trusted: Array) -> Array:
    """The best of the trusted actions in each row, or -1 if there is none."""
    q = jnp.where(trusted, q, jnp.inf)
    return jnp.where(q.min(1) < jnp.inf, q.argmin(1).astype(jnp.int32), -1)


class ModelView(View):
    """Every state of a model has a row, and each of its actions a column."""

    model: Model

    @classmethod
    def of(cls, model: Model) -> "ModelView":
        """The view of `model`."""
        return cls((model.num_states,), len(model.action_rows), model)

    def index(self, env: Model, state: Parts) -> Array:
        return env.index(state)

    def act(self, env: Model, state: Parts, action: Array, words: Array) -> Array:
        return lookup(env.action_rows, action)

    def mask(self) -> Array:
        states = self.model.state_at(jnp.arange(self.num_states, dtype=jnp.int32))
        return jax.vmap(self.model.mask)(states)

    def best(self, env: Model, q: Array, tries: Array, trusted: Array) -> Array:
        """A state that was never seen takes the allowed action that is most often best elsewhere.

        The first action usually idles, and could hold the system in such a state for ever.
        """
        best = best_among(q, trusted)
        wins = jnp.zeros(self.num_actions, jnp.int32).at[best].add(jnp.int32(best >= 0))
        usual = jnp.where(q < jnp.inf, wins[None], -1).argmax(1).astype(jnp.int32)
        return jnp.where(best < 0, usual, best)

    def policy(self, best: Array) -> Policy:
        return ModelTable.of(self.model, best.clip(min=0))


class EpisodeView(View):
    """Another view under a discount or a horizon. Its runs begin again after each episode.

    A state is a pair: the system's, and the slot of the episode. Under a horizon the best action
    depends on that slot, so each slot has its own rows.
    """

    inner: View
    env: Simulator
    objective: Objective = static()

    @classmethod
    def of(cls, inner: View, env: Simulator, objective: Objective) -> "EpisodeView":
        """The view of `env` in episodes."""
        shape = objective.horizon or 1, *inner.shape
        return cls(shape, inner.num_actions, inner, env, objective)

    def index(self, env: Simulator, state: AnyState) -> Array:
        index = self.inner.index(env, state[0])
        return index + state[1] * self.inner.num_states if self.objective.horizon else index

    def act(self, env: Simulator, state: AnyState, action: Array, words: Array) -> Array:
        return self.inner.act(env, state[0], action, words)

    def mask(self) -> Array:
        return self.inner.mask()

    def num_words(self, env: Simulator) -> int:
        return self.inner.num_words(env)

    def draw(self, state: AnyState, values: Array, word: Array) -> Array:
        return self.inner.draw(state[0], values, word)

    def tries_needed(self, usual: Array) -> Array:
        return usual if self.objective.horizon else self.inner.tries_needed(usual)

    def best(self, env: Simulator, q: Array, tries: Array, trusted: Array) -> Array:
        if self.objective.horizon:
            return best_among(q, trusted)
        return self.inner.best(env, q, tries, trusted)

    def policy(self, best: Array) -> Policy:
        if not self.objective.horizon:
            return self.inner.policy(best)
        by_slot = best.clip(min=0).reshape(self.objective.horizon, -1)
        return TimedTable.of(self.env, jax.vmap(self.inner.policy)(by_slot).actions)  # type: ignore[attr-defined]

    def start(self, env: Simulator, key: Array) -> AnyState:
        return env.reset(key), jnp.int32(0)

    def take(self, env: Simulator, system: AnyState, action: Array, words: Array) -> Step:
        step, slot = self.inner.take(env, system[0], action, words), system[1] + 1
        is_over = slot == (self.objective.horizon or self.objective.slots(LEARNING_TAIL))
        first = self.start(env, random_words.as_key(random_words.spread(words[1], 2)))
        after = jax.tree.map(lambda x, y: jnp.where(is_over, x, y), first, (step.system, slot))
        weight = jnp.float32(self.objective.factor)
        if not self.objective.horizon:  # the total goes on, though this run does not
            return step._replace(system=after, weight=weight)
        return Step(after, step.cost, self.index(env, after), jnp.where(is_over, 0, weight))
