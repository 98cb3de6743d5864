"""Which states count for the long-run cost, as far as the contexts decide that.

A *context* is what an arrival process or a channel remembers, and no action moves it. A state that
cannot occur may have a long-run cost of its own, so the span of the Bellman residual would never
close if it were counted.

Contexts may also settle for good, as when a harvester may turn out to be dead. Each closed class of
contexts then has an optimal cost of its own. No action changes the chance of ending in a class, so
the solver may subtract from each context's cost the mean cost of where it ends up, and add that of
the start. This changes no policy's cost from the start, and gives every class the same optimum.
"""

import functools
from collections.abc import Sequence

import numpy as np

from esjax.exact.factored_mdp import Layout, Shape
from esjax.exact.markov_chain import MarkovChain
from esjax.exact.value_iteration import AnyArray
from esjax.model.arrivals.process import Outcomes


def context_matrix(law: Outcomes) -> np.ndarray:
    """The transition matrix of a law's contexts."""
    matrix = np.zeros((law.num_contexts,) * 2)
    np.add.at(matrix, (law.context, law.next_context), law.probability)
    return matrix


def closed_states(shape: Shape, law: Outcomes, first: int = 0) -> np.ndarray:
    """A mask of one factor's (context, level of each buffer) that no run from the start leaves.

    It excludes contexts that never occur, and the levels above the `first` one of a buffer that
    nothing ever fills.
    """
    context_occurs = MarkovChain.of_factors([context_matrix(law)]).reached
    is_fed = law.amounts[context_occurs[law.context] & (law.probability > 0)].any(0)
    levels = ((np.arange(size) <= first) | fed for size, fed in zip(shape[1:], is_fed))
    return functools.reduce(np.logical_and.outer, levels, context_occurs)


class Contexts:
    """The joint chain of a system's contexts. A mask of states is flat, or None if it has them all.

    Attributes:
      possible: the states that can occur. Periodic chains stay in step, so this can exclude more
        than the factors' own `closed_states` do.
      lasting: those of them whose context lasts. They alone decide the long-run cost.
      can_split: whether there are several closed classes to end up in.
    """

    def __init__(self, layout: Layout, laws: Sequence[Outcomes], charge: int) -> None:
        """`laws` has the law of each factor of the layout, and `charge` is the first charge."""
        self._shape, self._num_laws, axes = layout.shape, len(laws), layout.context_axes
        self._grid_shape = [size if axis in axes else 1 for axis, size in enumerate(self._shape)]
        self._chain = MarkovChain.of_factors([context_matrix(law) for law in laws])
        battery = closed_states(layout.factors[0], laws[0], charge)[:, ::-1]  # charge to headroom
        others = map(closed_states, layout.factors[1:], laws[1:])
        closed_mask = functools.reduce(np.logical_and.outer, others, battery)

        def states_with(contexts: np.ndarray) -> np.ndarray | None:
            mask = closed_mask & contexts.reshape(self._grid_shape)
            return None if mask.all() else mask.ravel()

        self.possible = states_with(self._chain.reached)
        self.lasting = states_with(self._chain.recurrent)
        classes = self._chain.closed_classes
        self.can_split = len(classes) > 1
        if self.can_split:
            # (classes, contexts) the chance of ending in each class.
            self._chances = self._chain.at_the_end(np.eye(len(classes)), 1e-14)[0]
            # A class's cost is read in one of its contexts, with empty queues and an empty battery.
            coordinates = list(np.unravel_index([x.argmax() for x in classes], self._grid_shape))
            coordinates[1] += layout.shape[1] - 1  # axis 1 is the headroom
            self._probes = np.ravel_multi_index(coordinates, layout.shape)

    def levelled(self, residual: AnyArray) -> AnyArray:
        """The residual, shifted in each context so that every closed class has the start's cost.

        Each class's cost is estimated by the residual at its probe. Context 0 is the start's.
        """
        final_cost = np.asarray(residual[self._probes], np.float64) @ self._chances
        change = (final_cost[0] - final_cost).reshape(self._grid_shape).astype(residual.dtype)
        return (residual.reshape(self._shape) + change).ravel()

    def rounding_error(self, residual: AnyArray) -> float:
        """How far probabilities held to 2^-32 can move the cost, by changing a run's last class."""
        chain = self._chain
        is_transient = chain.reached & ~chain.recurrent
        _, transient_slots = chain.total(is_transient, [np.ones(chain.size)], rtol=0.1)
        cost_range = np.ptp(np.asarray(residual[self._probes]))
        return float(2.0**-32 * self._num_laws * transient_slots[0, chain.start] * cost_range)
