"""A few nodes with the whole battery to themselves, who also pay a price for what they spend.

Spending by the other nodes can only lower the charge, so the group can do here all that it can do
in the real system.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from esjax.exact import factored_mdp
from esjax.exact.node_mdp import Node
from esjax.exact.sweeps import NUMPY_STATES
from esjax.model.arrivals.process import Outcomes
from esjax.model.environment import Env

_KERNEL_ENTRIES = 1e6
_TRIALS = 2e6  # states times joint offers, where chance keeps nodes from being served in turn


class Group:
    """Its states are those of each node, then the harvest's context and the room in the battery."""

    def __init__(self, env: Env, harvest: Outcomes, nodes: Sequence[Node]) -> None:
        battery = (harvest.num_contexts, env.energy_buffer + 1)
        self.nodes, self.shape = nodes, (*(node.size for node in nodes), *battery)
        self.kernel = factored_mdp.battery_source(env, harvest).kernel
        charges = factored_mdp.closed_states(battery, harvest, int(env.battery.initial_energy))
        masks = (*(node.possible for node in nodes), charges[:, ::-1])
        self.possible = functools.reduce(np.logical_and.outer, masks).ravel()
        self._menus = [_menu(node) for node in nodes]
        self._certain = [_is_certain(node) for node in nodes]

    @staticmethod
    def is_small(env: Env, nodes: Sequence[Node]) -> bool:
        """Whether these nodes can be solved together, at many prices, in seconds."""
        battery = env.processes[-1].num_contexts * (env.energy_buffer + 1)
        states = battery * math.prod(node.size for node in nodes)
        entries = battery * (battery + float(env.battery.idle_energy))
        entries += sum(node.arrivals.size for node in nodes)
        offers = math.prod(len(np.unique(x.energy)) for x in nodes if not _is_certain(x))
        return states <= NUMPY_STATES and entries <= _KERNEL_ENTRIES and states * offers <= _TRIALS

    def residual(self, price: float, values: np.ndarray) -> np.ndarray:
        """`T values - values`, at this price."""
        means = (values.reshape(-1, len(self.kernel)) @ self.kernel.T).reshape(self.shape)
        for axis, node in enumerate(self.nodes):
            means = _along(node.expect, means, axis)
        # Charging for the room after sending, less the room before, leaves what was spent.
        room = price * np.arange(self.shape[-1])
        return (self._least(means + room, 0) - room).ravel() - values

    def _least(self, means: np.ndarray, axis: int) -> np.ndarray:
        """The least over the purchases of the nodes from this one on."""
        if axis == len(self.nodes):
            return means
        # Where chance has a say, the later nodes must choose before they see how it falls.
        best, certain = self._least(means, axis + 1), self._certain[axis]
        means, best = best if certain else means, best.copy()
        for energy, sending in self._menus[axis]:
            if energy < means.shape[-1]:
                option = _along(sending.dot, means[..., energy:], axis)
                option = option if certain else self._least(option, axis + 1)
                np.minimum(best[..., :-energy], option, out=best[..., :-energy])
        return best


def _menu(node: Node) -> list[tuple[int, Any]]:
    """Each amount of energy above 0 that is on offer, and the law of the state that it leads to."""
    amounts, states = np.unique(node.energy)[1:].tolist(), np.arange(node.size)
    return [
        (x, node.sending[((node.energy <= x).sum(0) - 1) * node.size + states]) for x in amounts
    ]


def _is_certain(node: Node) -> bool:
    return node.sending.nnz == node.energy.size


def _along(function: Any, array: np.ndarray, axis: int) -> np.ndarray:
    """Applies a function of (states, anything) along one axis."""
    array = array.swapaxes(0, axis)
    return function(array.reshape(len(array), -1)).reshape(array.shape).swapaxes(0, axis)
