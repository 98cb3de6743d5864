"""The single-node priced MDP: one node with no battery, which pays a price for its energy.

These are the subproblems of the Lagrangian relaxation in `lower_bound/`. At the price p, the node's
Bellman equation is

    g + V(s) = min over options a of  p * energy(a) + E[cost(x) + V(next state) | s, a],

where x is the post-decision state. Under a cap on senders, a turn to send has a price too, which
every option but idling pays.

Every subproblem of the bound takes its backup from `NodeMDP`.
`learn/decomposed/node_values.py` has its own, because it solves an estimated model inside `jit` and
`vmap`, where these sparse float64 matrices cannot be built.
"""

import dataclasses
import functools

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays.memory import check_fits
from esjax.exact import factored_mdp
from esjax.exact.options import NEVER, OptionTable, option_tables, transmission_outcomes
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.laws import Independent
from esjax.model.arrivals.process import Outcomes, Process
from esjax.model.environment import Env

_AUTOREGRESSIVE_STATES = 4096  # the most states of a node whose autoregressive context is kept
_MOST_OPTIONS = 2048  # for one channel state; stochastic rounding has one for each unit of energy
_AUTOREGRESSIVE_OUTCOMES = 20_000  # the most joint arrivals of such a process that are listed
_REMEDY = "use coarser units of data, or compare policies with esjax.evaluate"
_NO_FADING = Outcomes(1, np.zeros(1, int), np.zeros(1, int), np.zeros((1, 0), int), np.ones(1))


