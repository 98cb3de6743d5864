"""The Bellman backup in compiled code, for a large system whose transmissions are not random.

Arrays are flat, in the order of `factored_mdp.Layout`. They are read as *rows*: one for each
context of the harvest and each charge, from full to empty, and each with all states of the nodes.
Spending energy moves a state that many rows ahead, and sending moves it back within its row.

Each stage is a call of its own that overwrites a *spare* array, which is no longer needed, because
the page faults of one fresh array cost as much as a whole sweep.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import overwrite, window
from esjax.arrays.pytree import Pytree, static
from esjax.exact import bellman
from esjax.exact.bellman import Factor, Minimum
from esjax.exact.factored_mdp import Layout
from esjax.exact.value_iteration import AnyArray
from esjax.model.environment import Env

_NEVER = np.int32(2**30)  # more data than any queue holds


class Transmission(NamedTuple):
    """An amount of energy that a node may spend in one state of its channel."""

    channel: int
    energy: int
    bits: int  # the most that it takes out of the queue
    least_queue: int  # the shortest queue on which none of the energy is wasted
    digit: int  # the place of the energy among all amounts that the node may spend


class _RowNode(Pytree):
    """Where a node is within a row, and what it can do. Equal nodes share a compiled program."""

    queue: Array  # (row,) its queue in each state
    stride: Array  # how far apart two states are whose queues differ by 1
    channel: Array  # (row,) the state of its channel, or () if that never changes
    options: tuple[Transmission, ...] = static()
    amounts: int = static()  # how many amounts it may spend, counting 0

    @classmethod
    def of(cls, env: Env, layout: Layout, node: int) -> "_RowNode":
        link, options = env.link, []
        for channel in range(link.states[node]):
            curve = link.first[node] + channel
            columns = link.levels[curve], link.level_bits[curve], link.least_queues[curve]
            for energy, bits, least_queue in np.transpose(columns).astype(int).tolist():
                if 0 < least_queue <= bits:  # which leaves out idling, and the table's padding
                    digit = int(np.searchsorted(link.menus[node], energy))
                    options.append(Transmission(channel, energy, bits, least_queue, digit))
        queue, stride = layout.coordinate(layout.queue_axes[node])
        channels, amounts = jnp.int32(layout.channel(node)), len(link.menus[node])
        return cls(jnp.int32(queue), jnp.int32(stride), channels, tuple(options), amounts)


class DeviceSweep:
    """The Bellman backup of every state of a system, for arrays of float32 or float64."""

    def __init__(self, env: Env, layout: Layout, factors: Sequence[Factor]) -> None:
        self._factors, self._turns = factors, env.max_senders
        self._nodes = [_RowNode.of(env, layout, node) for node in range(env.num_nodes)]
        charges = np.arange(env.energy_buffer, -1, -1, dtype=np.int32)
        self._charges = np.tile(charges, layout.shape[0])
        self._scratch: Array | None = None  # a spare array that is kept from sweep to sweep

    def __call__(self, values: AnyArray, spare: AnyArray | None, track: bool) -> Minimum:
        """The residual `T values - values` and, if `track`, the choices that attain it."""
        if self._scratch is None or self._scratch.dtype != values.dtype:
            self._scratch = jnp.zeros_like(values)
            self._on_device = jax.tree.map(lambda x: jnp.asarray(x, values.dtype), self._factors)
        factors = self._on_device
        # The post-decision values. Each product overwrites the array that the last one read.
        after, scratch = _expect_factor(values, spare, factors[-1].matrix), self._scratch
        for factor in reversed(factors[:-1]):
            after, scratch = _expect_factor(after, scratch, factor.matrix), after
        after = _add_costs(after, factors)

        def before_any_choice(values: Array) -> Minimum:
            return Minimum(values, jnp.zeros(len(values), jnp.int32) if track else None)

        def minimize(node: _RowNode, idle: Minimum, sending: Minimum | None) -> Minimum:
            spare = spares.pop() if spares else before_any_choice(jnp.empty_like(idle.values))
            least = _minimize_node(node, idle, sending, spare, self._charges)
            if sending is not None:  # the minimum with a turn fewer was read for the last time
                spares.append(sending)
            return least

        spares = [before_any_choice(scratch)]  # the arrays that `minimize` may overwrite
        best = bellman.minimize_nodes(before_any_choice(after), self._nodes, minimize, self._turns)
        # Choices are tracked at the end of a solve, when the memory is needed for the policy.
        self._scratch = None if track else spares.pop().values
        return Minimum(_residual(best.values, values, factors[0]), best.choice)


@functools.partial(jax.jit, donate_argnames="spare")
def _minimize_node(
    node: _RowNode, idle: Minimum, sending: Minimum | None, spare: Minimum, charges: Array
) -> Minimum:
    """In each state, the best of a node's options, with its digit appended to the choice.

    Args:
      node: the node.
      idle: the minimum over the earlier nodes, if this one sends nothing.
      sending: that minimum if this one takes a turn to send, or None if no turn is left.
      spare: the arrays to write the result over.
      charges: (rows,) the battery's charge in each row.
    """
    width = len(node.queue)

    def with_digit(earlier: Minimum, digit: int) -> Minimum:
        if earlier.choice is None:
            return earlier
        return earlier._replace(choice=earlier.choice * node.amounts + digit)

    def after_sending(array: Array, row: Array, option: Transmission) -> Array:
        """The entries of the states to which the option leads from a row."""
        start = (row + option.energy) * width
        if option.least_queue == option.bits:  # all move equally far, and a slice beats a gather
            return window(array, start - option.bits * node.stride, width)
        distance_back = jnp.minimum(node.queue, option.bits) * node.stride
        return array.take(start - distance_back + jnp.arange(width, dtype=jnp.int32), mode="clip")

    def fill_row(row: Array, result: Minimum) -> Minimum:
        best = with_digit(idle.map(lambda x: window(x, row * width, width)), 0)
        if sending is not None:
            for option in node.options:
                # One comparison over the row tests the charge, the channel and the queue.
                can_send = (charges[row] >= option.energy) & (node.channel == option.channel)
                allowed = node.queue >= jnp.where(can_send, np.int32(option.least_queue), _NEVER)
                candidate = sending.map(functools.partial(after_sending, row=row, option=option))
                best = best.improved(with_digit(candidate, option.digit), allowed, jnp)
        return jax.tree.map(lambda whole, part: overwrite(whole, row * width, part), result, best)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(charges)), fill_row, spare)


@functools.partial(jax.jit, donate_argnames="spare", keep_unused=True)
def _expect_factor(values: Array, spare: Array | None, matrix: Array) -> Array:
    """`bellman.expect_factor`, written over `spare`."""
    return bellman.expect_factor(values, matrix, jnp)


_add_costs = jax.jit(bellman.add_costs, donate_argnames="means")
_residual = jax.jit(bellman.residual, donate_argnames="least")
