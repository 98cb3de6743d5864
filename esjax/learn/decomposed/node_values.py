"""Each node's priced MDP, estimated from counts and solved on a grid of prices for energy.

This is the subproblem of the Lagrangian relaxation that `exact/node_mdp.py` builds from a known
model. At the price p, relative value iteration solves

    g + V(s) = min over amounts a of  p * a + E[W(x) | s, a],     W(x) = cost(x) + E[V(next) | x],

where x is the post-decision state. Here the model is traced, and all nodes and prices are solved
in one compiled loop. Under a cap on senders, a turn to send has a price too; see `turn_price`.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import alias, devices
from esjax.arrays.alias import AliasTable
from esjax.arrays.devices import precise
from esjax.arrays.indexing import lookup, places
from esjax.exact import factored_mdp
from esjax.learn.decomposed import turn_price
from esjax.model.channel import Channels
from esjax.model.environment import Env, Info
from esjax.policies.priced import mode_counts

_PRICES = 24  # in the grid, which is geometric
_LOWEST, _HIGHEST = 1e-3, 3.0  # its ends, as shares of the least and greatest of `price_scales`
_RAREST = 1e-4  # a lower rate of arrivals counts as this one in `price_scales`
_TRUST = 5  # prior successes for each channel state; this optimism gets every state tried
_WORK = 2e10  # a solve stops after about this many operations,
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
        node, link = np.arange(env.num_nodes, dtype=np.int32)[None], env.link

        def counted(table: Array, places: tuple[Array, ...], weight: Array | float = 1.0) -> Array:
            return table + jnp.zeros_like(table).at[node, *places].add(weight)

        amounts = jnp.minimum(info.arrived, env.data_buffer)
        counts = self._replace(arrivals=counted(self.arrivals, (modes[:-1], modes[1:], amounts)))
        if env.channels is None:
            return counts
        now = channels[:-1]
        sends = np.minimum(link.mean_bits, 1).astype(np.float32)
        anything = lookup(sends, env.first_curves[None] + now, info.used)
        return counts._replace(
            moves=counted(self.moves, (now, channels[1:])),
            tries=counted(self.tries, (now,), jnp.where(queues > 0, anything, 0)),
            hits=counted(self.hits, (now,), (info.sent > 0).astype(jnp.float32)),
        )

    @property
    def success(self) -> Array:
        """(nodes, states) the chance that bits get through."""
        return jnp.minimum((self.hits + _TRUST) / (self.tries + _TRUST), 1)

    @property
    def transitions(self) -> Array:
        """Each channel's estimated transition matrix."""
        return jax.vmap(_law)(self.moves)

    def channels(self, env: Env) -> Channels | None:
        """The estimated channels, in the form that the simulator takes."""
        if env.channels is None:
            return None
        fates = jnp.stack([self.success, 1 - self.success], -1)
        laws = (self.transitions[..., None] * fates[:, :, None]).reshape(self.success.size, -1)
        table = AliasTable(alias.pack_rows(laws, env.channels.table.entries.shape[-1]))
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
        turns = 1 if turn_grid is None else len(turn_grid)
        values = jnp.zeros((*shape, turns * prices), jnp.float32)
        return cls(values, values, jnp.ones(2, jnp.float32), turn_grid)


def table_shape(env: Env) -> tuple[int, int, int, int, int]:
    """The shape of `NodeValues.values`."""
    modes, states = max(mode_counts(env)), int(env.link.states.max())
    return env.num_nodes, modes, states, env.data_buffer + 1, _PRICES


def work_bytes(env: Env) -> int:
    """About how much memory `solve` takes."""
    nodes, modes, states, queues, prices = table_shape(env)
    options = turn_price.count(env) * prices * states * env.link.levels.shape[1]
    return 32 * nodes * modes * queues * (modes * queues + options)


def _by_node_and_state(env: Env, table: np.ndarray) -> Array:
    """A table by curve, as (nodes, channel states, ...). A node's last state pads its row."""
    states = env.link.states
    offsets = np.minimum(np.arange(states.max(), dtype=np.int32)[None], states[:, None] - 1)
    return jnp.asarray(table)[env.first_curves[:, None] + offsets]


def arrival_rates(counts: NodeCounts) -> Array:
    """Each node's mean arrivals in a slot."""
    seen = counts.arrivals.sum((1, 2))
    return (seen * np.arange(seen.shape[1], dtype=np.float32)[None]).sum(1) / seen.sum(1)


def price_scales(env: Env, counts: NodeCounts) -> Array:
    """For each node, roughly the price above which it would rather drop data than send it."""
    link, rates = env.link, arrival_rates(counts)
    best = _by_node_and_state(env, np.maximum(link.best_yields, 1e-9, dtype=np.float32)).max(1)
    backlog_weight, drop_weight = factored_mdp.node_weights(env, jnp)
    waits = link.buffers.astype(np.float32) / jnp.clip(rates, _RAREST, 1)
    bit_costs = backlog_weight * waits + drop_weight.clip(0) + 1e-6 * env.cost_unit
    scales = bit_costs * best
    return jnp.maximum(scales, 1e-4 * scales.max())


