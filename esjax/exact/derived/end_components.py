"""A lower bound on the long-run cost of a model whose runs can end up in different places.

An *end component* is a set of states in which a controller can keep a run for ever, and visit all
of them. Every run ends up in one, and there its mean cost is at least the least residual of that
component. So the optimum is at least the least mean of those numbers that a controller can steer
for. With each component taken as one state, that is found by an iteration from below, of which
every step is a bound (Ashok, Chatterjee, Daca, Kretinsky and Meggendorfer).
"""

import math

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays import memory
from esjax.exact.derived.events import Events

_EDGE_BYTES = 64


class EndComponents:
    """The maximal end components among the states that a model can reach."""

    def __init__(self, events: Events, state: np.ndarray, after: np.ndarray) -> None:
        """The controller can go from `state[k]` to the post-decision state `after[k]`."""
        self._events, size = events, math.prod(events.shape[1:])
        # The graph has the states, and then a copy of the post-decision states for each stage:
        # before each event, and after the last, from where an edge leads back to the state.
        width, stage = math.prod(events.shape), size
        edges, met = [(state, stage + after)], np.unique(after)
        for event in events.matrices:
            source, target = event.edges(met, events.shape)
            edges.append((stage + source, stage + width + target))
            met, stage = np.unique(target), stage + width
        edges.append((stage + met, met % size))
        source, target = map(np.concatenate, zip(*edges))
        labels = _components(source, target, stage + width, size)

        # An action either stays in its state's component, or is an exit from it.
        stays = labels[state] == labels[size + after]
        self._labels = np.unique(labels[:size], return_inverse=True)[1]
        self._inside = np.unique(state[stays])
        self._exit_from, self._exit_to = self._labels[state[~stays]], after[~stays]

    @staticmethod
    def fit(events: Events, actions: int) -> bool:
        """Whether the graph of a model fits in memory."""
        width = math.prod(events.shape)
        edges = sum(width * x.matrix.nnz // x.matrix.shape[0] for x in events.matrices)
        return _EDGE_BYTES * (edges + math.prod(events.shape[1:]) * actions) < memory.room()

    def lower_bound(self, residual: np.ndarray, start: int, sweeps: int) -> float:
        """A bound on the optimum from `start`, given `T values - values` for any values."""
        # For each component: the least mean cost of staying, and a bound for staying or leaving.
        staying = np.full(self._labels.max() + 1, np.inf)
        np.minimum.at(staying, self._labels[self._inside], residual[self._inside])
        bounds = np.full_like(staying, staying.min())
        for _ in range(sweeps):
            after, higher = self._events.expect(bounds[self._labels]), staying.copy()
            np.minimum.at(higher, self._exit_from, after[self._exit_to])
            higher = np.where(higher < np.inf, higher, bounds)  # no run reaches the others
            if (higher <= bounds).all():
                break
            bounds = higher
        return float(bounds[self._labels[start]])


def _components(source: np.ndarray, target: np.ndarray, nodes: int, states: int) -> np.ndarray:
    """A label for each node, shared by those of one end component and by no others.

    A controller picks the edge out of each of the first `states` nodes, and chance out of the rest.
    A node from which chance can leave its strongly connected set is in no end component, so its
    edges are cut, until there is no such node.
    """
    while True:
        graph = scipy.sparse.csr_array((np.ones(len(source), bool), (source, target)), (nodes,) * 2)
        labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
        leaks = np.zeros(nodes, bool)
        leaks[source[(labels[source] != labels[target]) & (source >= states)]] = True
        if not leaks.any():
            return labels
        kept = ~leaks[source]
        source, target = source[kept], target[kept]
