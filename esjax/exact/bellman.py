"""The Bellman backup of the paper's system, in two halves that meet at the post-decision state.

The post-decision state holds the queues and the battery after sending and before the arrivals:

    W(x)     = cost(x) + E[V(next state) | x]                        `post_decision_values`
    (T V)(s) = min over splits a of the energy of E[W(x) | s, a]     `minimize_nodes`

Arrivals are independent, so the expectation is one small matrix product for each `Factor`. The
battery is all that couples the nodes, so the minimum can be taken one node at a time, with the
energy that is left as part of the state. Random transmissions are the exception; see `host_sweep`.

Arrays are flat, in the order of `factored_mdp.Layout`: a factor's axes follow those of the one
before, and the battery's factor is the first. The argument `xp` is NumPy or `jax.numpy`.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays.devices import precise
from esjax.exact.value_iteration import AnyArray

Node = TypeVar("Node")


class Factor(NamedTuple):
    """One slot of one independent process, from post-decision states (rows) to next states.

    Rows and columns both run over the process's context and the levels of the buffers it feeds.
    """

    matrix: Any  # (rows, rows) the transition probabilities, in NumPy, SciPy or JAX
    cost: Any  # (rows,) the part of the slot's cost that these buffers add


class Minimum(NamedTuple):
    """For each state, the least value found so far and, if it is tracked, the action behind it."""

    values: Any  # these are NumPy's arrays on the host, and JAX's on a device
    choice: Any = None  # a number with one digit for each node, which tells the amount it spends

    def map(self, function: Callable[..., AnyArray]) -> "Minimum":
        """Applies a function to the values, and to the choice if there is one."""
        choice = None if self.choice is None else function(self.choice)
        return Minimum(function(self.values), choice)

    def improved(self, other: "Minimum", allowed: AnyArray | bool, xp: ModuleType) -> "Minimum":
        """Takes `other` in the states where it is allowed and strictly lower."""
        better = (other.values < self.values) & allowed
        choice = None if self.choice is None else xp.where(better, other.choice, self.choice)
        return Minimum(xp.where(better, other.values, self.values), choice)


def compact(matrix: AnyArray) -> "np.ndarray | scipy.sparse.csr_array":
    """A matrix in the form that NumPy multiplies fastest: sparse if it is large and mostly 0."""
    is_sparse = len(matrix) > 100 and 12 * np.count_nonzero(matrix) < matrix.size
    return scipy.sparse.csr_array(matrix) if is_sparse else matrix


def expect_factor(values: AnyArray, matrix: AnyArray, xp: ModuleType) -> Any:
    """Takes the expectation over the last factor's axes, and moves those axes to the front.

    The rotation makes this a plain matrix product. One call for each factor, from the last to the
    first, restores the order of the axes.
    """
    columns = values.reshape(-1, matrix.shape[0]).T
    product = matrix @ columns if xp is np else xp.matmul(matrix, columns, **precise(xp))
    return product.ravel()


def add_costs(means: AnyArray, factors: Sequence[Factor]) -> Any:
    """Adds the outer sum of the factors' costs to the values of the post-decision states."""
    battery_cost, *data_costs = (factor.cost for factor in factors)
    queue_cost = functools.reduce(lambda a, b: (a[:, None] + b[None]).ravel(), data_costs)
    return (means.reshape(len(battery_cost), -1) + queue_cost[None] + battery_cost[:, None]).ravel()


def post_decision_values(values: AnyArray, factors: Sequence[Factor], xp: ModuleType) -> Any:
    """The slot's cost plus the expected value of the next state, for each post-decision state."""
    for factor in reversed(factors):
        values = expect_factor(values, factor.matrix, xp)
    return add_costs(values, factors)


def transmission_outcomes(
    bits: AnyArray, success: AnyArray, queue: AnyArray, xp: ModuleType
) -> tuple[Sequence[Any], Sequence[Any]]:
    """The three amounts by which a transmission may shorten a queue, and their probabilities.

    It succeeds with the mean `bits` rounded down, or succeeds with them rounded up, or is lost.
    `success` is the chance that it is not lost. The arguments broadcast against each other.
    """
    whole, part = xp.divmod(bits, 1)
    low, high = (xp.minimum(whole.astype(np.int32) + extra, queue) for extra in (0, 1))
    return (low, high, xp.zeros_like(low)), (success * (1 - part), success * part, 1 - success)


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
        # `min(k, done - 1)`: the earlier nodes cannot use more turns than there are of them.
        fewest, most = max(turns - (len(nodes) - done), 0), min(turns, done)
        by_turns = {
            k: minimize(node, by_turns[min(k, done - 1)], by_turns.get(k - 1))
            for k in range(fewest, most + 1)
        }
    return by_turns[turns]


def residual(least: AnyArray, values: AnyArray, battery: Factor) -> Any:
    """The Bellman residual `T values - values`, from the minimum `least` over the actions.

    A post-decision value includes a charge for all the headroom, or empty space, in the battery.
    Subtracting the charge for the headroom before the decision leaves that for the energy spent.
    """
    return ((least - values).reshape(len(battery.cost), -1) - battery.cost[:, None]).ravel()
