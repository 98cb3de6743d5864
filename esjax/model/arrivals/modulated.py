"""Arrivals whose law is chosen by a finite Markov chain."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import alias, checks, random_words
from esjax.arrays.alias import AliasTable
from esjax.arrays.pytree import static
from esjax.model.arrivals.laws import Categorical, Law, law_list, tabulate
from esjax.model.arrivals.process import Arrivals, Outcomes, Process, chances, period


class MarkovModulated(Arrivals):
    """Arrivals whose law follows a Markov chain: day and night, or bursts.

    The state holds the mode of the slot that is about to run. `env.reset` gives mode 0, and
    `evaluate` starts from the law that the chain has long after that.

    Attributes:
      transition: `transition[m][k]` is the chance that mode k follows mode m.
      laws: the law of the arrivals in each mode.
    """

    transition: Sequence[Sequence[float]] | np.ndarray | Array
    laws: Sequence[Law]

    def __post_init__(self) -> None:
        transition = checks.distribution("transition", self.transition, ndim=2)
        laws = law_list("laws", self.laws)
        if len(transition) != len(laws) or len(transition[0]) != len(laws):
            wanted = f"{len(laws)} by {len(laws)}, to match the laws"
            raise checks.refuse("transition", wanted, self.transition)
        self._set(transition=transition, laws=laws)

    def process(self, buffer: int) -> Process:
        moves = tabulate([Categorical(row) for row in self.transition])
        return ModulatedProcess(moves, tabulate(self.laws))


class ModulatedProcess(Process):
    """A Markov-modulated process, whose memory is the mode of the coming slot."""

    moves: AliasTable
    amounts: AliasTable
    random_start: bool = static(default=False)  # start in a uniformly random mode

    @property
    def num_words(self) -> int:
        return 2

    @property
    def num_contexts(self) -> int:
        return self.moves.entries.shape[-2]

    def init(self, key: Array) -> Array:
        return random_words.integers(key, self.num_contexts) if self.random_start else jnp.int32(0)

    def transitions(self) -> Array:
        return chances(self.moves, self.num_contexts)[None]

    def with_random_start(self) -> Process:
        return dataclasses.replace(self, random_start=True)

    def largest(self) -> int:
        return self.amounts.largest()

    def cycle(self) -> int:
        rows = np.reshape(self.moves.entries, (-1, self.num_contexts, self.moves.entries.shape[-1]))
        return max(period([*map(alias.unpack, chain)]) for chain in np.unique(rows, axis=0))

    def bias(self, slots: int) -> float:
        return self.outcomes()[0].bias(slots, self.random_start)

    def sample(self, memory: Array, words: Array) -> tuple[Array, Array]:
        amount = self.amounts.sample(memory, words[0])
        return self.moves.sample(memory, words[1]), jnp.expand_dims(amount, 0)

    def outcomes(self) -> list[Outcomes]:
        parts = []
        laws = zip(self.moves.probabilities(), self.amounts.probabilities())
        for mode, (moves, amounts) in enumerate(laws):
            joint = np.outer(moves, amounts)
            after, amount = np.nonzero(joint)
            parts.append((np.full(len(after), mode), after, amount[:, None], joint[after, amount]))
        return [Outcomes(self.num_contexts, *map(np.concatenate, zip(*parts)))]
