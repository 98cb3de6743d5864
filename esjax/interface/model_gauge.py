"""The metrics of a `Model`: the means of the entries of its infos."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.pytree import short_repr
from esjax.interface.event import Parts
from esjax.interface.gauge import Gauge, Sums
from esjax.interface.simulator import Transition, slot_shapes

if TYPE_CHECKING:
    from esjax.interface.model import Model

_OWN = "info."  # it keeps a user's names apart from the simulator's, such as "slots"
_LEAST_SCALE = 0.01  # for each slot, so that a metric that is almost 0 need not agree in percent


@jax.tree_util.register_pytree_node_class
class ModelMetrics(Mapping[str, Array]):
    """The mean per slot of each entry of a model's infos, as an attribute or as an item.

    Each is float32, with an axis for the runs before the entry's own axes.
    """

    def __init__(self, means: Mapping[str, Array]) -> None:
        self._means = dict(sorted(means.items()))

    def __getitem__(self, name: str) -> Array:
        return self._means[name]

    def __getattr__(self, name: str) -> Array:
        if name not in (means := vars(self).get("_means", {})):
            raise AttributeError(f"the model has no metric {name!r}; it has {', '.join(means)}")
        return means[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._means)

    def __len__(self) -> int:
        return len(self._means)

    def __repr__(self) -> str:
        return short_repr(self, self._means)

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return list(self._means.values()), tuple(self._means)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], means: list[Array]) -> "ModelMetrics":
        return cls(dict(zip(names, means)))


class ModelGauge(Gauge[Parts]):
    """The parts of a state belong to the two stocks in turn, so each is full in one corner."""

    def __init__(self, model: "Model") -> None:
        self.model, names = model, list(model.state_sizes)
        self.stocks = names[::2], names[1::2]
        first, second = (f"the top of {', '.join(x) or 'no part'}" for x in self.stocks)
        self.corners = first, second
        self.shapes = {name: x.shape for name, x in slot_shapes(model)[2].items()}
        self.objective = "cost" if "cost" in self.shapes else "reward"
        self.others = [name for name in self.shapes if name != self.objective]

    def zeros(self) -> Sums:
        sums = {_OWN + name: jnp.zeros(shape, jnp.float32) for name, shape in self.shapes.items()}
        return sums | {"slots": jnp.float32(0)}

    def terms(self, slot: Transition[Parts, Parts]) -> Sums:
        terms = {_OWN + name: x.astype(jnp.float32) for name, x in slot.info.items()}
        return terms | {"slots": jnp.float32(1)}

    def pooled(self, sums: Sums) -> Sums:
        return {name: x.sum() for name, x in sums.items()} | {"cost": sums[_OWN + self.objective]}

    def summarize(self, sums: Sums, weight: Array) -> ModelMetrics:
        means = {name: sums[_OWN + name] / sums["slots"] for name in self.shapes}
        return ModelMetrics(means | {self.objective: weight * means[self.objective]})

    def levels(self, state: Parts) -> Array:
        return jnp.stack([sum((state[x] for x in own), jnp.int32(0)) for own in self.stocks])

    def corner(self, is_full: tuple[Array, Array], first: Parts, last: Parts) -> Parts:
        return {
            name: jnp.where(is_full[place % 2], size - 1, 0 * first[name])
            for place, (name, size) in enumerate(self.model.state_sizes.items())
        }

    @property
    def width(self) -> int:
        return max(int(np.prod(shape)) for shape in self.shapes.values())

    @property
    def pooled_names(self) -> list[str]:
        return ["cost", "slots", *(_OWN + name for name in self.others)]

    @property
    def probed(self) -> "Model":
        return self.model

    def scales(self, sums: Sums) -> Sums:
        least = _LEAST_SCALE * sums["slots"]
        others = {_OWN + name: abs(sums[_OWN + name]) + least for name in self.others}
        return {"cost": abs(sums["cost"])} | others

    def trends(self, sums: Sums) -> tuple[list[Any], list[Any]]:
        return [np.full_like(sums["slots"], np.inf)] * 2, [sums["cost"]]

    def columns(self, *, per_node: bool = False) -> list[str]:
        if per_node:
            return [name for name in self.others if self.shapes[name]]
        return ["cost", *self.others]

    def samples(self, metrics: ModelMetrics) -> tuple[Sums, Sums]:
        rows = {name: np.reshape(x, (len(x), -1)) for name, x in metrics.items()}
        rows["cost"] = rows[self.objective]
        whole = {name: rows[name].sum(1) for name in self.columns()}
        return whole, {name: rows[name] for name in self.columns(per_node=True)}
