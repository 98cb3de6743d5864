"""What the simulator measures on a system. Each kind of system brings its own gauge."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    from esjax.interface.simulator import Simulator, Transition

StateT = TypeVar("StateT")
Sums = dict[str, Any]  # sums or means over slots, by name, in NumPy's arrays or JAX's


class Gauge(abc.ABC, Generic[StateT]):
    """A system's metrics, and what it takes to judge whether its runs have settled.

    A state has two *stocks*, such as the charge and the queued data. In each of its two *corners*,
    one stock is full and the other is empty. Runs have settled once they have forgotten which
    corner they began in.

    Attributes:
      corners: the two corners, in words.
    """

    corners: tuple[str, str]

    # In the loop, for one run.

    @abc.abstractmethod
    def zeros(self) -> Sums:
        """The sums of no slots, "slots" among them: all int32, or else all float32."""

    @abc.abstractmethod
    def terms(self, slot: "Transition[StateT, Any]") -> Sums:
        """What a slot adds to each of those sums."""

    @abc.abstractmethod
    def pooled(self, sums: Sums) -> Sums:
        """One number for each of `pooled_names`, from those sums in float32."""

    @abc.abstractmethod
    def summarize(self, sums: Sums, weight: Array) -> Any:
        """The metrics, as means per slot. The objective's is multiplied by `weight`."""

    @abc.abstractmethod
    def levels(self, state: StateT) -> Array:
        """The two stocks: (2,) int32."""

    def stored(self, state: StateT) -> Array:
        """`levels`, without whatever is no stock that a flow fills, such as an age."""
        return self.levels(state)

    @abc.abstractmethod
    def corner(self, is_full: tuple[Array, Array], first: StateT, last: StateT) -> StateT:
        """A run's first state with these stocks full and the others empty. It is now in `last`."""

    def highest(self, state: StateT) -> StateT:
        """A state in which every part has its greatest value."""
        return self.corner((jnp.bool_(True), jnp.bool_(True)), state, state)

    def long_run_start(self, state: StateT, key: Array, number: Array, early: Array) -> StateT:
        """A first state with what no policy moves, such as the weather, as in the long run.

        The run has this number, and begins `early` slots before the warm-up.
        """
        return state

    # Outside the loop.

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The most entries that a metric has, such as one for each node."""

    @property
    @abc.abstractmethod
    def pooled_names(self) -> list[str]:
        """The sums kept for each period of a run. "cost" is the objective's, in its own sign."""

    @property
    @abc.abstractmethod
    def probed(self) -> "Simulator[StateT, Any]":
        """The system with every slot scored."""

    @abc.abstractmethod
    def scales(self, sums: Sums) -> Sums:
        """The pooled sums in which runs must agree, each with the size to judge a gap against."""

    @abc.abstractmethod
    def trends(self, sums: Sums) -> tuple[list[Any], list[Any]]:
        """From pooled sums: the flow through each stock, and the sums that must not drift."""

    @property
    def cycle(self) -> int:
        """The slots after which the system's clocks repeat, as far as that is known."""
        return 1

    # In a study's tables.

    @abc.abstractmethod
    def columns(self, *, per_node: bool = False) -> list[str]:
        """The metrics that apply. The objective is the first, and is called "cost"."""

    @abc.abstractmethod
    def samples(self, metrics: Any) -> tuple[Sums, Sums]:
        """The metrics of some runs by column: (runs,), and (runs, nodes) for those of nodes."""

    def as_ratio(self, name: str, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """A column's numerator and denominator, so that runs can be pooled before dividing."""
        return values[name], 1

    def numerator(self, name: str) -> str:
        """The sum whose rare events a column's confidence interval must allow for."""
        return name

    def largest_term(self, name: str) -> float:
        """The most that one slot's arrivals add to that sum, or 0 if it is not known."""
        return 0.0

    def ranged(self) -> list[str]:
        """The columns that depend on the modes which `long_run_start` spreads over the runs."""
        return []
