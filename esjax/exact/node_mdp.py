"""Each node as a small decision problem of its own, cut loose from the battery."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays.memory import check_fits
from esjax.exact import factored_mdp
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.laws import Independent
from esjax.model.arrivals.process import Outcomes, Process
from esjax.model.environment import Env

_AUTOREGRESSIVE_STATES = 4096  # of one node with its arrival memory
_OFFERS = 2048  # in one state of a channel; a stochastic rounding has one for each unit of energy
_REMEDY = "use coarser units of data, or compare policies with esjax.evaluate"
_STEADY = Outcomes(1, np.zeros(1, int), np.zeros(1, int), np.zeros((1, 0), int), np.ones(1))


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A node whose states are (channel, context of its arrivals, queue), in one flat axis."""

    fading: np.ndarray  # (channel's states,) * 2, the moves of the channel
    moves: np.ndarray  # (channel's states * contexts,) * 2, with those of the arrivals' context
    arrivals: np.ndarray  # (contexts * queues,) * 2, the kernel of the data
    cost: np.ndarray  # (states,) of the backlog and the drops, just after sending
    possible: np.ndarray  # (states,) a mask that holds the start and that no policy can leave
    energy: np.ndarray  # (offers, states) what each offer takes; the first takes nothing
    sending: Any  # (offers * states, states) sparse, the law of the state that each leads to

    @property
    def size(self) -> int:
        return len(self.cost)

    def expect(self, values: np.ndarray) -> np.ndarray:
        """The slot's cost plus the mean next value, for (states, anything) just after sending."""
        values = self.arrivals @ values.reshape(len(self.fading), len(self.arrivals), -1)
        values = self.fading @ values.reshape(len(self.fading), -1)
        return values.reshape(self.size, -1) + self.cost[:, None]

    def spread(self, chances: np.ndarray) -> np.ndarray:
        """The law of the next state, from (states, anything) just after sending."""
        chances = self.arrivals.T @ chances.reshape(len(self.fading), len(self.arrivals), -1)
        return (self.fading.T @ chances.reshape(len(self.fading), -1)).reshape(self.size, -1)

    def offers(self, values: np.ndarray, paid: np.ndarray) -> np.ndarray:
        """The worth of each offer, if it costs `paid`: (offers, states, anything)."""
        return (self.sending @ self.expect(values)).reshape(paid.shape) + paid


def all_nodes(env: Env, unit: float, offers: int = _OFFERS) -> list[Node]:
    """The nodes, with costs in this unit and at most so many offers. Equal ones are one object."""
    link, weights = env.link, factored_mdp.node_weights(env)
    laws = [law for process in env.processes[:-1] for law in _data_laws(env, process)]
    fadings = [_STEADY] * len(laws) if env.channels is None else env.channels.outcomes()
    made: dict[Any, Node] = {}
    nodes, size = [], 0
    for index, (law, fading, success) in enumerate(zip(laws, fadings, factored_mdp.success(env))):
        fields = *law, *fading, success, link.first[index], weights[:, index]
        key = tuple(np.asarray(field).tobytes() for field in fields)
        if key not in made:
            rows = law.num_contexts * (int(link.buffers[index]) + 1)
            count = min(link.levels.shape[1], offers)
            size += 32 * rows * (rows + 8 * fading.num_contexts * count)
            check_fits("data_buffer", "the nodes' matrices", size, _REMEDY)
            made[key] = _node(env, index, law, fading, success, unit, offers)
        nodes.append(made[key])
    return nodes


def moves(law: Outcomes) -> np.ndarray:
    """The transition matrix of a law's contexts."""
    matrix = np.zeros((law.num_contexts,) * 2)
    np.add.at(matrix, (law.context, law.next_context), law.probability)
    return matrix


def _node(
    env: Env, index: int, law: Outcomes, fading: Outcomes, success: Any, unit: float, most: int
) -> Node:
    source = factored_mdp.node_source(env, law, [index])
    shape = (fading.num_contexts, law.num_contexts, env.data_buffers[index] + 1)
    possible = np.logical_and.outer(
        factored_mdp.closed_states(shape[:1], fading), factored_mdp.closed_states(shape[1:], law)
    )
    channel, _, queue = np.indices(shape).reshape(3, -1)
    energy, bits = (table[:, channel] for table in _offers(env, index, most))
    whole, part = np.divmod(bits, 1)
    through, states = success[channel], np.arange(math.prod(shape))
    # The bits are lost, or get through rounded down, or get through rounded up.
    sent = np.stack([np.zeros_like(whole), whole, whole + 1])
    chances = np.stack(np.broadcast_arrays(1 - through, through * (1 - part), through * part))
    after = states - np.minimum(sent.astype(int), queue)
    rows = np.tile(np.arange(bits.size), len(sent))
    sending = scipy.sparse.csr_array(
        (chances.ravel(), (rows, after.ravel())), (bits.size, len(states))
    )
    sending.eliminate_zeros()
    cost = np.tile(source.cost / unit, shape[0])
    both = np.kron(moves(fading), moves(law))
    return Node(moves(fading), both, source.kernel, cost, possible.ravel(), energy, sending)


def _offers(env: Env, index: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """(offers, channel's states): the amounts of energy worth spending, and their mean bits."""
    link, kinds = env.link, env.link.kinds_of(index)
    count = 1 + int(link.levels[kinds].argmax(1).max())
    starts = np.arange(count)
    if count > most:
        # A run of large amounts becomes one offer: the most bits of any, for the least energy.
        half = most // 2
        starts = np.union1d(starts[:half], np.geomspace(half, count - 1, half).astype(int))
    ends = np.append(starts[1:], count) - 1
    return link.levels[kinds, starts].T, link.level_bits[kinds, ends].T


def _data_laws(env: Env, process: Process) -> list[Outcomes]:
    """The arrivals at each node of a process, with the context of the whole process."""
    if isinstance(process, AutoregressiveProcess) and not _is_small(env, process):
        # The noise alone is never more than the arrivals, and less data never costs more.
        noise = Independent(process.noise).outcomes()
        return [law._replace(amounts=np.minimum(law.amounts, process.cap)) for law in noise]
    return [
        law._replace(amounts=law.amounts[:, [node]])
        for law in process.outcomes()
        for node in range(law.amounts.shape[1])
    ]


def _is_small(env: Env, process: AutoregressiveProcess) -> bool:
    if (process.cap + 1) ** process.width > 20_000:
        return False
    return process.num_contexts * (env.data_buffer + 1) <= _AUTOREGRESSIVE_STATES
