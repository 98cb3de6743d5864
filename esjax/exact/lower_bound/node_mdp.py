"""The subproblem of one node in the Lagrangian relaxation: it has no battery, and buys its energy.

At the price p, the node's Bellman equation is

    g + V(s) = min over options a of  p * energy(a) + E[cost(x) + V(next state) | s, a],

where x is the post-decision state. There are one or two *resources*, each with a price: energy and,
under a cap on senders, a turn to send, which every option but idling takes.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays.memory import check_fits
from esjax.exact import factored_mdp
from esjax.exact.bellman import Factor
from esjax.exact.contexts import closed_states, context_matrix
from esjax.exact.host_sweep import sending_matrix
from esjax.exact.markov_chain import Kronecker, MarkovChain
from esjax.exact.value_iteration import DAMPING, rounding_error
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.laws import Independent
from esjax.model.arrivals.process import Outcomes, Process
from esjax.model.environment import Env

_AUTOREGRESSIVE_STATES = 4096  # the most states of a node whose autoregressive context is kept
_AUTOREGRESSIVE_OUTCOMES = 20_000  # the most joint arrivals of such a process that are listed
_MOST_OPTIONS = 2048  # for one channel state; stochastic rounding has one for each unit of energy
_REMEDY = "use coarser units of data, or compare policies with esjax.evaluate"
_NO_FADING = Outcomes(1, np.zeros(1, int), np.zeros(1, int), np.zeros((1, 0), int), np.ones(1))

_SWEEPS = 12  # in a round of a `PricedNode`; convergence is tested after each round
_ROUGH_ROUNDS, _ROUGH = 20, 1e-2  # for an estimate: the most rounds, and the change that ends them
_FINE_ROUNDS, _FINE = 100, 1e-4  # for a bound: the most rounds, and the relative gap that ends them


@dataclasses.dataclass(frozen=True, eq=False)
class NodeMDP:
    """One node's MDP. Its states are (channel state, context of the arrivals, queue), flattened."""

    index: int  # of the node, or of the first that is equal to it
    factors: tuple[Factor, Factor]  # of the channel, and of the arrivals with their cost
    contexts: np.ndarray  # the transition matrix of the context of the arrivals
    possible: np.ndarray  # (states,) a mask of those that can occur
    usage: np.ndarray  # (2, options, states) what each option takes of each resource
    sending: "scipy.sparse.csr_array"  # (options * states, states) to the post-decision states


def all_nodes(env: Env, unit: float, most_options: int = _MOST_OPTIONS) -> list[NodeMDP]:
    """The MDP of each node, with costs divided by `unit`. Equal nodes share one object."""
    link, weights = env.link, factored_mdp.node_weights(env)
    laws = [law for process in env.data for law in _data_laws(env, process)]
    fadings = [_NO_FADING] * len(laws) if env.channels is None else env.channels.outcomes()
    successes = factored_mdp.success_probabilities(env)
    mdp_by_key: dict[tuple[bytes, ...], NodeMDP] = {}
    nodes, total_bytes = [], 0
    for index, (law, fading, success) in enumerate(zip(laws, fadings, successes)):
        settings = success, link.first[index], weights[:, index], env.is_age[index]
        key = tuple(np.asarray(field).tobytes() for field in (*law, *fading, *settings))
        if key not in mdp_by_key:
            shape = fading.num_contexts, law.num_contexts, env.data_buffers[index] + 1
            energy, bits = _options(env, index, most_options)
            rows = math.prod(shape[1:])
            # Allow for the dense matrix of the arrivals, and for each option's sparse rows.
            total_bytes += 32 * rows * (rows + 8 * energy.size)
            check_fits("data_buffer", "the nodes' matrices", total_bytes, _REMEDY)
            channel, _, queue = np.indices(shape).reshape(3, -1)
            arrivals = factored_mdp.queue_factor_of(env, law, [index])
            fading_factor = Factor(context_matrix(fading), np.zeros(fading.num_contexts))
            possible = np.outer(closed_states(shape[:1], fading), closed_states(shape[1:], law))
            mdp_by_key[key] = NodeMDP(
                index=index,
                factors=(fading_factor, Factor(arrivals.matrix, arrivals.cost / unit)),
                contexts=context_matrix(law),
                possible=possible.ravel(),
                usage=np.stack([energy, energy > 0])[..., channel],
                sending=sending_matrix(bits[:, channel], success[channel], queue),
            )
        nodes.append(mdp_by_key[key])
    return nodes


def _options(env: Env, node: int, most_options: int) -> tuple[np.ndarray, np.ndarray]:
    """The energy and the mean bits of at most so many options of a node: (options, channel states).

    If it has more, each run of large amounts becomes one option, which sends the most bits of the
    run for its least energy. That can only lower the node's cost, so a lower bound stays valid.
    """
    curves = env.link.curves_of(node)
    energy, bits = env.link.levels[curves].T, env.link.level_bits[curves].T
    count = int(energy.argmax(0).max()) + 1  # any later rows only repeat the last level
    starts, half = np.arange(count), most_options // 2
    if count > most_options:
        # Half of the options are the smallest amounts, and the other runs grow geometrically.
        starts = np.union1d(starts[:half], np.geomspace(half, count - 1, half).astype(int))
    ends = np.append(starts[1:], count) - 1
    return energy[starts], bits[ends]


