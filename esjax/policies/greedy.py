"""The paper's greedy baseline: spend the energy that would empty every queue, or all there is.

total = min(E, sum_i ceil(g^-1(q_i))),    T ~ Multinomial(total, weights).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.pytree import static
from esjax.arrays.rows import each, largest, total
from esjax.model.environment import Env, State
from esjax.policies import multinomial
from esjax.policies.base import BuiltinPolicy


@registry.builtin("greedy")
class Greedy(BuiltinPolicy):
    """Spends min(battery, total need), each unit going to a node drawn at random.

    A node needs ceil(g^-1(q)), with the unrounded g. On unequal nodes the need is that of the
    present channel, up to the node's peak, and the chance of being drawn grows with the node's
    weights. Under `max_senders`, only the nodes with the longest weighted queues take part.

    Attributes:
      split: "queue" draws a node in proportion to its queue, which is the paper's formula and the
        stronger rule. "requirement" draws in proportion to its need, which is the paper's prose and
        closer to its curves.
    """

    split: str = static(default="queue")

    def __post_init__(self) -> None:
        self._set(split=checks.choice("split", self.split, ("queue", "requirement")))

    def num_words(self, env: Env) -> int:
        return multinomial.split_words(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        state = multinomial.senders_only(env, state)
        spend = jnp.minimum(state.energy, total(multinomial.needs(env, state)))
        return multinomial.share(env, state, words, spend, self._weights(env, state))

    def _weights(self, env: Env, state: State) -> Array:
        if self.split == "queue":
            weights = each(lambda queue: queue.astype(jnp.float32), state.queues)
        else:
            # A need such as e^q overflows a float, so needs are taken relative to the largest.
            table = np.maximum(env.link.log_need, -1e30).astype(np.float32)
            logs = env.read(table, state)
            weights = each(lambda log, top: jnp.exp(log - top), logs, largest(logs))
        if not env.link.need[:, -1].all():  # in some state, nothing can be sent
            weights = each(
                lambda w, need: jnp.where(need > 0, w, 0), weights, multinomial.needs(env, state)
            )
        return each(jnp.multiply, weights, env.priority) if env.is_weighted else weights


def or_greedy(known: Array, action: Array, env: Env, state: State, words: Array) -> Array:
    """`action` if the state is `known` to a learner's table, and otherwise greedy's action."""
    fallback = Greedy()
    greedy = fallback.act(env, state, words[: fallback.num_words(env)])
    return each(lambda a, g: jnp.where(known, a, g), action, greedy)
