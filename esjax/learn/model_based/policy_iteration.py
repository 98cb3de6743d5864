"""Modified policy iteration on an estimated model, inside `jit`.

Each round takes some cheap sweeps that keep the last policy, V <- c + P V, and then one full
Bellman backup, V <- T V. The expectation over arrivals is that of `exact`. The minimum over splits
is written here, since what an estimated link sends is traced, as is whether it is deterministic.

Arrays over states are in the order of `Layout`: flat, or with a row for each level of the battery
in each context of the harvest. Spending energy moves a state forward, and sending bits moves it
back. A *choice* numbers a split of the energy: each of its digits is one node's amount.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays.indexing import lookup, places
from esjax.exact import bellman
from esjax.exact.bellman import Minimum, transmission_outcomes
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.value_iteration import DAMPING
from esjax.learn.model_based.link_estimation import LinkEstimate

_EVALUATION_SWEEPS = 19  # sweeps that keep the last choice, after each that seeks the best


class _NodeLink:
    """What each amount of energy does for one node, by the estimate of its link.

    Attributes:
      is_certain: whether it loses no packets, and always sends a whole number of bits.
      is_useful: (amounts, channel states) whether it sends more, or more surely, than any less.
      options: the amounts, led by the `num_options` that are useful in some state. The first is 0.
      digit: what a unit of its energy adds to a choice.
      least_queue: (amounts, channel states) the shortest queue on which the amount is not wasted.
      charge, channel, queue: their values in each state, to broadcast over the rows and columns.
      stride: how far one bit of its queue moves the number of a state.
    """

    def __init__(self, layout: Layout, links: list[LinkEstimate], number: int) -> None:
        self.success, self.bits = link = links[number]
        self.digit = math.prod(len(later.bits) for later in links[number + 1 :])
        self.is_certain = jnp.all((link.success % 1 == 0) & (link.bits % 1 == 0))
        # For each amount, the highest success and the most bits of any smaller one.
        surest, most = (jnp.pad(lax.cummax(x)[:-1], [(1, 0), (0, 0)]) for x in link)
        self.is_useful = ((link.bits > most) | (link.success > surest)).at[0].set(True)
        self.options = jnp.argsort(~self.is_useful.any(1), stable=True).astype(jnp.int32)
        self.num_options = self.is_useful.any(1).sum(dtype=jnp.int32)
        # An amount that only sends more bits is wasted on a queue that a smaller one would empty.
        self.least_queue = jnp.where(link.success > surest, 1, jnp.int32(most) + 1).at[0].set(0)

        contexts, levels = layout.shape[:2]
        self.charge = jnp.tile(jnp.arange(levels, dtype=jnp.int32)[::-1], contexts)[:, None]
        self.channel = jnp.reshape(layout.channel(number), (1, -1))
        queue, self.stride = layout.coordinate(layout.queue_axes[number])
        self.queue = queue[None]

    def allows(self, amount: Array) -> Array:
        """A mask of the states in which the battery holds this amount, and none of it is wasted."""
        is_needed = self.queue >= lookup(self.least_queue, amount, self.channel)
        return (self.charge >= amount) & is_needed & lookup(self.is_useful, amount, self.channel)

    def outcomes(self, amount: Array) -> tuple[list[Array], Sequence[Array]]:
        """How far each of the three `transmission_outcomes` moves each state, and their chances.

        The last is a loss, and a certain node has only the first. `amount` may differ by state.
        """
        bits, success = (lookup(x, amount, self.channel) for x in (self.bits, self.success))
        sent, chances = transmission_outcomes(bits, success, self.queue, jnp)
        # A unit of energy moves a state on by a whole row, whose length is `queue.size`.
        return [amount * self.queue.size - x * self.stride for x in sent], chances


def solve(
    layout: Layout,
    factors: Sequence[Factor],
    links: list[LinkEstimate],
    values: Array,
    sweeps: int,
    atol: Array,
    turns: int | None,
) -> Minimum:
    """The values and the policy, once the cost is known to 0.1% or `atol`, or after `sweeps`.

    `links` has arrays of (amounts, channel states) for each node. At most `turns` nodes send,
    unless that is None.
    """
    nodes = [_NodeLink(layout, links, number) for number in range(len(links))]
    states = jnp.arange(layout.size, dtype=jnp.int32).reshape(math.prod(layout.shape[:2]), -1)
    post_decision = functools.partial(bellman.post_decision_values, factors=factors, xp=jnp)

    def damped(values: Array, backed_up: Array) -> tuple[Array, Array]:
        """A damped step towards the backed-up values, and whether the cost is still uncertain."""
        residual = bellman.residual(backed_up, values, factors[0])
        low, high = residual.min(), residual.max()
        is_unsettled = high - low > 1e-3 * jnp.abs(low) + atol
        return values + DAMPING * (residual - (low + high) / 2), is_unsettled

    def one_round(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        swept, values, choice, _ = carry
        # Sweeps that keep the policy: the first round has none, and one is left for the backup.
        count = jnp.minimum(jnp.where(swept > 0, _EVALUATION_SWEEPS, 0), sweeps - swept - 1)
        mean = _expectation(nodes, states, choice)
        values = lax.fori_loop(0, count, lambda _, x: damped(x, mean(post_decision(x)))[0], values)
        least, choice = _minimize(nodes, states, post_decision(values), turns)
        values, is_unsettled = damped(values, least)
        swept += count + 1
        return swept, values, choice, is_unsettled & (swept < sweeps)

    start = jnp.int32(0), values, jnp.zeros(layout.size, jnp.int32), jnp.bool_(True)
    _, values, choice, _ = lax.while_loop(lambda carry: carry[-1], one_round, start)
    return Minimum(values, choice)


def _minimize(nodes: list[_NodeLink], states: Array, values: Array, turns: int | None) -> Minimum:
    """In each of the `states`, the least mean post-decision value over all splits, and its choice.

    No node may see the outcome of another's random transmission. So the options of the random nodes
    are enumerated jointly, depth first. Below each such split, the certain nodes are minimised one
    at a time. Every node is traced in both passes, and only idles in the one that is not its own.
    """

    def descend(depth: int, means: Array, choice: Array, best: Minimum) -> Minimum:
        """Improves `best` by each split that begins with this choice of the first `depth` nodes.

        `means` are the values averaged over those nodes' outcomes, or inf where it is not allowed.
        """
        amounts = jnp.stack([choice // x.digit % len(x.options) for x in nodes])
        senders = jnp.sum(amounts > 0, dtype=jnp.int32)
        if depth == len(nodes):
            # The turns that are left must be static, so there is a branch for each count of
            # senders. With no cap there is one, to which `switch` clamps every count.
            turns_left = [None] if turns is None else range(turns, -1, -1)[: len(nodes) + 1]
            branches = [functools.partial(_minimize_certain, nodes, states, x) for x in turns_left]
            minimum = lax.switch(senders, branches, Minimum(means, jnp.full(means.shape, choice)))
            return best.improved(minimum, True, jnp)
        node = nodes[depth]

        def consider(row: Array, best: Minimum) -> Minimum:
            amount = node.options[row]
            steps, chances = node.outcomes(amount)
            low, high, lost = (lookup(means, states + step) for step in steps)
            # This form of the mean is exact where its three values agree.
            mean = lost + chances[0] * (low - lost) + chances[1] * (high - lost)
            mean = jnp.where(node.allows(amount) & (lost < jnp.inf), mean, jnp.inf)
            return descend(depth + 1, mean.ravel(), choice + node.digit * amount, best)

        # It tries the useful amounts that a full battery could still pay for, or only the first, 0.
        energy_left = node.charge.max() - amounts.sum(dtype=jnp.int32)
        is_option = node.is_useful.any(1) & (places(len(node.options)) <= energy_left)
        rows = jnp.sum(is_option, dtype=jnp.int32)
        may_send = ~node.is_certain & (senders < (turns or len(nodes)))
        return lax.fori_loop(jnp.int32(0), jnp.where(may_send, rows, 1), consider, best)

    no_split = Minimum(jnp.full_like(values, jnp.inf), jnp.zeros(values.shape, jnp.int32))
    return descend(0, values, jnp.int32(0), no_split)


def _minimize_certain(
    nodes: list[_NodeLink], states: Array, turns: int | None, start: Minimum
) -> Minimum:
    """Improves `start` by the options of each certain node in turn. At most `turns` may send."""

    def with_node(node: _NodeLink, idle: Minimum, sending: Minimum | None) -> Minimum:
        """Adds a node, given the minimum over the earlier ones if it idles and if it sends."""
        if sending is None:  # no turn is left for it
            return idle

        def consider(row: Array, best: Minimum) -> Minimum:
            amount = node.options[row]
            steps, _ = node.outcomes(amount)
            value, choice = (lookup(x, states + steps[0]).ravel() for x in sending)
            other = Minimum(value, choice + node.digit * amount)
            return best.improved(other, node.allows(amount).ravel(), jnp)

        rows = jnp.where(node.is_certain, node.num_options, 1)  # a random node tries none here
        return lax.fori_loop(jnp.int32(1), rows, consider, idle)

    return bellman.minimize_nodes(start, nodes, with_node, turns)


def _expectation(nodes: list[_NodeLink], states: Array, choice: Array) -> Callable[[Array], Array]:
    """The function from post-decision values to their mean in each state, under these choices."""
    choice = choice.reshape(states.shape)
    outcomes = [node.outcomes(choice // node.digit % len(node.options)) for node in nodes]
    outcome_counts = [jnp.where(node.is_certain, jnp.int32(1), 3) for node in nodes]

    def add(values: Array, number: Array, total: Array) -> Array:
        """Adds the joint outcome whose digits, one for each node, make up `number`."""
        next_states, chance = states, jnp.float32(1)
        for (steps, chances), count in zip(outcomes, outcome_counts):
            number, digit = jnp.divmod(number, count)
            next_states += lax.select_n(digit, *steps)
            chance *= jnp.where(count > 1, lax.select_n(digit, *chances), 1)
        return total + chance * lookup(values, next_states)

    zeros, num_joint = jnp.zeros(states.shape, jnp.float32), math.prod(outcome_counts)
    return lambda values: lax.fori_loop(0, num_joint, functools.partial(add, values), zeros).ravel()
