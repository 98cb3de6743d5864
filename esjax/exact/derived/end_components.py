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
        self._events, num_states = events, math.prod(events.shape[1:])
        source, target, num_nodes = _slot_graph(events, state, after)
        labels = _components(source, target, num_nodes, num_states)

        # An action stays in its state's component, or exits from there to a post-decision state.
        stays = labels[state] == labels[num_states + after]
        _, self._labels = np.unique(labels[:num_states], return_inverse=True)  # renumbered from 0
        self._inside = np.unique(state[stays])  # the states that are in an end component
        self._exit_from, self._exit_to = self._labels[state[~stays]], after[~stays]

    @staticmethod
    def fit(events: Events, actions: int) -> bool:
        """Whether the graph of a model fits in memory."""
        num_after = math.prod(events.shape)
        edges = sum(num_after * x.matrix.nnz // x.matrix.shape[0] for x in events.matrices)
        return _EDGE_BYTES * (edges + math.prod(events.shape[1:]) * actions) < memory.room()

    def lower_bound(self, residual: np.ndarray, start: int, sweeps: int) -> float:
        """A bound on the optimum from `start`, given `T values - values` for any values."""
        # For each component: the least mean cost of staying, and a bound for staying or leaving.
        stay_cost = np.full(self._labels.max() + 1, np.inf)
        np.minimum.at(stay_cost, self._labels[self._inside], residual[self._inside])
        bounds = np.full_like(stay_cost, stay_cost.min())
        for _ in range(sweeps):
            after, next_bounds = self._events.expect(bounds[self._labels]), stay_cost.copy()
            np.minimum.at(next_bounds, self._exit_from, after[self._exit_to])
            next_bounds = np.where(next_bounds < np.inf, next_bounds, bounds)  # inf: unreachable
            if (next_bounds <= bounds).all():
                break
            bounds = next_bounds
        return float(bounds[self._labels[start]])


def _slot_graph(
    events: Events, state: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The graph of a slot's moves: each edge's source and target, and the number of nodes.

    The states come first. Then each stage, before each event and after the last, has its own copy
    of the post-decision states. The edges of the last stage lead back to the states.
    """
    num_states, stage_size = math.prod(events.shape[1:]), math.prod(events.shape)
    stage_start, reached_places = num_states, np.unique(after)
    edges = [(state, stage_start + after)]
    for event in events.matrices:
        source, target = event.edges(reached_places, events.shape)
        edges.append((stage_start + source, stage_start + stage_size + target))
        stage_start, reached_places = stage_start + stage_size, np.unique(target)
    edges.append((stage_start + reached_places, reached_places % num_states))  # drops the layer
    source, target = map(np.concatenate, zip(*edges))
    return source, target, stage_start + stage_size


def _components(source: np.ndarray, target: np.ndarray, nodes: int, states: int) -> np.ndarray:
    """A label for each node, shared by those of one end component and by no others.

    A controller picks the edge out of each of the first `states` nodes, and chance out of the rest.
    A node from which chance can leave its strongly connected set is in no end component, so its
    edges are cut, until there is no such node.
    """
    while True:
        graph = scipy.sparse.csr_array((np.ones(len(source), bool), (source, target)), (nodes,) * 2)
        labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
        can_leak = np.zeros(nodes, bool)
        can_leak[source[(labels[source] != labels[target]) & (source >= states)]] = True
        if not can_leak.any():
            return labels
        is_kept = ~can_leak[source]
        source, target = source[is_kept], target[is_kept]