class _Node(NamedTuple):
    """One node's estimated MDP. Its values are arrays of (modes, states, queue, prices)."""

    arrivals: Array  # (modes, next modes, amounts) counts
    moves: Array  # (states, next states) of its channel
    success: Array  # (states,)
    levels: Array  # (states, levels) the amounts of energy that it may take
    bits: Array  # (states, levels) the mean bits that those send
    buffer: Array
    weights: Array  # (2,) of its backlog and of its dropped data
    is_age: Array

    def held(self, env: Env) -> Array:
        """What it keeps of each queue. The axis of queues fits the largest buffer of any node."""
        return jnp.minimum(places(env.data_buffer + 1), self.buffer)

    def arrival_step(self, env: Env) -> Callable[[Array], Array]:
        """The function from V to W: a backlog's cost, and the mean over arrivals and channel."""
        _, modes, states, size, _ = table_shape(env)
        queues, law, held = np.arange(size, dtype=np.int32), _law(self.arrivals), self.held(env)
        means = (law * queues.astype(np.float32)[None, None]).sum((1, 2))[:, None]
        source = factored_mdp.queue_factor(law, means, self.weights[:1], self.weights[1:], jnp)
        matrix, cost = source.matrix.reshape(modes, size, modes, size), source.cost
        dropping = self.weights[1] * (queues - held).astype(jnp.float32)

        def arrive(values: Array) -> Array:
            return jnp.einsum("mbnq,ncqp->mcbp", matrix, values, **precise())

        def grow_older(values: Array) -> Array:  # which spares the product with a large matrix
            return values[:, :, np.minimum(queues + 1, size - 1)]

        def step(before: Array) -> Array:
            values = before[:, :, held] + dropping.reshape(1, 1, size, 1)
            if states > 1:
                values = jnp.einsum("cd,mdqp->mcqp", self.moves, values, **precise())
            if env.age_nodes:
                values = lax.cond(self.is_age, grow_older, arrive, values)
            else:
                values = arrive(values)
            return cost.reshape(modes, 1, size, 1) + values

        return step

    def gain(self, env: Env, after: Array, prices: Array) -> Array:
        """What the best amount of energy saves in each state, against sending nothing, given W."""
        channel, queues = places(len(self.success))[:, None], places(env.data_buffer + 1)[None]

        def with_sent(bits: Array) -> Array:
            """W once so many bits have left, for each state of the channel."""
            return after[:, channel, jnp.maximum(queues - bits[:, None], 0)]

        def net_cost(energy: Array, bits: Array) -> Array:
            whole = bits.astype(jnp.int32)
            change = with_sent(whole) - after
            if env.link.is_random:  # the fraction is the chance of one more bit
                change += (bits % 1)[None, :, None, None] * (
                    with_sent(whole + 1) - with_sent(whole)
                )
            paid = energy.astype(jnp.float32)[None, :, None, None] * prices[None, None, None]
            return self.success[None, :, None, None] * change + paid

        return -jax.vmap(net_cost, 1)(self.levels, self.bits).min(0)


def _price_grid(env: Env, counts: NodeCounts) -> Array:
    """The `grid` of `NodeValues`."""
    scales = price_scales(env, counts)
    # An age's scale grows as the square of its cap, and the lowest price must not.
    shares = np.where(env.is_age, np.minimum(_LOWEST, 0.1 / env.link.buffers**2.0), _LOWEST)
    low, high = jnp.log((np.float32(shares) * scales).min()), jnp.log(_HIGHEST * scales.max())
    return jnp.stack([low, (high - low) / (_PRICES - 1)])


def solve(env: Env, counts: NodeCounts, start: NodeValues) -> NodeValues:
    """Runs value iteration for each node at each price, from the values of `start`."""
    link, grid, turn_grid = env.link, _price_grid(env, counts), start.turn_grid
    prices = env.energy_weight + jnp.exp(grid[0] + grid[1] * np.arange(_PRICES, dtype=np.float32))
    if turn_grid is not None:
        fees = jnp.exp(turn_grid).repeat(_PRICES).reshape(1, 1, 1, -1)
        prices = jnp.tile(prices, len(turn_grid))
    _, modes, _, size, _ = table_shape(env)
    work = start.before.size * (modes * size + 40 * link.levels.shape[1])  # of a sweep
    most_sweeps = int(np.clip(_WORK / work, *_SWEEPS))

    def solve_node(node: _Node, before: Array) -> tuple[Array, Array]:
        arrival_step = node.arrival_step(env)

        def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, before, _ = carry
            after = arrival_step(before)
            gain = node.gain(env, after, prices)
            if turn_grid is not None:
                gain = turn_price.surplus(gain, fees, env.max_senders or 1)
            change = _DAMPING * (after - gain - before)[:, :, node.held(env)]
            # Ignore each mode's own offset, which settles slowly and changes no decision.
            moving = jnp.abs(change - change[:, :, :1]).max((0, 1, 2))
            spread = jnp.abs(before - before[:, :, :1]).max((0, 1, 2))
            before += change - change[:1, :1, :1]
            return done + 1, before, jnp.any(moving > _TOLERANCE * spread)

        def goes_on(carry: tuple[Array, Array, Array]) -> Array:
            done, _, is_moving = carry
            return is_moving & (done < most_sweeps)

        _, before, _ = lax.while_loop(goes_on, sweep, (jnp.int32(0), before, jnp.bool_(True)))
        after = arrival_step(before)
        return before, after - after[:, :, :1]

    nodes = _Node(
        counts.arrivals,
        counts.transitions,
        counts.success,
        _by_node_and_state(env, link.levels),
        _by_node_and_state(env, link.level_bits.astype(np.float32)),
        jnp.asarray(link.buffers),
        factored_mdp.node_weights(env, jnp).T,
        jnp.asarray(env.is_age),
    )
    before, after = devices.mapped(solve_node, nodes, start.before)
    return NodeValues(before, after, grid, turn_grid)


def _law(counts: Array) -> Array:
    """Normalises each row of counts. A row with no counts gets the pooled distribution."""
    pooled = counts.sum(0, keepdims=True).at[(0,) * counts.ndim].add(1e-6)
    counts += 1e-2 * pooled / pooled.sum()
    return counts / counts.sum(tuple(range(1, counts.ndim)), keepdims=True)
