"""One Bellman sweep over all states, in the form that is fastest for the problem's size."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import overwrite, window
from esjax.exact import bellman, stochastic_transmission
from esjax.exact.bellman import Best, Menu, Purchase
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.stochastic_transmission import Offers
from esjax.model.link import Link
from esjax.policies.table import entry_dtype

NUMPY_STATES = 100_000  # up to here, NumPy is done before XLA has compiled


class Sweep:
    """The residual `T values - values` of a problem, for flat arrays of float32 or float64.

    On a device, each step is a call of its own that writes over an array no longer needed. The
    page faults of one fresh array cost as much as a whole sweep.
    """

    def __init__(
        self, link: Link, layout: Layout, sources: Sequence[Factor], success: Any = None
    ) -> None:
        self.layout, self.sources = layout, sources
        nodes, shape = range(len(link.menus)), layout.shape
        success = [np.ones(1)] * len(nodes) if success is None else success
        random = gamblers(link, success)
        certain = [node for node in nodes if node not in random]
        self.on_device = bool(random) or layout.size > NUMPY_STATES
        self._scratch: Any = None
        self._energy = np.tile(np.arange(shape[1], dtype=np.int32)[::-1], shape[0])
        self._gamblers = tuple((node, len(link.menus[node])) for node in random)
        self._offers = [Offers.of(link, node, success[node]) for node in random]
        self._menus = tuple(bellman.purchases(link, node) for node in certain)
        # For each node: its queue in each state of one battery level, its stride, and its channel.
        places = [(*layout.coordinate(layout.queue_axes[x]), layout.channel(x)) for x in certain]
        self._places = jax.tree.map(jnp.int32, places) if self.on_device else places
        menus = [link.menus[node].astype(entry_dtype(shape[1] - 1)) for node in random + certain]
        actions = np.stack(np.meshgrid(*menus, indexing="ij"), -1).reshape(-1, len(menus))
        self._actions = actions[:, np.argsort(random + certain)]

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
        means = bellman.expect(values, self.sources, np).reshape(len(self._energy), -1)
        best = Best(means, np.zeros(means.shape, int) if track else None)

        def option(best: Best, stride: int, purchase: Purchase) -> Best:
            shift = purchase.bits * stride - purchase.energy * means.shape[1]
            return Best(*(None if part is None else np.roll(part, shift) for part in best))

        for (queue, stride, channel), menu in zip(self._places, self._menus):
            options = functools.partial(option, best, stride)
            best = bellman.serve_node(options, queue, channel, self._energy[:, None], menu, np)
        return Best(bellman.residual(best.values.ravel(), values, self.sources[0]), best.choice)

    def _device(self, values: Array, spare: Array | None, track: bool) -> Best:
        if self._scratch is None or self._scratch.dtype != values.dtype:
            self._scratch = jnp.zeros_like(values)
            self._cast = jax.tree.map(lambda x: jnp.asarray(x, values.dtype), self.sources)
            self._cast_offers = jax.tree.map(
                lambda x: jnp.asarray(x, values.dtype if x.dtype.kind == "f" else x.dtype),
                self._offers,
            )
        *others, last = self._cast
        means, scratch = product(values, spare, last.kernel), self._scratch
        for source in reversed(others):
            means, scratch = product(means, scratch, source.kernel), means
        means = add_costs(means, self._cast)
        if self._gamblers:
            fixed = self.layout, self._gamblers, self._menus, track
            best = serve_all(means, self._cast_offers, self._places, self._energy, *fixed)
        else:
            best, free = (
                Best(array, jnp.zeros(len(values), jnp.int32) if track else None)
                for array in (means, scratch)
            )
            for place, menu in zip(self._places, self._menus):
                best, free = serve_node(best, free, *place, self._energy, menu), best
            scratch = free.values
        self._scratch = scratch
        return Best(residual(best.values, values, self._cast[0]), best.choice)


def gamblers(link: Link, success: Sequence[np.ndarray]) -> list[int]:
    """The nodes whose sending is left to chance."""
    return [
        node
        for node, chances in enumerate(success)
        if np.any(chances < 1) or np.any(link.mean_bits[link.kinds_of(node)] % 1)
    ]


@functools.partial(jax.jit, static_argnames=("layout", "nodes", "menus", "track"))
def serve_all(
    means: Array,
    offers: list[Offers],
    places: Any,
    energy: Array,
    layout: Layout,
    nodes: tuple[tuple[int, int], ...],
    menus: tuple[Menu, ...],
    track: bool,
) -> Best:
    """For each split among the nodes that gamble, the others are served in turn."""

    def rest(best: Best) -> Best:
        for place, menu in zip(places, menus):
            best = serve_node(best, best, *place, energy, menu)
        return best

    return stochastic_transmission.serve(means, layout, nodes, offers, rest, track)


@functools.partial(jax.jit, donate_argnames="spare", keep_unused=True)
def product(values: Array, spare: Array | None, kernel: Array) -> Array:
    """`backup.product`, written over `spare`."""
    return bellman.product(values, kernel, jnp)


@functools.partial(jax.jit, static_argnames="menu", donate_argnames="spare")
def serve_node(
    best: Best, spare: Best, queue: Array, stride: Array, channel: Array, energy: Array, menu: Menu
) -> Best:
    """`backup.serve_node` for one battery level at a time, written over `spare`."""
    unit = len(queue)

    def serve(row: Array, done: Best) -> Best:
        def option(purchase: Purchase) -> Best:
            start = (row + purchase.energy) * unit - purchase.bits * jnp.int32(stride)
            return jax.tree.map(lambda x: window(x, start, unit), best)

        served = bellman.serve_node(option, queue, channel, energy[row], menu, jnp)
        return jax.tree.map(lambda x, part: overwrite(x, row * unit, part), done, served)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(energy)), serve, spare)


add_costs = jax.jit(bellman.add_costs, donate_argnames="means")
residual = jax.jit(bellman.residual, donate_argnames="least")
