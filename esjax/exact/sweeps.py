"""A sweep applies the Bellman backup to every state, in NumPy or on a device as suits the size."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import overwrite, window
from esjax.exact import bellman, stochastic_transmission
from esjax.exact.bellman import Minimum
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.options import OptionTable, Transmission, Transmissions, option_tables
from esjax.exact.value_iteration import AnyArray
from esjax.model.environment import Env
from esjax.policies.table import entry_dtype

NUMPY_STATES = 100_000  # up to this size, NumPy finishes before XLA would have compiled


class Place(NamedTuple):
    """Where a node is in the flat array, as `Layout.coordinate` and `Layout.channel` give it."""

    queue: AnyArray
    stride: AnyArray | int
    channel: AnyArray


class Plan(NamedTuple):
    """What the compiled minimum over splits is specialised to."""

    layout: Layout
    stochastic: tuple[tuple[int, int], ...]  # each such node, and how many amounts it may spend
    deterministic: tuple[Transmissions, ...]  # the options of each other node
    turns: int | None


Node = tuple[Place, Transmissions]


class Sweep:
    """Computes the Bellman residual `T values - values`, for flat arrays of float32 or float64.

    On a device, each stage is a call of its own that overwrites an array that is no longer needed,
    because the page faults of one fresh array cost as much as a whole sweep.
    """

    def __init__(self, env: Env, layout: Layout, factors: Sequence[Factor]) -> None:
        tables, shape = list(option_tables(env)), layout.shape
        random = [node for node, table in enumerate(tables) if table.is_stochastic]
        certain = [node for node in range(len(tables)) if node not in random]
        self._plan = Plan(
            layout,
            tuple((node, len(env.link.menus[node])) for node in random),
            tuple(tables[node].transmissions() for node in certain),
            env.max_senders,
        )
        self._tables = [tables[node] for node in random]
        self._places = [
            Place(*layout.coordinate(layout.queue_axes[x]), layout.channel(x)) for x in certain
        ]
        self._charge = np.tile(np.arange(shape[1], dtype=np.int32)[::-1], shape[0])
        self._scratch: Array | None = None
        self.factors, self.on_device = factors, bool(random) or layout.size > NUMPY_STATES
        if self.on_device:
            self._places = jax.tree.map(jnp.int32, self._places)
        else:
            self.factors = [x._replace(matrix=bellman.compact(x.matrix)) for x in factors]
        self._nodes = list(zip(self._places, self._plan.deterministic))
        # Row c of `_actions` is the energy for each node under the `Minimum.choice` c.
        amounts = [env.link.menus[x].astype(entry_dtype(shape[1] - 1)) for x in random + certain]
        actions = np.stack(np.meshgrid(*amounts, indexing="ij"), -1).reshape(-1, len(amounts))
        self._actions = actions[:, np.argsort(random + certain)]

    def __call__(self, values: AnyArray, spare: AnyArray | None = None) -> AnyArray:
        """The residual. A device writes it over `spare`, if one is given."""
        return self._run(values, spare, track=False).values

    def greedy(self, values: AnyArray) -> tuple[AnyArray, np.ndarray]:
        """The residual, and the policy table of the actions that attain the minimum."""
        residual, choice = self._run(values, None, track=True)
        self._scratch = None
        return residual, self._actions.take(self._plan.layout.to_table(np.asarray(choice)), axis=0)

    def _run(self, values: AnyArray, spare: AnyArray | None, track: bool) -> Minimum:
        return self._device(values, spare, track) if self.on_device else self._host(values, track)

    def _host(self, values: AnyArray, track: bool) -> Minimum:
        means = bellman.post_decision_values(values, self.factors, np)
        means = means.reshape(len(self._charge), -1)
        best = Minimum(means, np.zeros(means.shape, int) if track else None)

        def minimize(node: Node, idle: Minimum, sending: Minimum | None) -> Minimum:
            (queue, stride, channel), options = node

            def read(option: Transmission) -> Minimum:
                back, ahead = option.sent(queue, np) * stride, option.energy * len(queue)
                if np.ndim(back) == 0:
                    return jax.tree.map(lambda x: np.roll(x, int(back) - ahead), sending)
                columns = np.arange(len(queue)) - back
                return jax.tree.map(lambda x: np.roll(x.take(columns, 1), -ahead), sending)

            state = queue, channel, self._charge[:, None]
            return bellman.minimize_node(idle, read if sending else None, state, options, np)

        best = bellman.minimize_nodes(best, self._nodes, minimize, self._plan.turns)
        return Minimum(bellman.residual(best.values.ravel(), values, self.factors[0]), best.choice)

    def _device(self, values: AnyArray, spare: AnyArray | None, track: bool) -> Minimum:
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
        if tables:
            best = minimize_jointly(means, tables, self._places, self._charge, self._plan, track)
        else:
            best, scratch = self._minimize_in_turn(means, scratch, track)
        self._scratch = scratch
        return Minimum(residual(best.values, values, factors[0]), best.choice)

    def _minimize_in_turn(self, means: Array, scratch: Array, track: bool) -> tuple[Minimum, Array]:
        """The minimum over deterministic nodes, and an array that is free to be overwritten."""

        def unchosen(values: Array) -> Minimum:
            return Minimum(values, jnp.zeros(len(values), jnp.int32) if track else None)

        def minimize(node: Node, idle: Minimum, sending: Minimum | None) -> Minimum:
            spare = free.pop() if free else unchosen(jnp.empty_like(idle.values))
            least = minimize_node(idle, sending, spare, node[0], self._charge, node[1])
            if sending:  # the minimum with a turn fewer has now been read for the last time
                free.append(sending)
            return least

        free = [unchosen(scratch)]
        best = bellman.minimize_nodes(unchosen(means), self._nodes, minimize, self._plan.turns)
        return best, free.pop().values


@functools.partial(jax.jit, static_argnames=("plan", "track"))
def minimize_jointly(
    means: Array,
    tables: list[OptionTable],
    places: list[Place],
    charge: Array,
    plan: Plan,
    track: bool,
) -> Minimum:
    """Enumerates the stochastic nodes' joint options, and minimises over the others for each."""

    def minimize(node: Node, idle: Minimum, sending: Minimum | None) -> Minimum:
        return minimize_node(idle, sending, idle, node[0], charge, node[1])

    def rest(best: Minimum, turns: int | None) -> Minimum:
        return bellman.minimize_nodes(best, list(zip(places, plan.deterministic)), minimize, turns)

    layout, stochastic, _, turns = plan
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
    place: Place,
    charge: Array,
    options: Transmissions,
) -> Minimum:
    """`bellman.minimize_node` for one battery level at a time, written over `spare`."""
    queue, stride, channel = place
    width = len(queue)

    def battery_level(row: Array, done: Minimum) -> Minimum:
        def read(option: Transmission) -> Minimum:
            start = (row + option.energy) * width - option.sent(queue, jnp) * jnp.int32(stride)
            if jnp.ndim(start):
                places = start + jnp.arange(width, dtype=jnp.int32)
                return jax.tree.map(lambda x: x.take(places, mode="clip"), sending)
            # Where every state moves by the same distance, a slice is faster than a gather.
            return jax.tree.map(lambda x: window(x, start, width), sending)

        own = jax.tree.map(lambda x: window(x, row * width, width), idle)
        state = queue, channel, charge[row]
        least = bellman.minimize_node(own, read if sending else None, state, options, jnp)
        return jax.tree.map(lambda x, part: overwrite(x, row * width, part), done, least)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(charge)), battery_level, spare)


add_costs = jax.jit(bellman.add_costs, donate_argnames="means")
residual = jax.jit(bellman.residual, donate_argnames="least")
