"""Each node's priced MDP, estimated from counts and solved on a grid of prices for energy.

This is the subproblem of the Lagrangian relaxation that `exact/node_mdp.py` builds from a known
model. At the price p, relative value iteration solves

    g + V(s) = min over amounts a of  p * a + E[W(x) | s, a],     W(x) = cost(x) + E[V(next) | x],

where x is the post-decision state. Here the model is traced, and all nodes and prices are solved
in one compiled loop. An array of one node's values is (modes, channel states, queue, prices).

Under a cap on senders, a node gets a *turn* if it gains more from sending than the node that it
would displace. To the node, that rival's gain is a random price L, seen before it decides. So

    g + V(s) = W(s) - E[max(gain(s) - L, 0)],    gain(s) = W(s) - min over a of (p * a + E[W(x)]).

With many senders L is nearly constant, and this is the Lagrangian relaxation of the cap. With few,
a constant would have a node wait for a fixed threshold, where it should take any turn that is free.
The nodes are solved at several means of L, and the search over prices picks one. The policy then
needs only that table of values, since its allocation keeps the cap itself.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import alias, devices
from esjax.arrays.indexing import lookup, places
from esjax.exact import factored_mdp
from esjax.model.channel import Channels
from esjax.model.environment import Env, Info
from esjax.policies.priced import mode_counts

TURN_PRICES = 7  # mean prices of a turn in their grid
TURN_STEP = 0.6  # between the logarithms of those
_PRICES = 24  # of energy in their grid, which is geometric
_LOWEST, _HIGHEST = 1e-3, 3.0  # its ends, as shares of the least and greatest of `price_scales`
_RAREST = 1e-4  # a lower rate of arrivals counts as this one in `price_scales`
_PRIOR_HITS = 5  # of each channel state; this optimism gets every state tried
_MOST_OPERATIONS = 2e10  # a solve stops after about this many operations,
_SWEEPS = 300, 20_000  # but its limit in sweeps stays within this range
_DAMPING = 0.9  # the share of its change that a sweep makes, so that periodic chains converge
_TOLERANCE = 2e-5  # it has converged once no value moves by more than this share of their range


class NodeCounts(NamedTuple):
    """The counts from which each node's model is estimated."""

    arrivals: Array  # (nodes, modes, next modes, data_buffer + 1)
    moves: Array  # (nodes, states, next states) of its channel
    tries: Array  # (nodes, states) transmissions that had a bit to send, and the energy for it
    hits: Array  # (nodes, states) those that got through

    @classmethod
    def zeros(cls, env: Env) -> "NodeCounts":
        nodes, modes, states, queues, _ = table_shape(env)
        shapes = (modes, modes, queues), (states, states), (states,), (states,)
        return cls(*(jnp.zeros((nodes, *shape), jnp.float32) for shape in shapes))

    def add(self, env: Env, modes: Array, channels: Array, queues: Array, info: Info) -> Self:
        """Counts consecutive slots. `modes` and `channels` have one more row, for the next slot."""
        node = np.arange(env.num_nodes, dtype=np.int32)[None]

        def tally(table: Array, cells: tuple[Array, ...], weight: Array | float = 1.0) -> Array:
            return table + jnp.zeros_like(table).at[node, *cells].add(weight)

        amounts = jnp.minimum(info.arrived, env.data_buffer)
        counts = self._replace(arrivals=tally(self.arrivals, (modes[:-1], modes[1:], amounts)))
        if env.channels is None:
            return counts
        states = channels[:-1]
        # The chance that the energy spent would have sent a bit, over a channel with no losses.
        chances = np.minimum(env.link.mean_bits, 1).astype(np.float32)
        tried = lookup(chances, env.first_curves[None] + states, info.used)
        return counts._replace(
            moves=tally(self.moves, (states, channels[1:])),
            tries=tally(self.tries, (states,), jnp.where(queues > 0, tried, 0)),
            hits=tally(self.hits, (states,), (info.sent > 0).astype(jnp.float32)),
        )

    @property
    def success(self) -> Array:
        """(nodes, states) the chance that bits get through."""
        return jnp.minimum((self.hits + _PRIOR_HITS) / (self.tries + _PRIOR_HITS), 1)

    def channels(self, env: Env) -> Channels | None:
        """The estimated channels, in the form that the simulator takes."""
        if env.channels is None:
            return None
        hit_or_miss = jnp.stack([self.success, 1 - self.success], -1)
        # In each state, the joint law of the next state and of whether the bits get through.
        laws = jax.vmap(_law)(self.moves)[..., None] * hit_or_miss[:, :, None]
        width = env.channels.table.entries.shape[-1]
        table = alias.AliasTable(alias.pack_rows(laws.reshape(self.success.size, -1), width))
        return Channels(table, self.success, env.channels.sizes)


