"""A sweep applies the Bellman backup to every state, in NumPy or on a device as suits the size."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import overwrite, window
from esjax.exact import bellman, stochastic_transmission
from esjax.exact.bellman import Minimum
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.options import Transmission, Transmissions, option_tables
from esjax.model.environment import Env
from esjax.policies.table import entry_dtype

NUMPY_STATES = 100_000  # up to this size, NumPy finishes before XLA would have compiled


class Sweep:
    """Computes the Bellman residual `T values - values`, for flat arrays of float32 or float64.

    On a device, each stage is a call of its own that overwrites an array that is no longer needed,
    because the page faults of one fresh array cost as much as a whole sweep.
    """

    def __init__(self, env: Env, layout: Layout, factors: Sequence[Factor]) -> None:
        self.layout, self.factors, self._turns = layout, factors, env.max_senders
        tables, shape = list(option_tables(env)), layout.shape
        random = [node for node, table in enumerate(tables) if table.is_stochastic]
        certain = [node for node in range(len(tables)) if node not in random]
        self.on_device = bool(random) or layout.size > NUMPY_STATES
        self._scratch: Any = None
        self._charge = np.tile(np.arange(shape[1], dtype=np.int32)[::-1], shape[0])
        self._stochastic = tuple((node, len(env.link.menus[node])) for node in random)
        self._tables = [tables[node] for node in random]
        self._deterministic = tuple(tables[node].transmissions() for node in certain)
        # For each deterministic node: its queue in each state of one battery level, the stride of
        # that queue in the flat array, and the state of its channel.
        places = [(*layout.coordinate(layout.queue_axes[x]), layout.channel(x)) for x in certain]
        self._places = jax.tree.map(jnp.int32, places) if self.on_device else places
        # Row c of `_actions` is the energy for each node under the `Minimum.choice` c.
        amounts = [env.link.menus[x].astype(entry_dtype(shape[1] - 1)) for x in random + certain]
        actions = np.stack(np.meshgrid(*amounts, indexing="ij"), -1).reshape(-1, len(amounts))
        self._actions = actions[:, np.argsort(random + certain)]

    def __call__(self, values: Any, spare: Any = None) -> Any:
        """The residual. A device writes it over `spare`, if one is given."""
        return self._run(values, spare, track=False).values

    def greedy(self, values: Any) -> tuple[Any, np.ndarray]:
        """The residual, and the policy table of the actions that attain the minimum."""
        residual, choice = self._run(values, None, track=True)
        self._scratch = None
        return residual, self._actions.take(self.layout.to_table(np.asarray(choice)), axis=0)

    def _run(self, values: Any, spare: Any, track: bool) -> Minimum:
        return self._device(values, spare, track) if self.on_device else self._host(values, track)

    def _host(self, values: np.ndarray, track: bool) -> Minimum:
        means = bellman.post_decision_values(values, self.factors, np)
        means = means.reshape(len(self._charge), -1)
        best = Minimum(means, np.zeros(means.shape, int) if track else None)

        def shifted(best: Minimum, stride: int, option: Transmission) -> Minimum:
            shift = option.bits * stride - option.energy * means.shape[1]
            return Minimum(*(None if part is None else np.roll(part, shift) for part in best))

        def minimize(node: Any, idle: Minimum, sending: Minimum | None) -> Minimum:
            (queue, stride, channel), own = node
            read = sending and functools.partial(shifted, sending, stride)
            return bellman.minimize_node(
                idle, read, (queue, channel, self._charge[:, None]), own, np
            )

        nodes = list(zip(self._places, self._deterministic))
        best = bellman.minimize_nodes(best, nodes, minimize, self._turns)
        return Minimum(bellman.residual(best.values.ravel(), values, self.factors[0]), best.choice)

    def _device(self, values: Array, spare: Array | None, track: bool) -> Minimum:
        def cast(array: np.ndarray) -> Array:
            return jnp.asarray(array, values.dtype if array.dtype.kind == "f" else array.dtype)

        if self._scratch is None or self._scratch.dtype != values.dtype:
            self._scratch = jnp.zeros_like(values)
            self._device_arrays = jax.tree.map(cast, (self.factors, self._tables))
        factors, tables = self._device_arrays
        means, scratch = expect_factor(values, spare, factors[-1].matrix), self._scratch
        for factor in reversed(factors[:-1]):
            means, scratch = expect_factor(means, scratch, factor.matrix), means
        means = add_costs(means, factors)
        if self._stochastic:
            fixed = self.layout, self._stochastic, self._deterministic, self._turns, track
            best = minimize_jointly(means, tables, self._places, self._charge, fixed)
        else:
            best, scratch = self._minimize_in_turn(means, scratch, track)
        self._scratch = scratch
        return Minimum(residual(best.values, values, factors[0]), best.choice)

    def _minimize_in_turn(self, means: Array, scratch: Array, track: bool) -> tuple[Minimum, Array]:
        """The minimum over deterministic nodes, and an array that is free to be overwritten."""

        def unchosen(values: Array) -> Minimum:
            return Minimum(values, jnp.zeros(len(values), jnp.int32) if track else None)

        def minimize(node: Any, idle: Minimum, sending: Minimum | None) -> Minimum:
            spare = free.pop() if free else unchosen(jnp.empty_like(idle.values))
            least = minimize_node(idle, sending, spare, node[0], self._charge, node[1])
            # The minimum with a turn fewer has now been read for the last time.
            free.extend([sending] if sending else [])
            return least

        free, nodes = [unchosen(scratch)], list(zip(self._places, self._deterministic))
        best = bellman.minimize_nodes(unchosen(means), nodes, minimize, self._turns)
        return best, free.pop().values


@functools.partial(jax.jit, static_argnames="fixed")
def minimize_jointly(means: Array, tables: Any, places: Any, charge: Array, fixed: Any) -> Minimum:
    """Enumerates the stochastic nodes' joint options, and minimises over the others for each."""
    layout, stochastic, deterministic, turns, track = fixed

    def minimize(node: Any, idle: Minimum, sending: Minimum | None) -> Minimum:
        return minimize_node(idle, sending, idle, node[0], charge, node[1])

    def rest(best: Minimum, turns: int | None) -> Minimum:
        return bellman.minimize_nodes(best, list(zip(places, deterministic)), minimize, turns)

    return stochastic_transmission.minimize(means, layout, stochastic, tables, rest, turns, track)


