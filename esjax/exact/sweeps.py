"""One Bellman sweep over all states, in the form that is fastest for the problem's size."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import overwrite, window
from esjax.exact import backup
from esjax.exact.backup import Best, Menu, Purchase
from esjax.exact.problem import Layout, Source
from esjax.model.actions import splits
from esjax.model.link import Link
from esjax.policies.table import entry_dtype

NUMPY_STATES = 100_000  # up to here, NumPy is done before XLA has compiled


class Sweep:
    """The residual `T values - values` of a problem, for flat arrays of float32 or float64.

    On a device, each step is a call of its own that writes over an array no longer needed. The
    page faults of one fresh array cost as much as a whole sweep.
    """

    def __init__(self, link: Link, layout: Layout, sources: Sequence[Source]) -> None:
        self.link, self.layout, self.sources = link, layout, sources
        self.on_device = link.is_random or layout.size > NUMPY_STATES
        self._scratch: Any = None
        shape, axes = layout.shape, layout.queue_axes
        self._energy = np.tile(np.arange(shape[1], dtype=np.int32)[::-1], shape[0])
        # For each node: its queue in each state of one battery level, and the stride of its axis.
        places = np.arange(math.prod(shape[2:]), dtype=np.int32)
        strides = [math.prod(shape[axis + 1 :]) for axis in axes]
        place = jnp.asarray if self.on_device else np.asarray
        self._nodes = [(place(places // s % shape[a]), s) for a, s in zip(axes, strides)]
        if link.is_random:
            actions = link.levels[splits(link.levels, len(axes), shape[1] - 1)]
        else:
            self._menu = backup.purchases(link)
            digits = np.indices((len(self._menu),) * len(axes)).reshape(len(axes), -1)
            actions = np.array([purchase.energy for purchase in self._menu])[digits.T]
        self._actions = actions.astype(entry_dtype(shape[1] - 1))

    def __call__(self, values: Any, spare: Any = None) -> Any:
        """The residual. A device writes it over `spare`, if one is given."""
        return self._run(values, spare, track=False).values

    def greedy(self, values: Any) -> tuple[Any, np.ndarray]:
        """The residual, and the table of the actions that give it."""
        residual, choice = self._run(values, None, track=True)
        self._scratch = None
        return residual, self._actions.take(self.layout.to_table(np.asarray(choice)), axis=0)

    def _run(self, values: Any, spare: Any, track: bool) -> Best:
        return self._device(values, spare, track) if self.on_device else self._host(values, track)

    def _host(self, values: np.ndarray, track: bool) -> Best:
        means = backup.expect(values, self.sources, np).reshape(len(self._energy), -1)
        best = Best(means, np.zeros(means.shape, int) if track else None)

        def option(best: Best, stride: int, purchase: Purchase) -> Best:
            shift = purchase.bits * stride - purchase.energy * means.shape[1]
            return Best(*(None if part is None else np.roll(part, shift) for part in best))

        for queue, stride in self._nodes:
            options = functools.partial(option, best, stride)
            best = backup.serve_node(options, queue, self._energy[:, None], self._menu, np)
        return Best(backup.residual(best.values.ravel(), values, self.sources[0]), best.choice)

    def _device(self, values: Array, spare: Array | None, track: bool) -> Best:
        if self._scratch is None or self._scratch.dtype != values.dtype:
            self._scratch = jnp.zeros_like(values)
            self._cast = jax.tree.map(lambda x: jnp.asarray(x, values.dtype), self.sources)
        *others, last = self._cast
        means, scratch = product(values, spare, last.kernel), self._scratch
        for source in reversed(others):
            means, scratch = product(means, scratch, source.kernel), means
        means = add_costs(means, self._cast)
        if self.link.is_random:
            actions, bits = self._actions.astype(np.int32), self.link.mean_bits.astype(values.dtype)
            best = serve_jointly(means, self.layout, actions, len(actions), bits)
        else:
            best, free = (
                Best(array, jnp.zeros(len(values), jnp.int32) if track else None)
                for array in (means, scratch)
            )
            for queue, stride in self._nodes:
                best, free = serve_node(best, free, queue, stride, self._energy, self._menu), best
            scratch = free.values
        self._scratch = scratch
        return Best(residual(best.values, values, self._cast[0]), best.choice)


@functools.partial(jax.jit, donate_argnames="spare", keep_unused=True)
def product(values: Array, spare: Array | None, kernel: Array) -> Array:
    """`backup.product`, written over `spare`."""
    return backup.product(values, kernel, jnp)


@functools.partial(jax.jit, static_argnames="menu", donate_argnames="spare")
def serve_node(
    best: Best, spare: Best, queue: Array, stride: Array, energy: Array, menu: Menu
) -> Best:
    """`backup.serve_node` for one battery level at a time, written over `spare`."""
    unit = len(queue)

    def serve(row: Array, done: Best) -> Best:
        def option(purchase: Purchase) -> Best:
            start = (row + purchase.energy) * unit - purchase.bits * jnp.int32(stride)
            return jax.tree.map(lambda x: window(x, start, unit), best)

        served = backup.serve_node(option, queue, energy[row], menu, jnp)
        return jax.tree.map(lambda x, part: overwrite(x, row * unit, part), done, served)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(energy)), serve, spare)


add_costs = jax.jit(backup.add_costs, donate_argnames="means")
serve_jointly = jax.jit(backup.serve_jointly, static_argnames="layout")
residual = jax.jit(backup.residual, donate_argnames="least")
