"""The default policy of the cross-entropy method: a softmax over each node's levels, in turn.

A *level* is an amount of energy that sends more bits than any smaller one, and an *increment* is
the step from one level to the next. A node draws its k-th level with

    P(k) ~ exp(sum over increments j <= k of  multiplier_j * weights . features_j).

A *curve* is a node's row in the tables of levels, which depends on the state of its channel.
"""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, devices, selection
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.base import LearnedPolicy, Shapes
from esjax.policies.multinomial import FORBIDDEN, draw_softmax


class IncrementFeatures(NamedTuple):
    """The features of one increment. Each is of about unit size on any system.

    The *remainder* is the charge after the increment, less what the later nodes would spend on
    their cheaper increments.
    """

    constant: Any
    place: Any  # the logarithm of the backlog before the increment
    fullness: Any  # the square of that backlog, as a share of the buffer
    log_price: Any  # the logarithm of the energy for each bit
    log_charge: Any  # the logarithm of the remainder
    charge: Any  # the remainder, as a share of the battery
    others: Any  # the mean logarithm of the other queues
    short: Any  # 1 if the remainder is negative
    starved: Any  # if so, the log ratio of the longest later queue to this one
    contested: Any  # that log ratio, if the later nodes could not all get this level too


# The prior, to which the weights are added: long queues and cheap bits first, and more spending on
# a full battery.
_BASE = np.array(IncrementFeatures(0, 10, 0, -10, 10, 0, 0, 0, 0, 0), np.float32)
_OWN = 0.5  # the scale of a node's own weights, relative to the shared ones


def all_mode_counts(env: Env) -> tuple[int, ...]:
    """How many modes the arrivals at each node have, then the harvest, then any channels."""
    return tuple(count for process in env.chains for count in process.mode_counts)


def num_weights(nodes: int, modes: tuple[int, ...]) -> int:
    """The length of an `AmountPolicy`'s weights."""
    num_pairs = sum(count for count in modes if count > 1)
    return (nodes + 1) * len(_BASE) + 2 * num_pairs  # a shared row, and a row for each node


