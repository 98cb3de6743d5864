"""What a node can do in a slot, and what comes of it.

An option is an amount of energy that a node may spend. More stored energy never hurts, so only the
least energy that sends each number of bits is listed. Every exact method reads a node's actions
from its `OptionTable`, and the effect of an action on its queue from `transmission_outcomes`.
"""

import collections
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from esjax.exact.value_iteration import AnyArray
from esjax.model.environment import Env

NEVER = np.int32(2**30) + 1  # more energy than any battery holds, and more data than any queue


class Transmission(NamedTuple):
    """A way to take up to `bits` out of a queue, on a link with no loss or random rounding."""

    energy: int
    bits: int
    least_queue: int  # as in `OptionTable`
    digit: int  # likewise
    states: tuple[int, ...] | None  # the channel states in which it applies, or None for all

    def sent(self, queue: AnyArray, xp: ModuleType) -> AnyArray | int:
        """The bits that leave each queue to which it applies: one number, if that will do."""
        return self.bits if self.least_queue == self.bits else xp.minimum(queue, self.bits)


Transmissions = tuple[Transmission, ...]


class OptionTable(NamedTuple):
    """One node's options, in arrays of (options, channel states). Energy rises by row, from 0."""

    energy: Any  # int32; `NEVER` fills the column of a channel state that has fewer options
    bits: Any  # the mean number of bits that leave, if the transmission succeeds
    success: Any  # the probability that it does
    least_queue: Any  # int32, the shortest queue on which none of the energy is wasted
    digit: Any  # int32, the index of the energy among all that the node may spend in any state

    @property
    def is_stochastic(self) -> bool:
        """Whether packet loss or stochastic rounding makes the bits that leave random."""
        return bool(np.any(self.success < 1) or np.any(self.bits % 1))

    def transmissions(self) -> Transmissions:
        """The options of a deterministic link, each with the channel states that have it."""
        found = collections.defaultdict(list)
        for option, state in np.ndindex(self.energy.shape):
            energy, most, _, least, digit = (int(table[option, state]) for table in self)
            if least <= most:  # which leaves out the filling of a short column
                found[energy, most, least, digit].append(state)
        return tuple(
            Transmission(*fields, tuple(sorted(x)) if len(x) < self.energy.shape[1] else None)
            for fields, x in sorted(found.items())
        )


def option_tables(env: Env) -> Iterator[OptionTable]:
    """The options of each node in turn."""
    link = env.link
    for node, success in enumerate(success_probabilities(env)):
        columns = link.levels, link.level_bits, link.least_queues
        energy, bits, least = (column[link.curves_of(node)].T for column in columns)
        digit = np.searchsorted(link.menus[node], energy).astype(np.int32)
        # A short column repeats its last amount, and the repeats are struck out.
        energy = np.where(np.diff(energy, axis=0, prepend=-1) > 0, energy, NEVER)
        yield OptionTable(energy, bits, np.broadcast_to(success, bits.shape), least, digit)


def success_probabilities(env: Env) -> list[np.ndarray]:
    """For each node and each state of its channel, the probability that a transmission arrives."""
    return [np.ones(1)] * env.num_nodes if env.channels is None else env.channels.exact_success()


def transmission_outcomes(
    bits: AnyArray, success: AnyArray, queue: AnyArray, xp: ModuleType
) -> tuple[Sequence[Any], Sequence[Any]]:
    """The three amounts by which a transmission may shorten a queue, and their probabilities.

    It succeeds with the mean `bits` rounded down, or succeeds with them rounded up, or is lost.
    The arguments broadcast against each other, and `xp` is NumPy or `jax.numpy`.
    """
    whole, part = xp.divmod(bits, 1)
    low, high = (xp.minimum(whole.astype(np.int32) + extra, queue) for extra in (0, 1))
    return (low, high, xp.zeros_like(low)), (success * (1 - part), success * part, 1 - success)
