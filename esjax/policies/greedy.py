"""The greedy baseline: spend the energy that would empty every queue, or all there is.

The paper's rule is total = min(E, sum_i ceil(g^-1(q_i))) and T ~ Multinomial(total, weights). On a
packet radio it would spend each unit as it came and never reach a packet's price, so there the
nodes buy whole packets in turn.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.pytree import static
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies import multinomial
from esjax.policies.base import BuiltinPolicy


@registry.builtin("greedy")
class Greedy(BuiltinPolicy):
    """Spends min(battery, total need), each unit going to a node drawn at random.

    A node needs ceil(g^-1(q)), with the unrounded g. On unequal nodes the need is that of the
    present channel, up to the node's peak, and the chance of being drawn grows with the node's
    weights. Under `max_senders`, only the nodes with the longest weighted queues take part.

    A system with a packet radio or an age node gets a rule that wastes nothing. From the longest
    weighted queue or age down, each node sends the whole packets that the battery can still pay
    for. While a node waits for its price, the age nodes after it wait too. A packet radio is a
    conversion that is a table, has a flat stretch, or is a line on which one unit sends nothing.

    Attributes:
      split: "queue" draws a node in proportion to its queue, which is the paper's formula and the
        stronger rule. "requirement" draws in proportion to its need, which is the paper's prose and
        closer to its curves. It has no effect on packets.
    """

    split: str = static(default="queue")

    def __post_init__(self) -> None:
        self._set(split=checks.choice("split", self.split, ("queue", "requirement")))

    def num_words(self, env: Env) -> int:
        return 0 if all(env.link.packet_members) else multinomial.split_words(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        in_packets = env.link.packet_members
        if all(in_packets):
            return _whole_packets(env, state)
        action = self._random_split(env, state, words)
        if any(in_packets):  # a stack of both kinds of system
            return jnp.where(jnp.array(in_packets)[env.member], _whole_packets(env, state), action)
        return action

    def _random_split(self, env: Env, state: State, words: Array) -> Array:
        """The paper's rule. A node's *need* is the energy that would empty its queue."""
        state = multinomial.senders_only(env, state)
        needs, weights = env.read(env.link.need, state), state.queues.astype(jnp.float32)
        if self.split == "requirement":
            # A need such as e^q overflows a float, so needs are taken relative to the largest.
            logs = env.read(np.maximum(env.link.log_need, -1e30).astype(np.float32), state)
            weights = jnp.exp(logs - logs.max())
        if not env.link.need[:, -1].all():  # in some state of a channel, nothing can be sent
            weights = jnp.where(needs > 0, weights, 0)
        total = jnp.minimum(state.energy, needs.sum(dtype=jnp.int32))
        return multinomial.share(env, state, words, total, weights * env.priority)


def whole_priorities(env: Env) -> Array:
    """`Env.priority` in whole numbers, so that Python and the exported C order the nodes alike."""
    top = min(2**16, 2**30 // env.data_buffer)
    priority = jnp.broadcast_to(env.priority, env.num_nodes)
    return jnp.maximum(jnp.rint(priority / priority.max() * top), 1).astype(jnp.int32)


def _whole_packets(env: Env, state: State) -> Array:
    """Serves the nodes by falling weighted queue, each with the packets that it can pay for."""
    prices = env.link.emptying  # by curve of bits, what it takes to send 0, 1, 2, ... packets
    units = np.arange(prices.max() + 1)
    # By curve and by the units at hand, the highest price that those can pay.
    affordable = jnp.stack([row[np.searchsorted(row, units, "right") - 1] for row in prices])
    curves, wanted = jnp.asarray(env.curve_indices(state)), env.read(prices, state)

    def serve_next(carry: tuple[Array, Budget, Array]) -> tuple[Array, Budget, Array]:
        waiting, budget, action = carry
        node = lax.argmax(waiting, 0, jnp.int32)
        amount = affordable[curves[node], jnp.minimum(budget.most, wanted[node])]
        action = jnp.where(env.link.nodes == node, amount, action)
        # An age node can always send, so a cheap one would never let a higher price build up.
        is_done = (env.link.nodes == node) | (env.is_age & (amount == 0))
        return jnp.where(is_done, 0, waiting), budget.after(amount), action

    def goes_on(carry: tuple[Array, Budget, Array]) -> Array:
        waiting, budget, _ = carry
        return (waiting.max() > 0) & (budget.most > 0)

    can_send = (wanted > 0) & (env.success(state) > 0)
    waiting = jnp.where(can_send, whole_priorities(env) * state.queues, 0)  # 0 once it is served
    start = waiting, env.budget(state), jnp.zeros_like(state.queues)
    return lax.while_loop(goes_on, serve_next, start)[2]


def or_greedy(known: Array, action: Array, env: Env, state: State, words: Array) -> Array:
    """`action` if the state is `known` to a learner's table, and otherwise greedy's action."""
    own_words = words[: Greedy().num_words(env)]
    return lax.cond(known, lambda: action, lambda: Greedy().act(env, state, own_words))
