"""A system as small matrices, one for each independent source of arrivals.

An array over states has, for each source in turn, a context axis and then an axis for each buffer
that the source feeds. The harvest comes first, and its axis counts the room left in the battery.
A purchase then moves a state a fixed distance forward in the flat array. Each channel that moves
comes last, as a source that feeds nothing.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.devices import precise
from esjax.arrays.memory import check_fits
from esjax.model.arrivals.process import Outcomes
from esjax.model.battery import Battery
from esjax.model.environment import Env, check_single

Shape = tuple[int, ...]


class Factor(NamedTuple):
    """One slot of arrivals. Rows are (context, levels after sending), columns the next state."""

    kernel: Any  # (rows, rows)
    cost: Any  # (rows,) the part of the slot's cost that these buffers add


class Layout(NamedTuple):
    """The axes of an array over states."""

    sources: tuple[Shape, ...]  # each is (contexts, buffer + 1, ...)
    fading: Shape = ()  # the nodes whose channels have an axis

    @classmethod
    def of(cls, env: Env, memory: bool = True) -> "Layout":
        """The states of `env`, with or without its contexts."""
        *data, harvest = env.processes
        sizes = iter(size + 1 for size in (env.energy_buffer, *env.data_buffers))
        sources = [
            (process.num_contexts if memory else 1, *itertools.islice(sizes, width))
            for process in (harvest, *data)
            for width in process.blocks
        ]
        states = env.link.states.tolist()
        fading = tuple(node for node, count in enumerate(states) if count > 1 and memory)
        return cls((*sources, *((states[node],) for node in fading)), fading)

    @property
    def shape(self) -> Shape:
        return sum(self.sources, ())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def kernel_size(self) -> int:
        """How many entries the kernels have in all."""
        return sum(math.prod(source) ** 2 for source in self.sources)

    @property
    def context_axes(self) -> Shape:
        return tuple(np.cumsum([0, *map(len, self.sources[:-1])]).tolist())

    @property
    def queue_axes(self) -> Shape:
        return tuple(axis for axis in range(2, len(self.shape)) if axis not in self.context_axes)

    def coordinate(self, axis: int) -> tuple[np.ndarray, int]:
        """The place on an axis of each state of one battery level, and the axis's stride."""
        stride = math.prod(self.shape[axis + 1 :])
        places = np.arange(math.prod(self.shape[2:]), dtype=np.int32)
        return places // stride % self.shape[axis], stride

    def channel(self, node: int) -> Any:
        """That place for a node's channel, or 0 if it has no axis."""
        if node not in self.fading:
            return np.int32(0)
        return self.coordinate(len(self.shape) - len(self.fading) + self.fading.index(node))[0]

    @property
    def _table_order(self) -> Shape:
        axes, fed = self.context_axes, len(self.sources) - len(self.fading)
        return (*axes[1:fed], 0, *axes[fed:], *self.queue_axes, 1)

    def to_table(self, array: Any) -> Any:
        """From these axes to a policy table's: context, each queue, battery."""
        array = array.reshape(self.shape)[:, ::-1].transpose(self._table_order)
        return array.reshape(-1, *array.shape[len(self.sources) :])

    def from_table(self, array: Any) -> Any:
        """The flat array that `to_table` turns into this one."""
        array = array.reshape([self.shape[axis] for axis in self._table_order])
        return array.transpose(np.argsort(self._table_order))[:, ::-1].ravel()


def check_markov(env: Env) -> None:
    """Refuses anything but a single environment whose arrivals have a known law."""
    check_single(env)
    checks.untraced("env", env)
    for process in env.processes:
        process.check_markov()


def checked_layout(env: Env, state_bytes: int, remedy: str) -> Layout:
    """The layout of such an environment, if its arrays fit in memory."""
    check_markov(env)
    layout = Layout.of(env)
    size = state_bytes * layout.size + 32 * layout.kernel_size
    check_fits("system", f"its {checks.magnitude(layout.size)} states", size, remedy)
    return layout


def all_outcomes(env: Env) -> list[Outcomes]:
    """The law of each source, the harvest first."""
    *data, harvest = env.processes
    moves = [] if env.channels is None else env.channels.outcomes()
    laws = [law for process in (harvest, *data) for law in process.outcomes()]
    return laws + [law for law in moves if law.num_contexts > 1]


def success(env: Env) -> list[np.ndarray]:
    """For each node and state of its channel, the chance that what it sends gets through."""
    return [np.ones(1)] * env.num_nodes if env.channels is None else env.channels.exact_success()


def dense_law(outcomes: Outcomes, sizes: Sequence[int]) -> np.ndarray:
    """P(next context, amounts | context), with each amount cut at its `size - 1`."""
    shape = (outcomes.num_contexts, outcomes.num_contexts, *sizes)
    amounts = np.minimum(outcomes.amounts, np.array(sizes, int) - 1).T
    cells = np.ravel_multi_index((outcomes.context, outcomes.next_context, *amounts), shape)
    return np.bincount(cells, outcomes.probability, math.prod(shape)).reshape(shape)


