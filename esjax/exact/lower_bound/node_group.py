"""A subproblem of the relaxation: a few nodes that pay for energy, and have the battery alone.

Spending by the other nodes can only lower the charge, so the group can do here all that it can do
in the real system, and its optimal cost is a lower bound. Unlike single nodes, it feels the
battery's limits and the cap on senders, which makes the bound tighter.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from esjax.exact import factored_mdp
from esjax.exact.node_mdp import NodeMDP
from esjax.exact.sweeps import NUMPY_STATES
from esjax.model.arrivals.process import Outcomes
from esjax.model.environment import Env

_MATRIX_ENTRIES = 1e6
_MOST_PAIRS = 2e6  # the most pairs of a state and a joint option of the stochastic nodes


class NodeGroup:
    """The group's MDP. Its axes are each node's states, the harvest's context, and the headroom."""

    def __init__(self, env: Env, harvest: Outcomes, nodes: Sequence[NodeMDP]) -> None:
        battery = (harvest.num_contexts, env.energy_buffer + 1)
        self.nodes, self.shape = nodes, (*(node.size for node in nodes), *battery)
        self.matrix = factored_mdp.battery_factor_of(env, harvest).matrix
        charges = factored_mdp.closed_states(battery, harvest, int(env.battery.initial_energy))
        masks = (*(node.possible for node in nodes), charges[:, ::-1])
        self.possible = functools.reduce(np.logical_and.outer, masks).ravel()
        self._options = [_by_energy(node) for node in nodes]
        self._turns = env.max_senders or len(nodes)
        self._certain = [_is_deterministic(node) for node in nodes]

    @staticmethod
    def is_small(env: Env, nodes: Sequence[NodeMDP]) -> bool:
        """Whether these nodes can be solved together, at many prices, in seconds."""
        battery = env.harvest.num_contexts * (env.energy_buffer + 1)
        states = battery * math.prod(node.size for node in nodes)
        entries = battery * (battery + float(env.battery.idle_energy))
        entries += sum(node.arrivals.size for node in nodes)
        options = math.prod(len(np.unique(x.energy)) for x in nodes if not _is_deterministic(x))
        return (
            states <= NUMPY_STATES
            and entries <= _MATRIX_ENTRIES
            and states * options <= _MOST_PAIRS
        )

    def residual(self, prices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`T values - values`, at these prices; see `NodeMDP.payments`."""
        means = (values.reshape(-1, len(self.matrix)) @ self.matrix.T).reshape(self.shape)
        for axis, node in enumerate(self.nodes):
            means = _along(node.post_decision, means, axis)
        # A charge on the headroom after sending, less that before, is a charge on the energy spent.
        headroom = prices[0] * np.arange(self.shape[-1])
        least = self._minimize(means + headroom, 0, self._turns, prices[1:].sum())
        return (least - headroom).ravel() - values

    def _minimize(self, means: np.ndarray, axis: int, turns: int, fee: float) -> np.ndarray:
        """The minimum of post-decision values over the options of the nodes from `axis` on.

        At most `turns` of them send, and each that does pays `fee`.

        This is the minimum over splits that `sweeps.Sweep` takes, on the same options. It stays in
        NumPy for stochastic nodes too, where a `Sweep` would compile a program for each distinct
        group.
        """
        if axis == len(self.nodes) or not turns:
            return means
        rest = functools.partial(self._minimize, axis=axis + 1, fee=fee)
        best, certain = rest(means, turns=turns), self._certain[axis]
        # After a stochastic node, the later nodes must choose before its outcome is known, so the
        # expectation comes before their minimum. After a deterministic one, the order is free.
        if certain:
            means = best if turns >= len(self.nodes) - axis else rest(means, turns=turns - 1)
        means, best = means + fee, best.copy()
        for energy, sending in self._options[axis]:
            if energy < means.shape[-1]:
                option = _along(sending.dot, means[..., energy:], axis)
                option = option if certain else rest(option, turns=turns - 1)
                np.minimum(best[..., :-energy], option, out=best[..., :-energy])
        return best


def _by_energy(node: NodeMDP) -> list[tuple[int, "scipy.sparse.csr_array"]]:
    """Each positive amount that the node may spend, with its matrix to post-decision states."""
    amounts, states = np.unique(node.energy)[1:].tolist(), np.arange(node.size)
    dearest = {x: (node.energy <= x).sum(0) - 1 for x in amounts}  # the option it buys, by state
    return [(x, node.sending[option * node.size + states]) for x, option in dearest.items()]


def _is_deterministic(node: NodeMDP) -> bool:
    return node.sending.nnz == node.energy.size


def _along(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, axis: int
) -> np.ndarray:
    """Applies a function of (states, anything) along one axis."""
    array = array.swapaxes(0, axis)
    return function(array.reshape(len(array), -1)).reshape(array.shape).swapaxes(0, axis)