def _data_laws(env: Env, process: Process) -> list[Outcomes]:
    """The marginal arrivals at each node of a process, with the context of the whole process."""
    if isinstance(process, AutoregressiveProcess) and (
        (process.cap + 1) ** process.width > _AUTOREGRESSIVE_OUTCOMES
        or process.num_contexts * (env.data_buffer + 1) > _AUTOREGRESSIVE_STATES
    ):
        # The context is too large to keep. The noise alone never exceeds the arrivals, and less
        # data never costs more, so a lower bound stays valid.
        noise = Independent(process.noise).outcomes()
        return [law._replace(amounts=np.minimum(law.amounts, process.cap)) for law in noise]
    return [
        law._replace(amounts=law.amounts[:, [node]])
        for law in process.outcomes()
        for node in range(law.amounts.shape[1])
    ]


class Response(NamedTuple):
    """The long-run averages of a node's best response to some prices."""

    cost: float  # per slot, with its payments
    spent: np.ndarray  # (resources, contexts) the mean use in each context, times its share


class PricedNode:
    """A node that sees the harvest's context, on which the prices (resources, contexts) depend.

    Its arrays are (node states, harvest contexts). Each call starts from the values, and from the
    share of the time spent in each state, that the last call left.
    """

    def __init__(self, node: NodeMDP, harvest: np.ndarray, shares: np.ndarray) -> None:
        """`harvest` is the transition matrix of the contexts, and `shares` their stationary law."""
        self.node, self._shares, (channel, arrivals) = node, shares, node.factors
        self._cost = np.tile(arrivals.cost, len(channel.cost))[:, None]
        matrices = channel.matrix, arrivals.matrix, harvest
        # The first takes values one slot back, and the second moves a distribution one slot on.
        self._chance, self._flow = Kronecker(matrices), Kronecker([x.T for x in matrices])
        # Periodic contexts stay in step, so only some of their combinations can occur.
        joint_contexts = MarkovChain.of_factors([channel.matrix, node.contexts, harvest]).reached
        queue_levels = len(arrivals.cost) // len(node.contexts)
        by_state = joint_contexts.reshape(-1, len(shares)).repeat(queue_levels, 0)
        self.possible = by_state & node.possible[:, None]
        self._values = np.zeros(self.possible.shape)
        self._occupancy = self.possible * shares / np.maximum(self.possible.sum(0), 1)

    def _payments(self, prices: np.ndarray) -> np.ndarray:
        """What each option pays: (options, states, contexts)."""
        prices = prices.reshape(-1, len(self._shares))
        return np.tensordot(self.node.usage[: len(prices)], prices, (0, 0))

    def _action_values(self, values: np.ndarray, payments: np.ndarray) -> np.ndarray:
        """Q(option, state, context) for these next values and these payments."""
        after = self._chance.expect(values).reshape(self.possible.shape) + self._cost
        return (self.node.sending @ after).reshape(payments.shape) + payments

    def residual(self, prices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The Bellman residual `T values - values`, for flat values."""
        return self._action_values(values, self._payments(prices)).min(0).ravel() - values

    def best_response(self, prices: np.ndarray) -> Response:
        """Estimates the optimal policy at these prices, and then its stationary distribution."""
        payments, usage = self._payments(prices), self.node.usage[: len(prices), ..., None]
        for _ in range(_ROUGH_ROUNDS):
            previous = self._values
            q = self._improve(payments)
            if (self._occupancy * np.abs(self._values - previous)).sum() < _ROUGH:
                break
        # (options, states, contexts) whether each option is the best.
        is_chosen = q.argmin(0) == np.arange(len(q))[:, None, None]
        sending_flow = self.node.sending.T
        for _ in range(_ROUGH_ROUNDS):
            previous = self._occupancy
            for _ in range(_SWEEPS):
                by_option = (is_chosen * self._occupancy).reshape(-1, len(self._shares))
                after = self._flow.expect(sending_flow @ by_option).reshape(previous.shape)
                self._occupancy = self._occupancy + DAMPING * (after - self._occupancy)
            if np.abs(self._occupancy - previous).sum() < _ROUGH:
                break
        # Under a policy's stationary distribution, the mean residual is the policy's mean cost.
        cost = (self._occupancy * (q.min(0) - self._values)).sum()
        spent = [(is_chosen * self._occupancy * taken).sum((0, 1)) for taken in usage]
        return Response(float(cost), np.stack(spent))

    def cost_bound(self, prices: np.ndarray) -> float:
        """A rigorous lower bound on the node's optimal cost at these prices.

        A day is a slow cycle, on which the usual bounds of value iteration would close very slowly.
        But no policy changes the stationary share of a context h, so for any values V,

            optimal cost >= sum over h of share(h) * min over s of (T V - V)(s, h).

        The sweeps then need only outlast the mixing time of the node itself.
        """
        payments, best, is_recurrent = self._payments(prices), -math.inf, self._shares > 0
        shares, states = self._shares[is_recurrent], self.possible[:, is_recurrent]
        for _ in range(_FINE_ROUNDS):
            q = self._improve(payments)
            residual = (q.min(0) - self._values)[:, is_recurrent]
            low = float(shares @ residual.min(0, where=states, initial=np.inf))
            high = float(shares @ residual.max(0, where=states, initial=-np.inf))
            best = max(best, low - rounding_error(self._values, low, laws=3, states=self.possible))
            if high - low <= _FINE * max(low, 0.1):
                break
        return best

    def _improve(self, payments: np.ndarray) -> np.ndarray:
        """Runs a round of value iteration, and returns Q(option, state, context) after it."""
        for _ in range(_SWEEPS):
            least = self._action_values(self._values, payments).min(0)
            self._values = self._values + DAMPING * (least - self._values)
        # Subtracting a constant for each context changes neither the policy nor the bound.
        first_possible = self.possible.argmax(0)
        self._values -= self._values[first_possible, np.arange(len(self._shares))]
        return self._action_values(self._values, payments)