def kernel(law: Any, xp: Any = np, below: int = 0) -> Any:
    """The matrix of level' = clip(level + amount, 0, full), for a law like `dense_law`'s.

    The amounts start from `-below`.
    """
    for size in np.subtract(law.shape[2:], below).tolist():
        law = xp.moveaxis(law, 2, -1)
        before, after = np.indices((size, size))
        # Each cell picks from [P(amount = k), P(amount >= k), P(amount <= k), 0].
        place, part = after - before + below, (after == size - 1) + 2 * (after == 0)
        cell = np.where(place < 0, 3 * (size + below), place + (size + below) * part)
        tails = xp.cumsum(law[..., ::-1], -1)[..., ::-1], xp.cumsum(law, -1)
        law = xp.concatenate([law, *tails, xp.zeros_like(law[..., :1])], -1)[..., cell]
    law = law.transpose(0, *range(2, law.ndim, 2), 1, *range(3, law.ndim, 2))
    return law.reshape(math.prod(law.shape[: law.ndim // 2]), -1)


def data_source(
    law: Any, means: Any, backlog_weights: Any, drop_weights: Any, xp: Any = np
) -> Factor:
    """Arrivals with this law and these means, (contexts, buffers), and each buffer's weights."""
    matrix = kernel(law, xp)
    held = np.indices(law.shape[1:])[1:].reshape(-1, len(matrix)).T.astype(law.dtype)
    kept = xp.matmul(matrix, held, **precise(xp))
    dropped = held + xp.repeat(means, len(held) // len(law), 0) - kept
    return Factor(matrix, (backlog_weights[None] * held + drop_weights[None] * dropped).sum(1))


def harvest_source(
    law: Any, size: int, battery: Battery, energy_weight: Any, xp: Any = np
) -> Factor:
    """The harvest, and what the battery loses. The law may run past `size`, to cover idling.

    It charges for the room after sending, and a sweep refunds the room before.
    """

    def spread(amounts: Any, levels: np.ndarray) -> Any:
        """The law of rounding each amount at random."""
        return xp.maximum(1 - xp.abs(amounts[:, None] - levels[None].astype(law.dtype)), 0)

    levels, shape = np.arange(size), (len(law), size) * 2
    if battery.drains:
        leakage, idle = (xp.asarray(x, law.dtype) for x in (battery.leakage, battery.idle_energy))
        net = xp.clip(np.arange(law.shape[2], dtype=law.dtype) - idle, 1 - size, size - 1)
        law = xp.matmul(law, spread(net, np.arange(1 - size, size)), **precise(xp))
        leak = spread(levels.astype(law.dtype) * (1 - leakage), levels)
        matrix = xp.matmul(
            leak[None], kernel(law, xp, size - 1).reshape(*shape[:2], -1), **precise(xp)
        )
    else:
        matrix = kernel(law, xp)
    room = np.tile(levels, len(law)).astype(law.dtype)
    return Factor(
        matrix.reshape(shape)[:, ::-1, :, ::-1].reshape(len(room), -1), energy_weight * room
    )


def node_weights(env: Env, xp: Any = np) -> Any:
    """(2, nodes): each node's backlog weight, and its drop weight."""
    weights = env.backlog_weight, env.drop_weight
    return xp.stack([xp.broadcast_to(xp.asarray(x), (env.num_nodes,)) for x in weights])


def sources(env: Env, outcomes: Sequence[Outcomes]) -> list[Factor]:
    """The sources with these laws, the harvest first."""
    ends = itertools.accumulate(law.amounts.shape[1] for law in outcomes[1:])
    data = [
        node_source(env, law, list(range(end - law.amounts.shape[1], end)))
        for law, end in zip(outcomes[1:], ends)
    ]
    return [battery_source(env, outcomes[0]), *data]


def battery_source(env: Env, outcomes: Outcomes) -> Factor:
    """The harvest's source with this law."""
    size = env.energy_buffer + 1
    law = dense_law(outcomes, [size + math.ceil(env.battery.idle_energy)])
    return harvest_source(law, size, env.battery, float(env.energy_weight))


def node_source(env: Env, outcomes: Outcomes, nodes: list[int]) -> Factor:
    """The source with this law, which feeds these nodes."""
    law = dense_law(outcomes, (env.link.buffers[nodes] + 1).tolist())
    means = np.reshape([outcomes.expect(x) for x in outcomes.amounts.T], (len(nodes), len(law))).T
    return data_source(law, means, *node_weights(env)[:, nodes].astype(float))


def closed_states(shape: Shape, law: Outcomes, first: int = 0) -> np.ndarray:
    """A mask that leaves out contexts that never occur, and levels above the `first` of a buffer
    that nothing fills. Their long-run cost may differ from that of the start.
    """
    seen, count = np.arange(shape[0]) == 0, 0
    while count < (count := seen.sum()):
        live = seen[law.context] & (law.probability > 0)
        seen[law.next_context[live]] = True
    fills = law.amounts[live].any(0)
    levels = ((np.arange(size) <= first) | is_fed for size, is_fed in zip(shape[1:], fills))
    return functools.reduce(np.logical_and.outer, levels, seen)


def possible_states(layout: Layout, outcomes: Sequence[Outcomes], charge: int) -> np.ndarray | None:
    """A set of states that no policy can leave, with the start in it. None if it is all."""
    harvest = closed_states(layout.sources[0], outcomes[0], charge)
    data = list(map(closed_states, layout.sources[1:], outcomes[1:]))
    together = _joint_contexts(outcomes)
    if all(mask.all() for mask in (harvest, *data, together)):
        return None
    apart = functools.reduce(np.logical_and.outer, data, harvest[:, ::-1])
    others = [axis for axis in range(apart.ndim) if axis not in layout.context_axes]
    return (apart & np.expand_dims(together, others)).ravel()


def _joint_contexts(outcomes: Sequence[Outcomes]) -> np.ndarray:
    """Which contexts occur together. Sources that go round like clocks never fall out of step."""
    seen, count = np.zeros([law.num_contexts for law in outcomes], bool), 0
    seen.flat[0], moves = True, []
    for law in outcomes:
        moves.append(np.zeros((law.num_contexts,) * 2, np.float32))
        np.add.at(moves[-1], (law.context, law.next_context), law.probability > 0)
    while count < (count := seen.sum()):
        after = seen
        for matrix in moves:
            after = np.tensordot(after, matrix, (0, 0)) > 0
        seen |= after
    return seen
