"""The rules that need no learning: greedy, MaxWeight, the mean harvest, reserves and Whittle.

Each `act` gives the energy for each node in one state, and takes its randomness as `num_words`
random uint32 `words`. `env.link` tabulates what energy buys, with a row, or *curve*, for each node
and state of its channel, and `env.read(table, state)` gives each node's entry for its present curve
and queue. A `Budget` is the energy, and the turns to send, that are left in the slot.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, devices, random_words, selection
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import is_traced, static
from esjax.arrays.stacking import checked_numbers
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import Budget
from esjax.model.environment import Env, State, check_single
from esjax.policies import multinomial
from esjax.policies.allocation import allocate, quadratic
from esjax.policies.base import BuiltinPolicy, Shapes


@registry.builtin("greedy")
class Greedy(BuiltinPolicy):
    """Spends min(battery, total need), each unit going to a node drawn at random.

    A node needs ceil(g^-1(q)), with the unrounded g. On unequal nodes the need is that of the
    present channel, up to the node's peak, and the chance of being drawn grows with the node's
    weights. Under `max_senders`, only the nodes with the longest weighted queues take part.

    A system with a packet radio or an age node gets a rule that wastes nothing. From the longest
    weighted queue or age down, each node sends the whole packets that the battery can still pay
    for. While a node waits for its price, the age nodes after it wait too. A packet radio is a
    conversion that is a table, has a flat stretch, or is a line on which one unit sends nothing.

    Attributes:
      split: "queue" draws a node in proportion to its queue, which is the paper's formula and the
        stronger rule. "requirement" draws in proportion to its need, which is the paper's prose and
        closer to its curves. It has no effect on packets.
    """

    split: str = static(default="queue")

    def __post_init__(self) -> None:
        self._set(split=checks.choice("split", self.split, ("queue", "requirement")))

    def num_words(self, env: Env) -> int:
        return 0 if all(env.link.packet_members) else multinomial.split_words(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        in_packets = env.link.packet_members  # a flag for each system of a stack
        if all(in_packets):
            return _whole_packets(env, state)
        action = self._random_split(env, state, words)
        if any(in_packets):  # a stack of both kinds of system
            return jnp.where(jnp.array(in_packets)[env.member], _whole_packets(env, state), action)
        return action

    def _random_split(self, env: Env, state: State, words: Array) -> Array:
        """The paper's rule: a multinomial split of min(battery, the sum of the nodes' needs).

        A node's *need* is the energy that would empty its queue.
        """
        state = multinomial.senders_only(env, state)
        needs, weights = env.read(env.link.need, state), state.queues.astype(jnp.float32)
        if self.split == "requirement":
            # A need such as e^q overflows a float, so needs are taken relative to the largest.
            logs = env.read(np.maximum(env.link.log_need, -1e30).astype(np.float32), state)
            weights = jnp.exp(logs - logs.max())
        full_buffer_needs = env.link.need[:, -1]
        if not full_buffer_needs.all():  # in some state of a channel, nothing can be sent
            weights = jnp.where(needs > 0, weights, 0)
        total = jnp.minimum(state.energy, needs.sum(dtype=jnp.int32))
        return multinomial.share(env, state, words, total, weights * env.priority)


def whole_priorities(env: Env) -> Array:
    """`Env.priority` in whole numbers, so that Python and the exported C order the nodes alike."""
    highest = min(2**16, 2**30 // env.data_buffer)  # so that priority times queue fits in int32
    priority = jnp.broadcast_to(env.priority, env.num_nodes)
    return jnp.maximum(jnp.rint(priority / priority.max() * highest), 1).astype(jnp.int32)


def _whole_packets(env: Env, state: State) -> Array:
    """Serves the nodes by falling weighted queue, each with the packets that it can pay for.

    The paper's rule would spend each unit as it came, and so never reach a packet's price.
    """
    prices = env.link.emptying  # by curve of bits, what it takes to send 0, 1, 2, ... packets
    units = np.arange(prices.max() + 1)
    # By curve and by the units at hand, the highest price that those can pay.
    affordable = jnp.stack([row[np.searchsorted(row, units, "right") - 1] for row in prices])
    curves, emptying_costs = jnp.asarray(env.curve_indices(state)), env.read(prices, state)

    def serve_next(carry: tuple[Array, Budget, Array]) -> tuple[Array, Budget, Array]:
        urgency, budget, action = carry
        node = lax.argmax(urgency, 0, jnp.int32)
        amount = affordable[curves[node], jnp.minimum(budget.most, emptying_costs[node])]
        action = jnp.where(env.link.nodes == node, amount, action)
        # If this node cannot pay, the age nodes after it wait too: they always have an update to
        # send, so a cheap one would never let the charge build up to a higher price.
        drops_out = (env.link.nodes == node) | (env.is_age & (amount == 0))
        return jnp.where(drops_out, 0, urgency), budget.after(amount), action

    def goes_on(carry: tuple[Array, Budget, Array]) -> Array:
        urgency, budget, _ = carry
        return (urgency.max() > 0) & (budget.most > 0)

    can_send = (emptying_costs > 0) & (env.success(state) > 0)
    urgency = jnp.where(can_send, whole_priorities(env) * state.queues, 0)  # 0 once it is served
    start = urgency, env.budget(state), jnp.zeros_like(state.queues)
    _, _, action = lax.while_loop(goes_on, serve_next, start)
    return action


def or_greedy(known: Array, action: Array, env: Env, state: State, words: Array) -> Array:
    """`action` if the state is `known` to a learner's table, and otherwise greedy's action."""
    greedy_words = words[: Greedy().num_words(env)]
    return lax.cond(known, lambda: action, lambda: Greedy().act(env, state, greedy_words))


def _max_weight(env: Env, state: State, budget: Array, price: Array, scarcity: Array) -> Array:
    """The split T within the budget that maximises, by Lyapunov drift plus penalty,

        sum_i priority_i * success_i * q_i * min(q_i, G_i(T_i)) - cost of the energy spent.

    A unit of energy costs `price` at a full battery, and `scarcity` more at an empty one.
    """
    weights = state.queues.astype(jnp.float32) * env.priority * env.success(state)
    room = (env.energy_buffer - state.energy).astype(jnp.float32)

    def backlog_cost(parameters: tuple[Array, ...], backlog: Array) -> Array:
        (weight,) = parameters
        return weight * backlog.astype(jnp.float32)

    rise = scarcity / env.energy_buffer  # in the price, for each unit that the battery lacks
    spending_cost = quadratic(price + rise * room, rise / 2)
    return allocate(env, state, budget, backlog_cost, (weights,), spending_cost)


@registry.builtin("max_weight")
class MaxWeight(BuiltinPolicy):
    """Drift plus penalty: sends where queue * bits gains most for the energy.

    On unequal nodes the bits are those expected in the present channel, times the node's priority.
    A list for a setting makes a batch of policies.

    Attributes:
      penalty: V. A unit of energy is charged `V * energy_weight`.
      battery_weight: the battery's own drift. A unit is charged this much more at an empty
        battery, falling in a straight line to nothing at a full one.
    """

    penalty: ArrayLike | Sequence[float] = 1.0
    battery_weight: ArrayLike | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        self._set(**checked_numbers(self, penalty=1e9, battery_weight=1e9))

    def shapes(self) -> Shapes:
        return {"penalty": (), "battery_weight": ()}

    def act(self, env: Env, state: State, words: Array) -> Array:
        price = jnp.float32(self.penalty) * env.energy_weight
        return _max_weight(env, state, state.energy, price, jnp.float32(self.battery_weight))


@registry.builtin("mean_harvest")
class MeanHarvest(BuiltinPolicy):
    """Spends at most `budget` in a slot, split as `MaxWeight` does.

    Attributes:
      budget: the units for each slot. `MeanHarvest.of(env)` sets it to the true mean harvest, less
        idling, and so does a scenario that leaves it out.
    """

    budget: ArrayLike | Sequence[float]

    def __post_init__(self) -> None:
        self._set(**checked_numbers(self, budget=MAX_UNITS))

    @classmethod
    def of(cls, env: Env) -> "MeanHarvest":
        """The policy whose budget is the system's true mean harvest, less its idle energy."""
        check_single(env)
        return cls(max(env.harvest.mean() - float(env.battery.idle_energy), 0.0))

    def shapes(self) -> Shapes:
        return {"budget": ()}

    def num_words(self, env: Env) -> int:
        return 1

    def act(self, env: Env, state: State, words: Array) -> Array:
        # A fraction of a unit is rounded at random, so that the mean is the budget.
        allowance = random_words.rounded(jnp.float32(self.budget), words[0])
        budget, zero = jnp.minimum(allowance, state.energy), jnp.float32(0)
        return _max_weight(env, state, budget, price=zero, scarcity=zero)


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
        # The factor offsets float32's error, so that a share of 0.1 of 30 units is 3 and not 4.
        size = env.per_member(lambda member: member.energy_buffer * (1 - 2.0**-22))
        floors = jnp.ceil(jnp.asarray(self.floors) * size).astype(jnp.int32)
        order = np.array(self.order or range(env.num_nodes), np.int32)
        return order, jnp.broadcast_to(floors, env.num_nodes)

    def act(self, env: Env, state: State, words: Array) -> Array:
        link, (order, floors) = env.link, self.schedule(env)
        # By curve of bits and by the units at hand, the largest useful amount within those.
        affordable = link.highest_level(link.levels, link.levels.max())

        def serve(budget: Budget, node: tuple[Array, ...]) -> tuple[Budget, Array]:
            curve, emptying_cost, floor = node
            amount = lookup(affordable, curve, jnp.clip(budget.most - floor, 0, emptying_cost))
            return budget.after(amount), amount

        rows = env.curve_indices(state), env.read(link.emptying, state), floors
        in_order = tuple(row[order] for row in rows)
        _, amounts = lax.scan(serve, env.budget(state), in_order, unroll=devices.unroll())
        return amounts[np.argsort(order)]  # back in the order of the nodes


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
        may_send = (indices > env.energy_weight * jnp.float32(needs)) & (success > 0) & (needs > 0)
        indices, needs = jnp.where(may_send, indices, 0), jnp.where(may_send, needs, 0)
        is_served = selection.top_within(indices, needs, jnp.asarray(state.energy))
        if env.max_senders is not None:
            is_served &= selection.top(indices, env.max_senders)
        return jnp.where(is_served, needs, 0)
