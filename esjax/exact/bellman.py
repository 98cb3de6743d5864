"""The two halves of a Bellman backup: the mean over arrivals, and the least over actions.

Arrays are flat. `xp` is NumPy, which spares a small problem its compilation, or `jax.numpy`.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays.devices import precise
from esjax.exact.factored_mdp import Factor
from esjax.model.link import Link


class Purchase(NamedTuple):
    """The least energy that takes `bits` out of a queue."""

    energy: int
    bits: int
    empties: bool  # the energy would buy more, so this fits only a queue of just `bits`
    digit: int  # the place of the energy in the node's menu
    states: tuple[int, ...] | None  # of the channel, unless it holds in all


Menu = tuple[Purchase, ...]


class Best(NamedTuple):
    """The least values so far and, if tracked, the purchases that give them."""

    values: Any
    choice: Any = None  # a digit for each node; the node handled last has the lowest


def purchases(link: Link, node: int) -> Menu:
    """One purchase for each number of bits from 0 up, in each state of a link that is certain."""
    found = collections.defaultdict(list)
    for state, mean_bits in enumerate(link.mean_bits[link.kinds_of(node)]):
        bits = np.arange(int(mean_bits[-1]) + 1)
        energies = np.searchsorted(mean_bits, bits)
        digits = np.searchsorted(link.menus[node], energies)
        for fields in zip(
            *(x.tolist() for x in (energies, bits, mean_bits[energies] > bits, digits))
        ):
            found[fields].append(state)
    return tuple(
        Purchase(*fields, tuple(states) if len(states) < link.states[node] else None)  # type: ignore[call-arg]
        for fields, states in sorted(found.items())
    )


def product(values: Any, kernel: Any, xp: Any) -> Any:
    """The mean over the last source, whose axes move to the front: a plain matrix product."""
    return xp.matmul(kernel, values.reshape(-1, len(kernel)).T, **precise(xp)).ravel()


def add_costs(means: Any, sources: Sequence[Factor]) -> Any:
    """Adds the slot's cost to each state just after sending."""
    harvest, *data = (source.cost for source in sources)
    queues = functools.reduce(lambda first, second: (first[:, None] + second[None]).ravel(), data)
    return (means.reshape(len(harvest), -1) + queues[None] + harvest[:, None]).ravel()


def expect(values: Any, sources: Sequence[Factor], xp: Any) -> Any:
    """The slot's cost plus the mean next value, for each state just after sending."""
    for source in reversed(sources):
        values = product(values, source.kernel, xp)
    return add_costs(values, sources)


def serve_node(
    option: Callable[[Purchase], Best], queue: Any, channel: Any, energy: Any, menu: Menu, xp: Any
) -> Best:
    """The least over one node's purchases, given the least over the nodes handled before it.

    Args:
      option: that least, in the states to which a purchase leads.
      queue: the node's queue in each state.
      channel: and the state of its channel.
      energy: the battery in each state.
      menu: what the node can buy.
      xp: the array library.
    """
    values, choice = option(menu[0])
    radix = menu[-1].digit + 1
    choice = None if choice is None else choice * radix
    for purchase in menu[1:]:
        bits = xp.where(energy >= purchase.energy, np.int32(purchase.bits), np.int32(2**30))
        suits = queue == bits if purchase.empties else queue >= bits
        if purchase.states is not None:
            suits &= functools.reduce(xp.logical_or, (channel == x for x in purchase.states))
        other, other_choice = option(purchase)
        better = (other < values) & suits
        values = xp.where(better, other, values)
        if choice is not None:
            choice = xp.where(better, other_choice * radix + purchase.digit, choice)
    return Best(values, choice)


def residual(least: Any, values: Any, harvest: Factor) -> Any:
    """`T values - values`. Refunding the room before the slot leaves the energy that was spent."""
    return ((least - values).reshape(len(harvest.cost), -1) - harvest.cost[:, None]).ravel()
