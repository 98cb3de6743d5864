"""The Bellman backup in NumPy, for small systems and for links that lose or round at random.

The minimum over the splits of the energy works on arrays with the axes (contexts, headroom, node 0,
node 1, ...). The *headroom* is the battery's capacity minus its charge, so spending raises it. A
node's axis runs over its own states: the state of its channel, and its queue.

The outcome of a random transmission is known only after the whole split is chosen. Minimising one
node at a time would let each see the outcomes of the others, so their joint options are enumerated.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax.exact import bellman
from esjax.exact.bellman import Factor, Minimum
from esjax.exact.factored_mdp import Layout, success_probabilities
from esjax.exact.value_iteration import AnyArray
from esjax.model.environment import Env


class Option(NamedTuple):
    """A positive amount of energy that one node may spend."""

    energy: int
    sending: "scipy.sparse.csr_array"  # the chances to go from each of the node's states to each
    barrier: np.ndarray  # inf in the node's states where less energy would send as much, or else 0
    code: int  # what it adds to a `Minimum.choice`

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` after sending, for each charge that can pay for it.

        The node's axis must be the first. The result is shorter by `energy` along the headroom.
        """
        after = values[:, self.energy :]
        return (self.sending @ after.reshape(len(after), -1)).reshape(after.shape)


class Sender(NamedTuple):
    """One node's axis in the arrays, and its options by rising energy."""

    axis: int
    options: list[Option]
    is_random: bool

    def swap(self, array: np.ndarray) -> np.ndarray:
        """Exchanges the node's axis with the first one."""
        return array.swapaxes(0, self.axis)

    def copy_to_front(self, array: np.ndarray) -> np.ndarray:
        return self.swap(array).copy()


def sending_matrix(
    bits: np.ndarray, success: np.ndarray, queue: np.ndarray
) -> "scipy.sparse.csr_array":
    """The chances of a node's state after sending, with a row for each option and state before.

    Args:
      bits: (options, states) the mean bits that each option sends if it succeeds.
      success: (states,) the chance that it does.
      queue: (states,) the queue. It must be the last axis of the flattened states.
    """
    success = np.broadcast_to(success, bits.shape)
    sent, chances = bellman.transmission_outcomes(bits, success, queue, np)
    rows = np.tile(np.arange(bits.size), len(sent))
    # Sending shortens the queue, which is the last axis, so it lowers the flat state by `sent`.
    columns = rows % len(queue) - np.ravel(sent)
    matrix = scipy.sparse.csr_array((np.ravel(chances), (rows, columns)), (bits.size, len(queue)))
    matrix.eliminate_zeros()
    return matrix


def senders_of(env: Env, nodes: Sequence[int], contexts: Sequence[int]) -> list[Sender]:
    """These nodes, each with the states (channel, so many contexts, queue).

    A node's options are its *menu*: the least energy that sends each number of bits.
    """
    link, senders = env.link, []
    for place, node in enumerate(nodes):
        shape = link.states[node], contexts[place], link.buffers[node] + 1
        channel, _, queue = np.indices(shape).reshape(3, -1)
        menu, num_states = link.menus[node].tolist(), len(queue)
        bits = link.mean_bits[link.first[node] + channel][:, menu].T
        sending = sending_matrix(bits, success_probabilities(env)[node][channel], queue)
        # A choice is a number in mixed radix, with a digit for each node's place in its menu.
        digit_value = math.prod(len(link.menus[later]) for later in nodes[place + 1 :])
        options = []
        for k in range(1, len(menu)):
            sends_more = np.minimum(bits[k], queue) > bits[k - 1]
            barrier = np.where(sends_more, 0.0, np.inf).reshape(-1, *[1] * (1 + len(nodes)))
            own_rows = sending[k * num_states : (k + 1) * num_states]
            options.append(Option(menu[k], own_rows, barrier, k * digit_value))
        # A deterministic node's matrix has just one entry in each row.
        senders.append(Sender(2 + place, options, is_random=sending.nnz > bits.size))
    return senders


def minimize_splits(
    after: Minimum, senders: Sequence[Sender], turns: int, turn_price: float = 0.0
) -> Minimum:
    """In each state, the least mean of the post-decision values `after` that any split leads to.

    At most `turns` of the nodes send, and each that does pays `turn_price`.
    """

    def minimize_deterministic(sender: Sender, idle: Minimum, sending: Minimum | None) -> Minimum:
        if sending is None:
            return idle
        axis_first = sending.map(sender.copy_to_front)
        return _best_option(sender, idle, lambda option: axis_first.map(option.mean), turn_price)

    random_senders = [sender for sender in senders if sender.is_random]
    if not random_senders or turns == 0:
        return bellman.minimize_nodes(after, senders, minimize_deterministic, turns)

    # The others choose before this node's outcome is known, so its mean comes before their minimum.
    first = random_senders[0]
    others = [sender for sender in senders if sender is not first]
    axis_first = after.map(first.copy_to_front)

    def best_of_others(option: Option) -> Minimum:
        mean = axis_first.map(option.mean).map(first.swap)
        return minimize_splits(mean, others, turns - 1, turn_price).map(first.swap)

    idle = minimize_splits(after, others, turns, turn_price)
    return _best_option(first, idle, best_of_others, turn_price)


def _best_option(
    sender: Sender, idle: Minimum, result_of: Callable[[Option], Minimum], turn_price: float
) -> Minimum:
    """In each state, the best of idling and a node's options. Less energy wins a tie.

    `result_of` gives an option's values in the form of `Option.mean`, with the node's axis first.
    """
    best = idle.map(sender.copy_to_front)
    for option in sender.options:
        if option.energy >= best.values.shape[1]:  # axis 1 is the headroom
            break  # not even a full battery can pay for it
        candidate, can_pay = result_of(option), np.s_[:, : -option.energy]
        values, least = candidate.values + (option.barrier + turn_price), best.values[can_pay]
        if best.choice is not None:
            np.copyto(best.choice[can_pay], candidate.choice + option.code, where=values < least)
        np.minimum(least, values, out=least)
    return best.map(sender.swap)


class HostSweep:
    """The Bellman backup of every state of a system, for flat arrays in the order of its layout."""

    def __init__(self, env: Env, layout: Layout, factors: Sequence[Factor]) -> None:
        self._factors = [x._replace(matrix=bellman.compact(x.matrix)) for x in factors]
        self._senders = senders_of(env, range(env.num_nodes), [1] * env.num_nodes)
        self._turns = env.max_senders or env.num_nodes
        # How the layout's axes are reordered and merged into those of `minimize_splits`.
        node_axes = [layout.axes_of(node) for node in range(env.num_nodes)]
        contexts = layout.context_axes[: len(layout.factors) - len(layout.fading)]
        self._layout, self._order = layout, sum(node_axes, (*contexts, 1))
        node_sizes = env.link.states * (env.link.buffers + 1)
        self._merged = (-1, env.energy_buffer + 1, *node_sizes)

    def __call__(self, values: AnyArray, spare: AnyArray | None, track: bool) -> Minimum:
        """The residual `T values - values` and, if `track`, the choices that attain it."""
        after = bellman.post_decision_values(values, self._factors, np)
        after = after.reshape(self._layout.shape).transpose(self._order)
        start = Minimum(after, np.zeros(after.shape) if track else None)
        start = start.map(lambda x: x.reshape(self._merged))
        best = minimize_splits(start, self._senders, self._turns)
        best = best.map(lambda x: x.reshape(after.shape).transpose(np.argsort(self._order)).ravel())
        return Minimum(bellman.residual(best.values, values, self._factors[0]), best.choice)
