"""The update of relative value iteration (RVI) Q-learning, which both loops and all views share.

    Q(s, a) += step * (cost + min over b of Q(s', b) - offset - Q(s, a))

The offset estimates the average cost, and so keeps the values bounded. In Padakandla, Prabuchandran
and Bhatnagar, "Energy Sharing for Multiple Sensor Nodes with Finite Buffers", it is the least
Q-value of a reference state. Our default is a running average, updated after greedy actions.

Under a discount the minimum is weighted by it, and after the last slot of a horizon by 0. The
offset then shifts all the values of a slot alike, and so changes no choice.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.random_words import Stream
from esjax.interface.simulator import AnyState, Simulator
from esjax.learn.q_learning.view import View


class QState(NamedTuple):
    """A Q-learner's state. With many environments, they are the last axis of all but `tables`."""

    tables: Any
    system: AnyState
    stream: Stream  # a random generator for each word of a slot, or for each environment
    updates: Array  # () int32


class Rule(Pytree):
    """The hyperparameters of one update, with any schedules evaluated."""

    epsilon: Array
    beta: Array
    steps: Array  # from `step_sizes`
    offset_step: Array
    ucb: bool = static()
    by_reference: bool = static()

    def step(self, tries: Array) -> Array:
        """The step size of the `tries`-th update of an entry."""
        # The exponent and the first five bits of the mantissa index the table of `step_sizes`.
        bits = lax.bitcast_convert_type(tries.astype(jnp.float32), jnp.int32)
        return lookup(self.steps, (bits >> 18) - (127 << 5))

    def ucb_scores(self, q: Array, tries: Array, visits: Array) -> Array:
        """Q - beta * sqrt(ln N(s) / N(s, a)), with an untried action before all others."""
        width = self.beta * jnp.sqrt(jnp.log(jnp.maximum(visits, 1).astype(jnp.float32)))
        scores = q - width * lax.rsqrt(jnp.maximum(tries, 1).astype(jnp.float32))
        return jnp.where((tries == 0) & (q < jnp.inf), -jnp.inf, scores)

    def epsilon_greedy(
        self, view: View, system: AnyState, values: Array, best: Array, words: Array
    ) -> Array:
        """The action `best` or, with probability epsilon, the view's draw from a row of values."""
        drawn = view.draw(system, values, words[1])
        return jnp.where(random_words.uniform(words[0]) < self.epsilon, drawn, best)


def td_error(q: Any, cost: Any, next_least: Any, offset: Any) -> Any:
    """cost + min Q(s', .) - offset - Q(s, a). An update adds a step of this to Q(s, a)."""
    return cost + next_least - offset - q


def step_sizes(step_size: Array, decay: Array) -> Array:
    """A table of `step_size * n**-decay`, for each n that has six significant bits.

    Each slot would otherwise wait half as long again for the power.
    """
    octave, fraction = np.divmod(np.arange(32 * 32), 32)
    return step_size * jnp.exp(-decay * np.log((1 + fraction / 32) * 2.0**octave, dtype=np.float32))


def num_words(env: Simulator, view: View) -> int:
    """The random words of a slot: two to explore, the environment's, and one for a view's draws."""
    return 2 + env.num_words + min(view.num_words(env), 1)


def first_values(view: View) -> Array:
    """A (states, actions) table: 0 for every allowed action, and otherwise inf."""
    values = jnp.where(view.mask(), jnp.float32(0), jnp.inf)
    return jnp.broadcast_to(values, (*view.shape, view.num_actions)).reshape(view.num_states, -1)
