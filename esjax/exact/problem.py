"""A system as small matrices, one for each independent source of arrivals.

An array over states has, for each source in turn, a context axis and then an axis for each buffer
that the source feeds. The harvest comes first, and its axis counts the room left in the battery.
A purchase then moves a state a fixed distance forward in the flat array.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.devices import precise
from esjax.arrays.memory import check_fits
from esjax.model.environment import Env, check_single
from esjax.model.process import Outcomes

Shape = tuple[int, ...]


class Source(NamedTuple):
    """One slot of arrivals. Rows are (context, levels after sending), columns the next state."""

    kernel: Any  # (rows, rows)
    cost: Any  # (rows,) the part of the slot's cost that these buffers add


class Layout(NamedTuple):
    """The axes of an array over states."""

    sources: tuple[Shape, ...]  # each is (contexts, buffer + 1, ...)

    @classmethod
    def of(cls, env: Env, memory: bool = True) -> "Layout":
        """The states of `env`, with or without the arrival memory."""
        *data, harvest = env.processes
        parts = [(harvest, env.energy_buffer), *((process, env.data_buffer) for process in data)]
        return cls(
            tuple(
                (process.num_contexts if memory else 1, *[buffer + 1] * width)
                for process, buffer in parts
                for width in process.blocks
            )
        )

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

    @property
    def _table_order(self) -> Shape:
        return (*self.context_axes[1:], 0, *self.queue_axes, 1)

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
    return [outcomes for process in (harvest, *data) for outcomes in process.outcomes()]


def dense_law(outcomes: Outcomes, size: int) -> np.ndarray:
    """P(next context, amounts | context), with amounts cut at a full buffer of `size - 1`."""
    contexts, width = outcomes.num_contexts, outcomes.amounts.shape[1]
    shape = (contexts, contexts, *[size] * width)
    amounts = np.minimum(outcomes.amounts, size - 1).T
    cells = np.ravel_multi_index((outcomes.context, outcomes.next_context, *amounts), shape)
    return np.bincount(cells, outcomes.probability, math.prod(shape)).reshape(shape)


def kernel(law: Any, xp: Any = np) -> Any:
    """The matrix of level' = min(full, level + amount), for a law like `dense_law`'s."""
    width, size = law.ndim - 2, law.shape[-1]
    before, after = np.indices((size, size))
    # Each cell picks from [P(amount = k), P(amount >= k), 0].
    cell = np.where(after < before, 2 * size, after - before + size * (after == size - 1))
    for _ in range(width):
        law = xp.moveaxis(law, 2, -1)
        tail = xp.cumsum(law[..., ::-1], -1)[..., ::-1]
        law = xp.concatenate([law, tail, xp.zeros_like(law[..., :1])], -1)[..., cell]
    law = law.transpose(0, *range(2, law.ndim, 2), 1, *range(3, law.ndim, 2))
    return law.reshape(law.shape[0] * size**width, -1)


def data_source(law: Any, mean: Any, backlog_weight: Any, drop_weight: Any, xp: Any = np) -> Source:
    """Data arrivals with this law, and this mean in each context."""
    matrix = kernel(law, xp)
    held = np.indices(law.shape[1:])[1:].sum(0).ravel().astype(law.dtype)
    kept = xp.matmul(matrix, held, **precise(xp))
    dropped = held + xp.repeat(mean, len(held) // len(law)) - kept
    return Source(matrix, backlog_weight * held + drop_weight * dropped)


def harvest_source(law: Any, energy_weight: Any, xp: Any = np) -> Source:
    """The harvest. It charges for the room after sending, and a sweep refunds the room before."""
    matrix = kernel(law, xp).reshape(law.shape[1:] * 2)[:, ::-1, :, ::-1]
    room = np.indices(law.shape[1:])[1].ravel().astype(law.dtype)
    return Source(matrix.reshape(len(room), -1), energy_weight * room)


def sources(env: Env, outcomes: Sequence[Outcomes]) -> list[Source]:
    """The sources with these laws, the harvest first."""
    harvest = dense_law(outcomes[0], env.energy_buffer + 1)
    return [
        harvest_source(harvest, float(env.energy_weight)),
        *(node_source(env, law) for law in outcomes[1:]),
    ]


def node_source(env: Env, outcomes: Outcomes) -> Source:
    """The data source with this law."""
    law = dense_law(outcomes, env.data_buffer + 1)
    weights = float(env.backlog_weight), float(env.drop_weight)
    return data_source(law, outcomes.means(), *weights)


def closed_states(shape: Shape, law: Outcomes) -> np.ndarray:
    """A mask that leaves out contexts that never occur and buffers that never fill.

    Their long-run cost may differ from that of the empty system.
    """
    seen, count = np.arange(shape[0]) == 0, 0
    while count < (count := seen.sum()):
        live = seen[law.context] & (law.probability > 0)
        seen[law.next_context[live]] = True
    levels = ((np.arange(n) == 0) | fills for n, fills in zip(shape[1:], law.amounts[live].any(0)))
    return functools.reduce(np.logical_and.outer, levels, seen)


def possible_states(layout: Layout, outcomes: Sequence[Outcomes]) -> np.ndarray | None:
    """A set of states that no policy can leave, with the empty system in it. None if it is all."""
    harvest, *data = map(closed_states, layout.sources, outcomes)
    if harvest.all() and all(mask.all() for mask in data):
        return None
    return functools.reduce(np.logical_and.outer, data, harvest[:, ::-1]).ravel()
