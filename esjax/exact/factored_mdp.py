"""A system as a factored MDP, whose transition matrix is a Kronecker product of small factors.

There is one factor for each independent source of randomness: first the harvest, then each group of
data arrivals, and last each channel that changes state. An array over states has, for each factor
in turn, an axis for its *context* (what that process remembers) and one for each buffer it feeds.

The battery's axis counts its *headroom*, which is the capacity minus the charge. Spending energy
then moves a state a fixed distance forward in the flat array.
"""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.devices import precise
from esjax.arrays.memory import check_fits
from esjax.exact.bellman import Factor
from esjax.exact.value_iteration import AnyArray
from esjax.model.arrivals.process import Outcomes
from esjax.model.battery import Battery, buffer_matrix
from esjax.model.environment import Env, check_single

Shape = tuple[int, ...]
_MATRIX_BYTES = 32  # the memory allowed for each entry of a factor's matrix


class Layout(NamedTuple):
    """The axes of an array over states."""

    factors: tuple[Shape, ...]  # each is (contexts, buffer + 1, ...)
    fading: Shape = ()  # the nodes whose channels have an axis

    @classmethod
    def of(cls, env: Env, memory: bool = True) -> "Layout":
        """The layout of `env`. Without `memory`, it leaves out all contexts and channel states."""
        *data, harvest = env.processes
        sizes = iter(size + 1 for size in (env.energy_buffer, *env.data_buffers))
        factors = [
            (process.num_contexts if memory else 1, *itertools.islice(sizes, num_buffers))
            for process in (harvest, *data)
            for num_buffers in process.blocks
        ]
        channel_states = env.link.states.tolist()
        fading = tuple(node for node, count in enumerate(channel_states) if count > 1 and memory)
        return cls((*factors, *((channel_states[node],) for node in fading)), fading)

    @property
    def shape(self) -> Shape:
        return sum(self.factors, ())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def matrix_entries(self) -> int:
        """The total number of entries in the factors' transition matrices."""
        return sum(math.prod(factor) ** 2 for factor in self.factors)

    @property
    def context_axes(self) -> Shape:
        """The first axis of each factor."""
        return tuple(itertools.accumulate(map(len, self.factors[:-1]), initial=0))

    @property
    def queue_axes(self) -> Shape:
        """The axis of each node's queue. Axes 0 and 1 are the harvest's context and headroom."""
        return tuple(axis for axis in range(2, len(self.shape)) if axis not in self.context_axes)

    def axes_of(self, node: int) -> Shape:
        """The axis of a node's channel, if it has one, and that of its queue."""
        if node not in self.fading:
            return (self.queue_axes[node],)
        return len(self.shape) - len(self.fading) + self.fading.index(node), self.queue_axes[node]

    def coordinate(self, axis: int) -> tuple[np.ndarray, int]:
        """The index along `axis` of each flat state of the nodes (axes 2 on), and its stride."""
        stride = math.prod(self.shape[axis + 1 :])
        places = np.arange(math.prod(self.shape[2:]), dtype=np.int32)
        return places // stride % self.shape[axis], stride

    def queue(self, node: int) -> np.ndarray:
        """A node's queue in every state."""
        return np.tile(self.coordinate(self.queue_axes[node])[0], math.prod(self.shape[:2]))

    def channel(self, node: int) -> np.ndarray:
        """The state of a node's channel, as `coordinate` gives it, or 0 if it never changes."""
        if node not in self.fading:
            return np.zeros((), np.int32)
        return self.coordinate(self.axes_of(node)[0])[0]

    @property
    def _table_order(self) -> Shape:
        """The axes in a policy table's order: data contexts, harvest, channels, queues, battery."""
        harvest, *others = self.context_axes
        num_data = len(others) - len(self.fading)
        return (*others[:num_data], harvest, *others[num_data:], *self.queue_axes, 1)

    def to_table(self, array: Any) -> Any:
        """Reorders a flat array into the axes of a policy table: context, each queue, charge."""
        array = array.reshape(self.shape)[:, ::-1].transpose(self._table_order)  # flips headroom
        return array.reshape(-1, *array.shape[len(self.factors) :])  # merges the factors' contexts

    def from_table(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `to_table`."""
        array = array.reshape([self.shape[axis] for axis in self._table_order])
        return array.transpose(np.argsort(self._table_order))[:, ::-1].ravel()


def check_markov(env: Env) -> None:
    """Refuses anything but a single environment whose arrivals have a known law."""
    check_single(env)
    checks.untraced("env", env)
    if np.isnan(env.energy_weight):
        raise checks.InputError("env: was built from a traced number that is out of range")
    env.check_markov()


def check_size(env: Env, state_bytes: int, remedy: str) -> None:
    """`check_markov`, and a check that memory holds the factors and so many bytes a state."""
    check_markov(env)
    layout = Layout.of(env)
    size = state_bytes * layout.size + _MATRIX_BYTES * layout.matrix_entries
    check_fits("system", f"its {checks.magnitude(layout.size)} states", size, remedy)


def all_outcomes(env: Env) -> list[Outcomes]:
    """The law of one slot for each factor: the harvest, the data, and each channel that changes."""
    *data, harvest = env.processes
    channels = [] if env.channels is None else env.channels.outcomes()
    laws = [law for process in (harvest, *data) for law in process.outcomes()]
    return laws + [law for law in channels if law.num_contexts > 1]


def success_probabilities(env: Env) -> list[np.ndarray]:
    """For each node and each state of its channel, the probability that a transmission arrives."""
    return [np.ones(1)] * env.num_nodes if env.channels is None else env.channels.exact_success()


def dense_law(outcomes: Outcomes, sizes: Sequence[int]) -> np.ndarray:
    """The array P(next context, amounts | context), with each amount capped at its `size - 1`."""
    shape = (outcomes.num_contexts, outcomes.num_contexts, *sizes)
    amounts = np.minimum(outcomes.amounts, np.array(sizes, int) - 1).T
    cells = np.ravel_multi_index((outcomes.context, outcomes.next_context, *amounts), shape)
    return np.bincount(cells, outcomes.probability, math.prod(shape)).reshape(shape)


def queue_factor(
    law: AnyArray,
    means: AnyArray,
    backlog_weights: AnyArray,
    drop_weights: AnyArray,
    xp: ModuleType = np,
) -> Factor:
    """The factor of some queues, with their expected holding and dropping cost.

    Args:
      law: their arrivals, as from `dense_law`.
      means: (contexts, queues) the mean arrivals before any cap, from which the drops follow.
      backlog_weights: (queues,) the cost of a bit that is left waiting.
      drop_weights: (queues,) the cost of a bit that overflows.
      xp: NumPy, or `jax.numpy` for an estimated model.
    """
    matrix = buffer_matrix(law, xp)
    # (rows, queues) each queue before the arrivals, and then its mean after them.
    backlog = np.indices(law.shape[1:])[1:].reshape(-1, len(matrix)).T.astype(law.dtype)
    next_queue = xp.matmul(matrix, backlog, **precise(xp))
    dropped = backlog + xp.repeat(means, len(backlog) // len(law), 0) - next_queue
    return Factor(matrix, (backlog_weights[None] * backlog + drop_weights[None] * dropped).sum(1))


def battery_factor(
    law: AnyArray, battery: Battery, energy_weight: AnyArray | float, xp: ModuleType = np
) -> Factor:
    """The battery's factor: the harvest, leakage and idling.

    The law may run past the capacity, to cover idling. The factor's cost is the energy weight times
    the headroom after sending. `bellman.residual` subtracts the same for the headroom before, which
    leaves the cost of the energy spent.
    """
    contexts, levels = len(law), battery.capacity + 1
    by_charge = battery.transition_matrix(law, xp).reshape(contexts, levels, contexts, levels)
    matrix = by_charge[:, ::-1, :, ::-1].reshape(contexts * levels, -1)  # by headroom
    return Factor(matrix, energy_weight * np.tile(np.arange(levels, dtype=law.dtype), contexts))


def node_weights(env: Env, xp: ModuleType = np) -> Any:
    """(2, nodes): each node's backlog weight, and its drop weight.

    An age node is solved as a queue at which one unit arrives in every slot. Its next age is
    `backlog + 1 - dropped`, so its drop weight is minus its backlog weight, and `queue_factor_of`
    adds the constant. Charging each age one slot early changes no long-run average.
    """
    weights = env.backlog_weight, env.drop_weight
    backlog, drop = (xp.broadcast_to(xp.asarray(x), (env.num_nodes,)) for x in weights)
    return xp.stack([backlog, xp.where(env.is_age, -backlog, drop)])


def all_factors(env: Env, outcomes: Sequence[Outcomes]) -> list[Factor]:
    """The factors of `env`, from its `all_outcomes`."""
    factors, nodes = [battery_factor_of(env, outcomes[0])], iter(range(env.num_nodes))
    for law in outcomes[1:]:
        fed_nodes = list(itertools.islice(nodes, law.amounts.shape[1]))  # none, for a channel
        factors.append(queue_factor_of(env, law, fed_nodes))
    return factors


def battery_factor_of(env: Env, harvest: Outcomes) -> Factor:
    """The factor of the battery of `env`, under this harvest."""
    # Idling is paid before the charge is capped, so that much harvest past the capacity counts.
    law = dense_law(harvest, [env.energy_buffer + 1 + math.ceil(env.battery.idle_energy)])
    return battery_factor(law, env.battery, float(env.energy_weight))


def queue_factor_of(env: Env, arrivals: Outcomes, nodes: list[int]) -> Factor:
    """The factor of these nodes of `env`, under these arrivals."""
    law = dense_law(arrivals, (env.link.buffers[nodes] + 1).tolist())
    by_node = [arrivals.expect(amounts) for amounts in arrivals.amounts.T]
    means = np.reshape(by_node, (len(nodes), len(law))).T  # (contexts, nodes), even with no nodes
    backlog, drop = node_weights(env)[:, nodes].astype(float)
    factor = queue_factor(law, means, backlog, drop)
    # An age grows by 1 in each slot, which costs its weight on top of the backlog and the drop.
    return factor._replace(cost=factor.cost + backlog @ env.is_age[nodes])
