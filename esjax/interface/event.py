"""A chance event of a model, and the drawing of its outcome."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import alias, checks, random_words
from esjax.arrays.alias import AliasTable
from esjax.arrays.pytree import is_traced

Parts = dict[str, Array]  # a model's state, or the entries of an info
Change = tuple[Parts, Mapping[str, ArrayLike]]  # the state after a part of a slot, and its info


@runtime_checkable
class Distribution(Protocol):
    """What an event needs of an `esjax.Law`."""

    def chances(self) -> Array | np.ndarray:
        """P(0), P(1), and so on."""


Chances = Distribution | ArrayLike | Sequence[ArrayLike]


class Event(NamedTuple):
    """A draw of a whole number from 0 up, and what it does to the state.

    Attributes:
      law: an `esjax.Law`, an array whose entry k is the chance of the outcome k, or a function
        `(state, action)` that gives either. The state is the one that the earlier events left.
      apply: `(state, action, outcome) -> (state, info)`.
    """

    law: Chances | Callable[[Parts, Array], Chances]
    apply: Callable[[Parts, Array, Array], Change]

    def chances(self, state: Parts, action: Array) -> Array:
        """The chance of each outcome, after this action and in this state."""
        return jnp.asarray(_listed(self.law(state, action) if callable(self.law) else self.law))

    def table(self) -> AliasTable | None:
        """A sampler of its law, or None if that depends on the state or the action."""
        if callable(self.law):
            return None
        chances = checks.distribution("chances", _listed(self.law))
        columns = max(alias.MIN_COLUMNS, 1 << (len(chances) - 1).bit_length())  # a power of 2
        return AliasTable.of(list(alias.pack_rows(chances[None], columns)), columns)


def draw(chances: Array, word: Array) -> Array:
    """An outcome, by inverting the distribution function. One with no chance never comes."""
    sums = jnp.cumsum(chances.astype(jnp.float32))
    # Scaling by the last sum keeps the draw below it, wherever rounding has put that sum.
    return jnp.sum(sums[:-1] <= random_words.uniform(word) * sums[-1], dtype=jnp.int32)


def is_no_law(chances: Array) -> Array:
    """Whether the chances along the last axis fail to be a distribution."""
    return ~((chances >= 0).all(-1) & (abs(chances.sum(-1) - 1) <= 1e-5))


def _listed(law: Chances) -> Array | np.ndarray:
    """A law as a vector of chances, in NumPy unless it is traced."""
    if isinstance(law, Distribution):
        return law.chances()
    chances = jnp.asarray(law, float) if is_traced(law) else np.asarray(law)
    if chances.ndim != 1 or not chances.size or chances.dtype.kind not in "biuf":
        raise checks.refuse("chances", "an esjax.Law, or one number for each outcome", law)
    return chances.astype(float) if isinstance(chances, np.ndarray) else chances