@dataclasses.dataclass(frozen=True, eq=False)
class NodeMDP:
    """One node's MDP. Its states are (channel state, context of the arrivals, queue), flattened."""

    fading: np.ndarray  # the transition matrix of the channel
    contexts: np.ndarray  # the transition matrix of the context of the arrivals
    arrivals: np.ndarray  # the transition matrix of (context, queue) under the arrivals
    cost: np.ndarray  # (states,) the expected holding and dropping cost of a post-decision state
    possible: np.ndarray  # (states,) a mask, as from `factored_mdp.closed_states`
    energy: np.ndarray  # (options, states) what each option spends; the first spends nothing
    sending: "scipy.sparse.csr_array"  # (options * states, states) to the post-decision states

    @property
    def size(self) -> int:
        return len(self.cost)

    def post_decision(self, values: np.ndarray) -> np.ndarray:
        """The slot's cost plus the expected next value, for `values` of (states, any batch)."""
        values = self.arrivals @ values.reshape(len(self.fading), len(self.arrivals), -1)
        values = self.fading @ values.reshape(len(self.fading), -1)
        return values.reshape(self.size, -1) + self.cost[:, None]

    def propagate(self, chances: np.ndarray) -> np.ndarray:
        """The distribution of the next state, from (states, any batch) of post-decision states."""
        chances = self.arrivals.T @ chances.reshape(len(self.fading), len(self.arrivals), -1)
        return (self.fading.T @ chances.reshape(len(self.fading), -1)).reshape(self.size, -1)

    @functools.cached_property
    def usage(self) -> np.ndarray:
        """(2, options, states): what each option takes of each resource, energy and turns."""
        return np.stack([self.energy, self.energy > 0])

    def payments(self, prices: np.ndarray) -> np.ndarray:
        """What each option pays: (options, states, ...), for prices of (resources, ...).

        The first resource is energy. If there is a second, it is a turn to send.
        """
        return functools.reduce(np.add, map(np.multiply.outer, self.usage, prices))

    def action_values(self, values: np.ndarray, payments: np.ndarray) -> np.ndarray:
        """Q(state, option) for these next values, in the shape of `payments`.

        The minimum over the first axis is the node's Bellman backup.
        """
        return (self.sending @ self.post_decision(values)).reshape(payments.shape) + payments

    def residual(self, prices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The Bellman residual `T values - values`, with the same prices in all slots."""
        return self.action_values(values, self.payments(prices)).min(0) - values


def all_nodes(env: Env, unit: float, most_options: int = _MOST_OPTIONS) -> list[NodeMDP]:
    """The MDP of each node, with costs divided by `unit`. Equal nodes share one object."""
    link, weights = env.link, factored_mdp.node_weights(env)
    laws = [law for process in env.data for law in _data_laws(env, process)]
    fadings = [_NO_FADING] * len(laws) if env.channels is None else env.channels.outcomes()
    made: dict[tuple[bytes, ...], NodeMDP] = {}
    nodes, size = [], 0
    for index, (law, fading, table) in enumerate(zip(laws, fadings, option_tables(env))):
        own = table.success[0], link.first[index], weights[:, index], env.is_age[index]
        key = tuple(np.asarray(field).tobytes() for field in (*law, *fading, *own))
        if key not in made:
            rows = law.num_contexts * (int(link.buffers[index]) + 1)
            count = min(link.levels.shape[1], most_options)
            size += 32 * rows * (rows + 8 * fading.num_contexts * count)
            check_fits("data_buffer", "the nodes' matrices", size, _REMEDY)
            made[key] = _node(env, index, law, fading, _coarsened(table, most_options), unit)
        nodes.append(made[key])
    return nodes


def _node(
    env: Env, index: int, law: Outcomes, fading: Outcomes, table: OptionTable, unit: float
) -> NodeMDP:
    factor = factored_mdp.queue_factor_of(env, law, [index])
    shape = (fading.num_contexts, law.num_contexts, env.data_buffers[index] + 1)
    possible = np.logical_and.outer(
        factored_mdp.closed_states(shape[:1], fading), factored_mdp.closed_states(shape[1:], law)
    ).ravel()
    channel, _, queue = np.indices(shape).reshape(3, -1)
    energy, bits, success = (column[:, channel] for column in table[:3])
    sent, chances = map(np.ravel, transmission_outcomes(bits, success, queue, np))
    rows = np.tile(np.arange(bits.size), 3)  # each has three outcomes
    entries = chances, (rows, rows % len(queue) - sent)
    sending = scipy.sparse.csr_array(entries, (bits.size, len(queue)))
    sending.eliminate_zeros()
    cost = np.tile(factor.cost / unit, shape[0])
    channel_matrix, contexts = map(factored_mdp.context_matrix, (fading, law))
    return NodeMDP(channel_matrix, contexts, factor.matrix, cost, possible, energy, sending)


def _coarsened(table: OptionTable, most: int) -> OptionTable:
    """At most so many options, with no `NEVER` among them, that are no worse than the table's.

    Each run of large amounts becomes one option, which sends the most bits of the run for its least
    energy. That can only lower the node's cost, so a lower bound stays valid.
    """
    count = int((table.energy.min(1) < NEVER).sum())
    starts, half = np.arange(count), most // 2
    if count > most:
        starts = np.union1d(starts[:half], np.geomspace(half, count - 1, half).astype(int))
    ends = np.append(starts[1:], count) - 1
    energy = np.maximum.accumulate(np.where(table.energy < NEVER, table.energy, 0))
    return OptionTable(energy[starts], *(column[ends] for column in table[1:]))


def _data_laws(env: Env, process: Process) -> list[Outcomes]:
    """The marginal arrivals at each node of a process, with the context of the whole process."""
    if isinstance(process, AutoregressiveProcess) and not _is_small(env, process):
        # The context is too large to keep. The noise alone never exceeds the arrivals, and less
        # data never costs more, so a lower bound stays valid.
        noise = Independent(process.noise).outcomes()
        return [law._replace(amounts=np.minimum(law.amounts, process.cap)) for law in noise]
    return [
        law._replace(amounts=law.amounts[:, [node]])
        for law in process.outcomes()
        for node in range(law.amounts.shape[1])
    ]


def _is_small(env: Env, process: AutoregressiveProcess) -> bool:
    if (process.cap + 1) ** process.width > _AUTOREGRESSIVE_OUTCOMES:
        return False
    return process.num_contexts * (env.data_buffer + 1) <= _AUTOREGRESSIVE_STATES