@functools.partial(jax.jit, donate_argnames="spare", keep_unused=True)
def expect_factor(values: Array, spare: Array | None, matrix: Array) -> Array:
    """`bellman.expect_factor`, written over `spare`."""
    return bellman.expect_factor(values, matrix, jnp)


@functools.partial(jax.jit, static_argnames="options", donate_argnames="spare")
def minimize_node(
    idle: Minimum,
    sending: Minimum | None,
    spare: Minimum,
    place: Any,
    charge: Array,
    options: Transmissions,
) -> Minimum:
    """`bellman.minimize_node` for one battery level at a time, written over `spare`."""
    (queue, stride, channel), width = place, len(place[0])

    def battery_level(row: Array, done: Minimum) -> Minimum:
        def read(option: Transmission) -> Minimum:
            start = (row + option.energy) * width - option.bits * jnp.int32(stride)
            return jax.tree.map(lambda x: window(x, start, width), sending)

        own = jax.tree.map(lambda x: window(x, row * width, width), idle)
        state = queue, channel, charge[row]
        least = bellman.minimize_node(own, sending and read, state, options, jnp)
        return jax.tree.map(lambda x, part: overwrite(x, row * width, part), done, least)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(charge)), battery_level, spare)


add_costs = jax.jit(bellman.add_costs, donate_argnames="means")
residual = jax.jit(bellman.residual, donate_argnames="least")
