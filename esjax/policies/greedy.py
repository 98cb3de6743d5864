"""The paper's baseline: spend what it takes to empty every queue, or all there is."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import static
from esjax.arrays.rows import each, largest, total
from esjax.model.environment import Env, State
from esjax.policies import splitting
from esjax.policies.policy import Policy


class Greedy(Policy):
    """Spends min(battery, total need), each unit going to a node drawn at random.

    A node needs ceil(g^-1(q)). It is drawn in proportion to its queue with `split="queue"` (the
    paper's formula), or to its need with `split="requirement"` (the paper's prose).
    """

    split: str = static(default="queue")

    def __post_init__(self) -> None:
        self._set(split=checks.choice("split", self.split, ("queue", "requirement")))

    def num_words(self, env: Env) -> int:
        return splitting.split_words(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        need = total(each(lambda queue: lookup(env.link.need, queue), state.queues))
        spend = jnp.minimum(state.energy, need)
        return splitting.split(words, spend, self._weights(env, state.queues), env.energy_buffer)

    def _weights(self, env: Env, queues: Array) -> Array:
        if self.split == "queue":
            return queues
        # Needs overflow any float, so they are taken relative to the largest.
        table = np.maximum(env.link.log_need, -1e30).astype(np.float32)
        logs = each(lambda queue: lookup(table, queue), queues)
        return each(lambda log, top: jnp.exp(log - top), logs, largest(logs))


def or_greedy(known: Array, action: Array, env: Env, state: State, words: Array) -> Array:
    """`action` in a state that a learner has visited, and greedy's action in any other."""
    fallback = Greedy()
    greedy = fallback.act(env, state, words[: fallback.num_words(env)])
    return each(lambda a, g: jnp.where(known, a, g), action, greedy)