def charge_scales(env: Env) -> tuple[int, float]:
    """The unit in which `log_charge` measures the charge, and the centre of that feature.

    The unit pays for the cheapest level at a quarter of the nodes. The centre is a third full.
    """
    levels = env.link.levels
    unit = max(1, env.num_nodes // 4) * int(levels[levels > 0].min(initial=MAX_UNITS))
    return unit, float(np.log2(1 + env.energy_buffer / unit / 3))


@registry.builtin("amounts", in_scenarios=False)
class AmountPolicy(LearnedPolicy):
    """Each node in turn draws a level that is affordable and that its queue can use.

    A level's score is the sum of the weighted `IncrementFeatures` of the increments up to it, and
    its probability is proportional to exp(score). What is left stays in the battery.

    Under a cap on senders, the turns go first to the nodes whose first increment scores highest on
    the features that concern the node alone: `constant`, `place`, `fullness` and `log_price`.

    `weights` holds the weights that all nodes share, then each node's own, and then a pair for each
    mode of each process or channel that has several. The first of a pair is added to every node's
    `constant`. The second is added to the node's own `constant` or, for the harvest, to the weight
    of `charge`.
    """

    weights: Array  # (num_weights,)
    modes: tuple[int, ...] = static()  # from `all_mode_counts`

    battery_axes: ClassVar = {}

    def shapes(self) -> Shapes:
        return {"weights": (num_weights(self.system.nodes, self.modes),)}

    def check(self, env: Env) -> None:
        super().check(env)
        pairs = itertools.zip_longest(self.modes, all_mode_counts(env), fillvalue=1)
        # A chain that had one mode has no weights, so it may now have any number.
        modes_differ = any(made not in (1, found) for made, found in pairs)
        if len(self.modes) <= env.num_nodes or modes_differ:  # the harvest must have an entry too
            raise checks.InputError(
                "policy: was made for other modes or channels; use a policy made for this system"
            )

    def num_words(self, env: Env) -> int:
        return env.num_nodes

    def work_bytes(self, env: Env) -> int:
        return 16 * env.link.levels.shape[1] + 8 * self.weights.shape[-1]

    def sorted_weights(self) -> tuple[IncrementFeatures, Array]:
        """The weight of each feature by node, and the modes' pairs after a first pair of zeros."""
        rows = self.weights[: (self.system.nodes + 1) * len(_BASE)].reshape(-1, len(_BASE))
        pairs = jnp.pad(self.weights[rows.size :].reshape(-1, 2), [(1, 0), (0, 0)])
        by_node = (_BASE + rows[0])[None] + _OWN * rows[1:]
        return IncrementFeatures(*by_node.T), pairs

    def act(self, env: Env, state: State, words: Array) -> Array:
        link, queues, curves = env.link, state.queues, env.curve_indices(state)
        if link.levels.shape[1] == 1:  # the only level is 0
            return jnp.zeros(env.num_nodes, jnp.int32)
        increments, weights = Increment.all_of(env), self._present_weights(env, state)
        log_queues = _log2(1 + queues)
        fullness_scales = (3 / link.buffers.astype(float) ** 2).astype(np.float32)
        if env.max_senders is not None:  # the queue of a node that may not send counts as empty
            first_step = Increment(*(lookup(table[:, 0], curves) for table in increments))
            first_backlogs = jnp.float32(queues) - first_step.sent
            own_features = first_step.own_features(first_backlogs, fullness_scales)
            scores = sum(weight * feature for weight, feature in zip(weights, own_features))
            can_send = (queues > 0) & (first_step.amount > 0) & (first_step.amount <= state.energy)
            is_sender = selection.top(jnp.where(can_send, scores, FORBIDDEN), env.max_senders)
            queues = jnp.where(is_sender, queues, 0)

        def serve(budget: Budget, node: _Node) -> tuple[Budget, Array]:
            def climb(score: Array, step: Increment) -> tuple[Array, Array]:
                """The next level's score, to carry on and to draw by (`FORBIDDEN` if unusable)."""
                backlog, left = jnp.float32(node.queue) - step.sent, budget.most - step.amount
                features = node.features(env, step, backlog, left)
                score += step.multiplier * sum(w * x for w, x in zip(node.weights, features))
                return score, jnp.where((backlog > 0) & (left >= 0), score, FORBIDDEN)

            steps = Increment(*(lookup(table, node.curve) for table in increments))
            _, scores = lax.scan(climb, jnp.float32(0), steps, unroll=devices.unroll())
            level = draw_softmax(jnp.append(jnp.float32(0), scores), node.word)  # level 0 scores 0
            amount = lookup(link.levels, node.curve, level)
            return budget.after(amount), amount

        # `_Node` defines these. A reverse cumulative sum, less a node's entry, covers later nodes.
        others = (log_queues.sum() - log_queues) / max(env.num_nodes - 1, 1)
        rivalry = lax.cummax(jnp.pad(log_queues[1:], (0, 1)), reverse=True) - log_queues
        needs, is_busy = lookup(link.emptying, curves, queues), jnp.int32(queues > 0)
        later_sums = (lax.cumsum(x, reverse=True) - x for x in (needs, is_busy))
        nodes = _Node(weights, queues, curves, words, fullness_scales, others, rivalry, *later_sums)
        _, amounts = lax.scan(serve, env.budget(state), nodes, unroll=devices.unroll(8))
        return amounts

    def _present_weights(self, env: Env, state: State) -> IncrementFeatures:
        """The weight of each feature by node, adjusted for priorities and the present modes."""
        (weights, pairs), nodes = self.sorted_weights(), env.num_nodes
        constant = weights.constant
        if env.is_weighted:  # a node of twice the priority counts as one with twice the queue
            constant += weights.place * _log2(env.priority)
        if max(self.modes) == 1:
            return weights._replace(constant=constant)
        # These rows have an entry for each node's arrivals, then the harvest, then any channels.
        has_modes = np.array(self.modes) > 1
        modes = jnp.concatenate([chain.modes(x) for chain, x in zip(env.chains, state.memory)])
        present_pairs = jnp.where(has_modes, first_pairs(self.modes) + modes[: len(self.modes)], 0)
        for_all, for_owner = lookup(pairs, present_pairs).T
        arrivals, harvest, channels = slice(nodes), nodes, slice(nodes + 1, None)
        for node_chains in (arrivals, channels):
            if has_modes[node_chains].any():
                constant += for_all[node_chains].sum() / nodes + for_owner[node_chains]
        charge = weights.charge + for_owner[harvest]
        return weights._replace(constant=constant + for_all[harvest], charge=charge)


def first_pairs(mode_counts: Sequence[int]) -> np.ndarray:
    """Where each chain's pairs of weights begin. A chain with one mode has the zeros in place 0."""
    pair_counts = np.where(np.array(mode_counts) > 1, mode_counts, 0)
    return np.where(pair_counts > 0, 1 + np.cumsum(pair_counts) - pair_counts, 0).astype(np.int32)


class _Node(NamedTuple):
    """What a node's draw depends on, besides the budget. The *later* nodes draw after it."""

    weights: IncrementFeatures
    queue: Array
    curve: Array
    word: Array  # its random word
    fullness_scale: ArrayLike
    others: Array  # the mean logarithm of the other queues
    rivalry: Array  # the log ratio of the longest later queue to this one
    later_need: Array  # the energy that would empty the later queues
    later_busy: Array  # how many of those are not empty

    def features(
        self, env: Env, step: "Increment", backlog: Array, left: Array
    ) -> IncrementFeatures:
        """The features of an increment that finds this `backlog`, and leaves `left` units."""
        # Each busy later node is taken to spend `step.before`, or `step.amount` in a contest.
        remainder = jnp.float32(left - jnp.minimum(self.later_need, self.later_busy * step.before))
        is_contested = left < jnp.minimum(self.later_need, self.later_busy * step.amount)
        unit = env.per_member(lambda member: charge_scales(member)[0])
        centre = env.per_member(lambda member: charge_scales(member)[1])
        return IncrementFeatures(  # the constants only centre and scale each feature
            *step.own_features(backlog, self.fullness_scale),
            log_charge=(_log2(jnp.maximum(remainder / unit + 1, 0.25)) - centre) / 2,
            charge=remainder * (3 / env.energy_buffer) - 1,
            others=self.others - 1,
            short=jnp.float32(remainder < 0),
            starved=jnp.where(remainder < 0, self.rivalry, 0),
            contested=jnp.where(is_contested, self.rivalry, 0),
        )


class Increment(NamedTuple):
    """The step from one amount to the next. Tables of them are (curves, levels - 1)."""

    before: Any  # the amount before it
    amount: Any
    sent: Any  # the mean bits before it
    log_price: Any  # log2 of its energy for each bit, relative to twice the node's lowest
    multiplier: Any  # its factor in the score: the root of its energy over the curve's least

    @classmethod
    def all_of(cls, env: Env) -> "Increment":
        """The table of a system. A short row is padded with increments that no queue can use."""
        link = env.link
        energy, bits = np.diff(link.levels), np.diff(link.level_bits)
        is_real = energy > 0
        price = np.maximum(energy, 1) / np.where(is_real, bits, 1)
        log_price = np.where(is_real, np.log2(price), 1e3)  # padding must not be the lowest
        lowest = log_price.min(1)
        # A node's prices are measured from the lowest in any state of its channel.
        for curves, states in zip(map(link.curves_of, range(env.num_nodes)), link.states):
            lowest[curves] = lowest[curves].reshape(-1, states).min(1).repeat(states)
        log_price = np.where(is_real, log_price - lowest[:, None] - 1, 0)
        least_energy = energy.min(1, keepdims=True, where=is_real, initial=MAX_UNITS)
        multiplier = np.sqrt(energy / least_energy)
        sent = np.where(is_real, link.level_bits[:, :-1], MAX_UNITS)
        floats = (x.astype(np.float32) for x in (sent, log_price, multiplier))
        return cls(link.levels[:, :-1], link.levels[:, 1:], *floats)

    def own_features(self, backlog: Array, fullness_scale: ArrayLike) -> tuple[Any, Any, Any, Any]:
        """The first four `IncrementFeatures`, which concern the node alone."""
        return 1, _log2(1 + backlog) - 1.5, backlog**2 * fullness_scale, self.log_price


def _log2(x: ArrayLike) -> Array:
    """A fast log2 from the bits of a float: exact at powers of two, and linear between them."""
    bits = lax.bitcast_convert_type(jnp.float32(x), jnp.int32)
    return bits.astype(jnp.float32) * 2.0**-23 - 127  # 23 bits of mantissa; the exponent's bias