class NodeValues(NamedTuple):
    """The nodes' values at each price. See `PricedPolicy`."""

    before: Array  # (nodes, modes, states, data_buffer + 1, prices) V, at the start of a slot
    values: Array  # the same shape: W, at the post-decision state
    grid: Array  # (2,) the logarithm of the lowest price, and its step
    # If turns are priced, the logarithms of their prices. The last axis of the values then has all
    # the prices of energy for each of these.
    turn_grid: Array | None = None

    @classmethod
    def zeros(cls, env: Env, turn_grid: Array | None = None) -> "NodeValues":
        *shape, prices = table_shape(env)
        turn_prices = 1 if turn_grid is None else len(turn_grid)
        values = jnp.zeros((*shape, turn_prices * prices), jnp.float32)
        return cls(values, values, jnp.ones(2, jnp.float32), turn_grid)


def table_shape(env: Env) -> tuple[int, int, int, int, int]:
    """(nodes, modes, channel states, queues, prices of energy), each the most of any node."""
    modes, states = max(mode_counts(env)), int(env.link.states.max())
    return env.num_nodes, modes, states, env.data_buffer + 1, _PRICES


def work_bytes(env: Env) -> int:
    """About how much memory `solve` takes."""
    nodes, modes, states, queues, prices = table_shape(env)
    turns = TURN_PRICES if env.max_senders else 1
    arrival_entries = (modes * queues) ** 2  # of a node's transition matrix
    action_entries = modes * states * queues * turns * prices * env.link.levels.shape[1]
    return 32 * nodes * (arrival_entries + action_entries)  # allows eight float32 for each


def _by_node_and_state(env: Env, table: np.ndarray) -> Array:
    """A table of the link's as (nodes, channel states, ...). A node's last state pads its row."""
    states = env.link.states
    offsets = np.minimum(np.arange(states.max(), dtype=np.int32)[None], states[:, None] - 1)
    return jnp.asarray(table)[env.first_curves[:, None] + offsets]


def arrival_rates(counts: NodeCounts) -> Array:
    """Each node's mean arrivals in a slot."""
    histogram = counts.arrivals.sum((1, 2))
    amounts = np.arange(histogram.shape[1], dtype=np.float32)
    return (histogram * amounts[None]).sum(1) / histogram.sum(1)


def price_scales(env: Env, counts: NodeCounts) -> Array:
    """For each node, roughly the price above which it would rather drop data than send it."""
    yields = _by_node_and_state(env, np.maximum(env.link.best_yields, 1e-9, dtype=np.float32))
    backlog_weight, drop_weight = factored_mdp.node_weights(env, jnp)
    # A bit that is not sent waits about as long as the buffer takes to fill, and is then dropped.
    waits = env.link.buffers.astype(np.float32) / jnp.clip(arrival_rates(counts), _RAREST, 1)
    bit_costs = backlog_weight * waits + drop_weight.clip(0) + 1e-6 * env.cost_unit
    scales = bit_costs * yields.max(1)  # times the most bits that a unit of energy buys
    return jnp.maximum(scales, 1e-4 * scales.max())  # one grid of prices has to span them all


class _EstimatedNode:
    """One node's estimated MDP, and the two halves of its Bellman backup."""

    def __init__(self, env: Env, counts: NodeCounts, number: Array) -> None:
        self.env, link = env, env.link
        self.is_age = lookup(env.is_age, number)
        self.moves, self.success = _law(counts.moves[number]), counts.success[number]
        # (channel states, levels): the amounts of energy that it may take, and their mean bits.
        self.levels = _by_node_and_state(env, link.levels)[number]
        self.bits = _by_node_and_state(env, link.level_bits.astype(np.float32))[number]
        # The axis of queues fits the largest buffer of any node. This node drops any excess.
        self.queues = np.arange(env.data_buffer + 1, dtype=np.int32)
        self.capped = jnp.minimum(self.queues, lookup(link.buffers, number))
        backlog_weight, drop_weight = factored_mdp.node_weights(env, jnp)[:, number, None]
        self.drop_costs = drop_weight * (self.queues - self.capped).astype(jnp.float32)
        law = _law(counts.arrivals[number])
        means = (law * self.queues.astype(np.float32)[None, None]).sum((1, 2))[:, None]
        self.arrivals = factored_mdp.queue_factor(law, means, backlog_weight, drop_weight, jnp)

    def post_decision(self, before: Array) -> Array:
        """W from V: the cost of the backlog, and the mean over the arrivals and the channel."""
        modes, states, size, _ = before.shape

        def arrive(values: Array) -> Array:
            matrix = self.arrivals.matrix.reshape(modes, size, modes, size)
            # From mode m and backlog b to mode n and queue q, in channel state c at price p.
            return jnp.einsum("mbnq,ncqp->mcbp", matrix, values, **devices.precise())

        def grow_older(values: Array) -> Array:
            """`arrive` for an age, which always grows by one, and so needs no matrix."""
            return values[:, :, np.minimum(self.queues + 1, size - 1)]

        values = before[:, :, self.capped] + self.drop_costs.reshape(1, 1, size, 1)
        if states > 1:  # the mean over the channel's next state d
            values = jnp.einsum("cd,mdqp->mcqp", self.moves, values, **devices.precise())
        if self.env.age_nodes:
            values = lax.cond(self.is_age, grow_older, arrive, values)
        else:
            values = arrive(values)
        return self.arrivals.cost.reshape(modes, 1, size, 1) + values

    def gain(self, after: Array, prices: Array) -> Array:
        """What the best amount of energy saves in each state, against sending nothing, given W."""

        def with_sent(bits: Array) -> Array:
            """W once so many bits have left, which differ by the state of the channel."""
            backlogs = jnp.maximum(self.queues[None] - bits[:, None], 0)
            return after[:, places(len(bits))[:, None], backlogs]

        def net_cost(energy: Array, bits: Array) -> Array:
            whole = bits.astype(jnp.int32)
            change = with_sent(whole) - after
            if self.env.link.is_random:  # the fraction is the chance of one more bit
                one_more = with_sent(whole + 1) - with_sent(whole)
                change += (bits % 1)[None, :, None, None] * one_more
            paid = energy.astype(jnp.float32)[None, :, None, None] * prices[None, None, None]
            return self.success[None, :, None, None] * change + paid

        return -jax.vmap(net_cost, 1)(self.levels, self.bits).min(0)


