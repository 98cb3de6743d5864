"""What the simulator measures on a system."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.pytree import short_repr

if TYPE_CHECKING:
    from esjax.interface.model import Model
    from esjax.interface.simulator import AnyState, Simulator, Transition

Sums = dict[str, Any]  # sums or means over slots, by name, in NumPy's arrays or JAX's
_INFO = "info."  # it keeps a user's names apart from the simulator's, such as "slots"
_LEAST_SCALE = 0.01  # for each slot, so that a metric that is almost 0 need not agree in percent


@jax.tree_util.register_pytree_node_class
class ModelMetrics(dict[str, Array]):
    """The mean per slot of each entry of a model's infos, as an attribute or as an item.

    Each is float32, with an axis for the runs before the entry's own axes.
    """

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"the model has no metric {name!r}; it has {', '.join(self)}")
        return self[name]

    def __repr__(self) -> str:
        return short_repr(self, self)

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], means: list[Array]) -> "ModelMetrics":
        return cls(zip(names, means))


class Gauge:
    """A system's metrics, and what it takes to judge whether its runs have settled.

    This class measures a `Model`, whose metrics are the means of its infos. The paper's system
    overrides it with metrics of its own.

    A state has two *stocks*, such as the charge and the queued data; a model's parts belong to them
    in turn. In each of a state's two *corners*, one stock is full and the other is empty. Runs have
    settled once they have forgotten which corner they began in.

    Attributes:
      corners: the two corners, in words.
    """

    def __init__(self, model: "Model") -> None:
        self._model, parts = model, list(model.state_sizes)
        self._stocks = parts[::2], parts[1::2]
        self.corners = tuple(f"the top of {', '.join(x) or 'no part'}" for x in self._stocks)
        self._shapes = {name: x.shape for name, x in model.info_shapes.items()}
        self._objective = model.objective
        self._other_metrics = [name for name in self._shapes if name != self._objective]

    # In the loop, for one run.

    def zeros(self) -> Sums:
        """The sums of no slots, "slots" among them: all int32, or else all float32."""
        sums = {_INFO + name: jnp.zeros(shape, jnp.float32) for name, shape in self._shapes.items()}
        return sums | {"slots": jnp.float32(0)}

    def terms(self, slot: "Transition") -> Sums:
        """What a slot adds to each of those sums."""
        terms = {_INFO + name: x.astype(jnp.float32) for name, x in slot.info.items()}
        return terms | {"slots": jnp.float32(1)}

    def pooled(self, sums: Sums) -> Sums:
        """One number for each of `pooled_names`, from those sums in float32."""
        return {name: x.sum() for name, x in sums.items()} | {"cost": sums[_INFO + self._objective]}

    def summarize(self, sums: Sums, weight: Array) -> Any:
        """The metrics, as means per slot. The objective's is multiplied by `weight`."""
        means = {name: sums[_INFO + name] / sums["slots"] for name in sorted(self._shapes)}
        return ModelMetrics(means | {self._objective: weight * means[self._objective]})

    def levels(self, state: "AnyState") -> Array:
        """The two stocks: (2,) int32."""
        return jnp.stack([sum((state[x] for x in parts), jnp.int32(0)) for parts in self._stocks])

    def stored(self, state: "AnyState") -> Array:
        """`levels`, without whatever is no stock that a flow fills, such as an age."""
        return self.levels(state)

    def corner(self, is_full: tuple[Array, Array], first: "AnyState", last: "AnyState") -> Any:
        """A run's first state with these stocks full and the others empty. It is now in `last`."""
        return {
            name: jnp.where(is_full[place % 2], size - 1, 0 * first[name])
            for place, (name, size) in enumerate(self._model.state_sizes.items())
        }

    def highest(self, state: "AnyState") -> "AnyState":
        """A state in which every part has its greatest value."""
        return self.corner((jnp.bool_(True), jnp.bool_(True)), state, state)

    def long_run_start(self, state: "AnyState", key: Array, number: Array, early: Array) -> Any:
        """A first state with what no policy moves, such as the weather, as in the long run.

        The run has this number, and begins `early` slots before the warm-up.
        """
        return state

    # Outside the loop.

    @property
    def width(self) -> int:
        """The most entries that a metric has, such as one for each node."""
        return max(map(math.prod, self._shapes.values()))

    @property
    def pooled_names(self) -> list[str]:
        """The sums kept for each period of a run. "cost" is the objective's, in its own sign."""
        return ["cost", "slots", *(_INFO + name for name in self._other_metrics)]

    @property
    def probed(self) -> "Simulator":
        """The system with every slot scored."""
        return self._model

    def scales(self, sums: Sums) -> Sums:
        """The pooled sums in which runs must agree, each with the size to judge a gap against."""
        least = _LEAST_SCALE * sums["slots"]
        others = {_INFO + name: abs(sums[_INFO + name]) + least for name in self._other_metrics}
        return {"cost": abs(sums["cost"])} | others

    def trends(self, sums: Sums) -> tuple[list[Any], list[Any]]:
        """From pooled sums: the flow through each stock, and the sums that must not drift."""
        # A model's flows are unknown, so they are infinite, and only its cost is watched.
        return [np.full_like(sums["slots"], np.inf)] * 2, [sums["cost"]]

    @property
    def cycle(self) -> int:
        """The slots after which the system's clocks repeat, as far as that is known."""
        return 1

    # In a study's tables.

    def columns(self, *, per_node: bool = False) -> list[str]:
        """The metrics that apply. The objective is the first, and is called "cost"."""
        if per_node:
            return [name for name in self._other_metrics if self._shapes[name]]
        return ["cost", *self._other_metrics]

    def samples(self, metrics: Any) -> tuple[Sums, Sums]:
        """The metrics of some runs by column: (runs,), and (runs, nodes) for those of nodes."""
        rows = {name: np.reshape(x, (len(x), -1)) for name, x in metrics.items()}
        rows["cost"] = rows[self._objective]
        totals = {name: rows[name].sum(1) for name in self.columns()}
        return totals, {name: rows[name] for name in self.columns(per_node=True)}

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
