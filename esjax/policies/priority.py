"""Rules that serve the nodes in an order of priority: a fixed one, or that of an index."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, devices, selection
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import is_traced, static
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.base import BuiltinPolicy, Shapes


@registry.builtin("reserve")
class Reserve(BuiltinPolicy):
    """Serves the nodes in order. Each sends what it can without taking the charge below its floor.

    Node i spends the largest useful amount that leaves `ceil(floors[i] * energy_buffer)` units. In
    queueing terms this is trunk reservation, with the battery as the shared resource.

    Attributes:
      floors: for each node, the share of the battery that it must leave. One number stands for
        all nodes, and a list of such lists makes a batch of policies.
      order: the nodes, from the first to be served. By default it is 0, 1, ...

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=10, initial_energy=9)
      >>> key = jax.random.key(0)
      >>> state = env.reset(key)._replace(queues=jax.numpy.array([1, 4]))
      >>> esjax.Reserve(floors=[0, 0.5])(env, state, key).tolist()  # a bit takes 2 units
      [2, 2]
    """

    floors: ArrayLike | Sequence[Any] = 0.0
    order: Sequence[int] | None = static(default=None)

    def __post_init__(self) -> None:
        xp = jnp if is_traced(self.floors) else np
        floors = xp.asarray(checks.reals("floors", self.floors, high=1.0), np.float32)
        self._set(floors=xp.atleast_1d(floors))
        if self.order is not None:
            order = checks.reals("order", self.order, ndim=1).tolist()
            if sorted(order) != list(range(len(order))):
                raise checks.refuse("order", "a list of each node once, from 0", self.order)
            self._set(order=tuple(map(int, order)))

    def shapes(self) -> Shapes:
        return {"floors": ("nodes",)}

    def check(self, env: Env) -> None:
        super().check(env)
        wanted = f"a list of {env.num_nodes}, one for each node"
        if (count := np.shape(self.floors)[-1]) not in (1, env.num_nodes):
            raise checks.InputError(f"floors: must be one number or {wanted}, not of {count}")
        if self.order is not None and len(self.order) != env.num_nodes:
            raise checks.refuse("order", wanted, self.order)

    def schedule(self, env: Env) -> tuple[np.ndarray, Array]:
        """The nodes in the order of service, and the units that each node must leave."""
        # The factor keeps a share such as 0.1 of 30 units from being rounded up to 4.
        size = env.per_member(lambda own: own.energy_buffer * (1 - 2.0**-22))
        floors = jnp.ceil(jnp.asarray(self.floors) * size).astype(jnp.int32)
        order = np.array(self.order or range(env.num_nodes), np.int32)
        return order, jnp.broadcast_to(floors, env.num_nodes)

    def act(self, env: Env, state: State, words: Array) -> Array:
        link, (order, floors) = env.link, self.schedule(env)
        # By curve of bits and by the units at hand, the largest useful amount within those.
        affordable = link.highest_level(link.levels, link.levels.max())

        def serve(budget: Budget, node: tuple[Array, ...]) -> tuple[Budget, Array]:
            curve, wanted, floor = node
            amount = lookup(affordable, curve, jnp.clip(budget.most - floor, 0, wanted))
            return budget.after(amount), amount

        rows = env.curve_indices(state), env.read(link.emptying, state), floors
        in_order = tuple(row[order] for row in rows)
        _, amounts = lax.scan(serve, env.budget(state), in_order, unroll=devices.unroll())
        return amounts[np.argsort(order)]


@registry.builtin("whittle")
class Whittle(BuiltinPolicy):
    """Serves age nodes by falling index, until the turns run out or the next one is too dear.

    The rest of the charge is then kept, so that cheap nodes cannot starve a dear one. A node is
    passed over if its present channel cannot carry an update, or if its index is no more than
    `energy_weight` times the energy that an update takes. The index treats that channel state as
    lasting, and ignores the cap on the age.

    The index is the charge for one attempt at which a lone node would as soon wait as send. With
    weight w, success probability p and age h, it is w h (p h + 2 - p) / 2. Queues are refused.

    Example:
      >>> sizes = {"energy": esjax.Poisson(2.0), "data_buffer": 20, "energy_buffer": 4}
      >>> nodes = {"data": [esjax.Age()] * 2, "backlog_weight": [1, 4]}
      >>> env = esjax.make_env(**nodes, **sizes, max_senders=1)
      >>> key = jax.random.key(0)
      >>> state = env.reset(key)._replace(queues=jax.numpy.array([3, 2]), energy=4)
      >>> esjax.Whittle()(env, state, key).tolist()  # the indices are 6 and 12
      [0, 1]
    """

    def check(self, env: Env) -> None:
        super().check(env)
        if not env.is_age.all():
            raise checks.InputError(
                f"policy: Whittle's index is for age nodes, and node {env.is_age.argmin()} has a "
                "queue; use max_weight or decomposed"
            )

    def act(self, env: Env, state: State, words: Array) -> Array:
        needs = lookup(env.link.levels[:, -1], env.curve_indices(state))  # the energy of an update
        ages, success = state.queues.astype(jnp.float32), env.success(state)
        indices = env.backlog_weight * ages * (success * (ages - 1) + 2) / 2
        pays = (indices > env.energy_weight * jnp.float32(needs)) & (success > 0) & (needs > 0)
        indices, needs = jnp.where(pays, indices, 0), jnp.where(pays, needs, 0)
        served = selection.top_within(indices, needs, jnp.asarray(state.energy))
        if env.max_senders is not None:
            served &= selection.top(indices, env.max_senders)
        return jnp.where(served, needs, 0)
