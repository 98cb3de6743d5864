"""Contexts that settle for good, as when a harvester may turn out to be dead.

Each closed class of contexts then has an optimal cost of its own, so the Bellman residual never
becomes constant. No action changes the chance of ending in a class. The solver may therefore
subtract from each context's cost the mean cost of where it ends up, and add that of the start. This
changes no policy's cost from the start, and gives every class the same optimum.
"""

from collections.abc import Sequence

import numpy as np

from esjax.exact.factored_mdp import Layout, context_matrix
from esjax.exact.markov_chain import MarkovChain
from esjax.exact.value_iteration import AnyArray
from esjax.model.arrivals.process import Outcomes


class LastingModes:
    """The closed classes of a system's contexts."""

    def __init__(self, layout: Layout, outcomes: Sequence[Outcomes]) -> None:
        self._shape, axes = layout.shape, layout.context_axes
        self._contexts = [size if axis in axes else 1 for axis, size in enumerate(layout.shape)]
        self._chain = MarkovChain.of_factors([context_matrix(law) for law in outcomes])
        self._laws, classes = len(outcomes), self._chain.closed_classes
        self.are_several = len(classes) > 1
        if self.are_several:
            # (classes, contexts) the chance of ending in each class.
            self._chances = self._chain.at_the_end(list(np.eye(len(classes))), 1e-14)[0]
            # A class's cost is read in one of its contexts, with empty queues and an empty battery.
            places = list(np.unravel_index([x.argmax() for x in classes], self._contexts))
            places[1] = places[1] + layout.shape[1] - 1
            self._probes = np.ravel_multi_index(places, layout.shape)

    def among(self, states: np.ndarray | None) -> np.ndarray | None:
        """Those of the states whose context lasts. They alone decide the long-run cost."""
        if np.array_equal(self._chain.recurrent, self._chain.reached):
            return states
        lasting = np.broadcast_to(self._chain.recurrent.reshape(self._contexts), self._shape)
        return lasting.ravel() if states is None else lasting.ravel() & states

    def rounding_error(self, residual: AnyArray) -> float:
        """How far probabilities that are held to 2^-32 can move the cost, through where it ends."""
        chain = self._chain
        _, slots_passing = chain.total(chain.reached & ~chain.recurrent, [np.ones(chain.size)], 0.1)
        spread = np.ptp(np.asarray(residual[self._probes]))
        return float(2.0**-32 * self._laws * slots_passing[0, chain.start] * spread)

    def levelled(self, residual: AnyArray) -> AnyArray:
        """The residual under the changed costs, with the classes' costs estimated from itself."""
        if not self.are_several:
            return residual
        ends = np.asarray(residual[self._probes], np.float64) @ self._chances
        change = (ends[0] - ends).reshape(self._contexts).astype(residual.dtype)
        return (residual.reshape(self._shape) + change).ravel()