def surplus(gain: Array, mean: Array, senders: int) -> Array:
    """E[max(gain - L, 0)], for a price L uniform within the share 1 / sqrt(senders) of its mean."""
    half_width = mean * senders**-0.5
    overlap = jnp.clip(gain - mean + half_width, 0, 2 * half_width)
    # It is quadratic while the gain lies in the range of L, and linear above that.
    return overlap * (overlap / (4 * half_width)) + jnp.maximum(gain - mean - half_width, 0)


def solve(env: Env, counts: NodeCounts, start: NodeValues) -> NodeValues:
    """Runs value iteration for each node at each price, from the values of `start`."""
    scales, turn_grid = price_scales(env, counts), start.turn_grid
    # An age's scale grows as the square of its cap, and the lowest price must not.
    low_shares = np.where(env.is_age, np.minimum(_LOWEST, 0.1 / env.link.buffers**2.0), _LOWEST)
    low, high = jnp.log((np.float32(low_shares) * scales).min()), jnp.log(_HIGHEST * scales.max())
    step = (high - low) / (_PRICES - 1)
    prices = env.energy_weight + jnp.exp(low + step * np.arange(_PRICES, dtype=np.float32))
    if turn_grid is not None:
        turn_prices = jnp.exp(turn_grid).repeat(_PRICES).reshape(1, 1, 1, -1)
        prices = jnp.tile(prices, len(turn_grid))
    _, modes, _, queues, _ = table_shape(env)
    # Each value takes a row of the arrivals' matrix, and a rough count for each amount of energy.
    sweep_operations = start.before.size * (modes * queues + 40 * env.link.levels.shape[1])
    most_sweeps = int(np.clip(_MOST_OPERATIONS / sweep_operations, *_SWEEPS))

    def solve_node(number: Array, before: Array) -> tuple[Array, Array]:
        node = _EstimatedNode(env, counts, number)

        def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            sweeps, before, _ = carry
            after = node.post_decision(before)
            gain = node.gain(after, prices)
            if turn_grid is not None:
                gain = surplus(gain, turn_prices, env.max_senders or 1)
            change = _DAMPING * (after - gain - before)[:, :, node.capped]
            # Ignore each mode's own offset, which settles slowly and changes no decision.
            largest_change = jnp.abs(change - change[:, :, :1]).max((0, 1, 2))
            value_range = jnp.abs(before - before[:, :, :1]).max((0, 1, 2))
            is_unsettled = jnp.any(largest_change > _TOLERANCE * value_range)
            goes_on = is_unsettled & (sweeps + 1 < most_sweeps)
            return sweeps + 1, before + (change - change[:1, :1, :1]), goes_on

        first = jnp.int32(0), before, jnp.bool_(True)
        _, before, _ = lax.while_loop(lambda carry: carry[-1], sweep, first)
        after = node.post_decision(before)
        return before, after - after[:, :, :1]  # W relative to an empty queue

    before, after = devices.mapped(solve_node, places(env.num_nodes), start.before)
    return NodeValues(before, after, jnp.stack([low, step]), turn_grid)


def _law(counts: Array) -> Array:
    """Normalises each row of counts. A row with no counts gets the pooled distribution."""
    pooled = counts.sum(0, keepdims=True).at[(0,) * counts.ndim].add(1e-6)  # so it is never 0
    counts += 1e-2 * pooled / pooled.sum()  # a prior, worth a hundredth of a count
    return counts / counts.sum(tuple(range(1, counts.ndim)), keepdims=True)
