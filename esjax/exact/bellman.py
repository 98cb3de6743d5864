"""The Bellman backup of the average-cost MDP, in two halves that meet at the post-decision state.

The post-decision state holds the queues and the battery after sending and before the arrivals:

    W(x)     = cost(x) + E[V(next state) | x]              `post_decision_values`
    (T V)(s) = min over splits a of W(x(s, a))             `minimize_node`, once for each node

Arrivals are independent, so the expectation is one small matrix product for each factor. The
battery is all that couples the nodes, so the minimum can be taken one node at a time, with the
energy that is left as part of the state. A cap on the senders adds the turns that are left (see
`minimize_nodes`). Random transmissions are the exception; see `stochastic_transmission`.

Arrays are flat, in the order of `factored_mdp.Layout`. The argument `xp` is `jax.numpy`, or NumPy,
which spares a small problem its compilation.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays.devices import precise
from esjax.exact.options import NEVER, Transmission, Transmissions
from esjax.exact.value_iteration import AnyArray

Node = TypeVar("Node")


class Factor(NamedTuple):
    """One slot of one independent process, from post-decision states (rows) to next states.

    Rows and columns both run over the process's context and the levels of the buffers it feeds.
    """

    matrix: Any  # (rows, rows) the transition probabilities
    cost: Any  # (rows,) the part of the slot's cost that these buffers add


class Minimum(NamedTuple):
    """For each state, the least value found so far and, if it is tracked, the action behind it."""

    values: Any
    choice: Any = None  # a mixed-radix number, with an `OptionTable.digit` for each node

    def with_digit(self, digit: int, radix: int) -> "Minimum":
        """The same values, with one more node's option as the lowest digit of the choice."""
        return self if self.choice is None else Minimum(self.values, self.choice * radix + digit)

    def improved(self, other: "Minimum", allowed: AnyArray | bool, xp: ModuleType) -> "Minimum":
        """Takes `other` in the states where it is allowed and strictly lower."""
        better = (other.values < self.values) & allowed
        choice = None if self.choice is None else xp.where(better, other.choice, self.choice)
        return Minimum(xp.where(better, other.values, self.values), choice)


def compact(matrix: np.ndarray) -> "np.ndarray | scipy.sparse.csr_array":
    """A factor's matrix in the form that NumPy multiplies fastest. A large buffer's is sparse."""
    is_sparse = len(matrix) > 100 and 12 * np.count_nonzero(matrix) < matrix.size
    return scipy.sparse.csr_array(matrix) if is_sparse else matrix


def expect_factor(values: AnyArray, matrix: AnyArray, xp: ModuleType) -> Any:
    """Takes the expectation over the last factor's axes, and moves those axes to the front.

    The rotation makes this a plain matrix product. One call for each factor, from the last to the
    first, restores the order of the axes.
    """
    columns = values.reshape(-1, matrix.shape[0]).T
    return (matrix @ columns if xp is np else xp.matmul(matrix, columns, **precise(xp))).ravel()


def add_costs(means: AnyArray, factors: Sequence[Factor]) -> Any:
    """Adds each factor's cost to the value of every post-decision state."""
    harvest, *data = (factor.cost for factor in factors)
    queues = functools.reduce(lambda first, second: (first[:, None] + second[None]).ravel(), data)
    return (means.reshape(len(harvest), -1) + queues[None] + harvest[:, None]).ravel()


def post_decision_values(values: AnyArray, factors: Sequence[Factor], xp: ModuleType) -> Any:
    """The slot's cost plus the expected value of the next state, for each post-decision state."""
    for factor in reversed(factors):
        values = expect_factor(values, factor.matrix, xp)
    return add_costs(values, factors)


def minimize_nodes(
    start: Minimum,
    nodes: Sequence[Node],
    minimize: Callable[[Node, Minimum, Minimum | None], Minimum],
    turns: int | None,
) -> Minimum:
    """Minimises over deterministic nodes one at a time, when at most `turns` of them may send.

    With M(j, k) the minimum over the first j nodes of which at most k send,

        M(j, k) = min(M(j - 1, k) if node j idles, M(j - 1, k - 1) after each of its transmissions).

    Args:
      start: the post-decision values, which are M(0, k).
      nodes: what `minimize` needs to know of each node.
      minimize: that equation, from the node, M(j - 1, k), and M(j - 1, k - 1) or None if k is 0.
      turns: the cap, or None. With no cap only M(j, j) is needed, from M(j - 1, j - 1) alone.
    """
    turns = len(nodes) if turns is None else min(turns, len(nodes))
    by_turns = {0: start}  # M(done, k) for each k that can still lead to M(all nodes, turns)
    for done, node in enumerate(nodes, 1):
        needed = range(max(turns - (len(nodes) - done), 0), min(turns, done) + 1)
        by_turns = {
            k: minimize(node, by_turns[min(k, done - 1)], by_turns.get(k - 1)) for k in needed
        }
    return by_turns[turns]


def minimize_node(
    idle: Minimum,
    read: Callable[[Transmission], Minimum] | None,
    state: tuple[AnyArray, AnyArray, AnyArray],
    options: Transmissions,
    xp: ModuleType,
) -> Minimum:
    """Minimises over one deterministic node's options, given the minimum over the earlier nodes.

    Args:
      idle: that earlier minimum, if this node sends nothing.
      read: gives it at the states to which a transmission leads. None forbids the node to send.
      state: for each state, the node's queue, the state of its channel, and the battery's charge.
      options: the node's transmissions. The first is to send nothing.
      xp: the array library.
    """
    queue, channel, charge = state
    radix = options[-1].digit + 1
    best = idle.with_digit(0, radix)
    if read is None:
        return best
    for option in options[1:]:
        # One comparison over all states tests both the charge and the queue.
        allowed = queue >= xp.where(charge >= option.energy, np.int32(option.least_queue), NEVER)
        if option.states is not None:
            allowed &= functools.reduce(xp.logical_or, (channel == x for x in option.states))
        best = best.improved(read(option).with_digit(option.digit, radix), allowed, xp)
    return best


def residual(least: AnyArray, values: AnyArray, harvest: Factor) -> Any:
    """The Bellman residual `T values - values`, from the minimum `least` over the actions.

    A post-decision value includes a charge for all the headroom in the battery. Subtracting the
    charge for the headroom before the decision leaves the cost of just the energy that was spent.
    """
    return ((least - values).reshape(len(harvest.cost), -1) - harvest.cost[:, None]).ravel()
