"""The default policy of the cross-entropy method: a softmax over each node's levels, in turn.

An *increment* is the step from one level to the next. A node draws its k-th level with

    P(k) ~ exp(sum over increments j <= k of  multiplier_j * weights . features_j).
"""

import functools
import itertools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks, devices, selection
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.base import LearnedPolicy, Shapes
from esjax.policies.softmax import FORBIDDEN, draw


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
    return (nodes + 1) * len(_BASE) + 2 * sum(count for count in modes if count > 1)


def charge_scales(env: Env) -> tuple[int, float]:
    """The unit in which `log_charge` measures the charge, and the centre of that feature."""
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
        if len(self.modes) <= env.num_nodes or any(made not in (1, found) for made, found in pairs):
            raise checks.InputError(
                "policy: was made for other modes or channels; use a policy made for this system"
            )

    def num_words(self, env: Env) -> int:
        return env.num_nodes

    def work_bytes(self, env: Env) -> int:
        return 16 * env.link.levels.shape[1] + 8 * self.weights.shape[-1]

    def sorted_weights(self) -> tuple[IncrementFeatures, Array]:
        """Each node's total feature weights, and the modes' pairs after a leading pair of zeros."""
        rows = self.weights[: (self.system.nodes + 1) * len(_BASE)].reshape(-1, len(_BASE))
        pairs = jnp.pad(self.weights[rows.size :].reshape(-1, 2), [(1, 0), (0, 0)])
        return IncrementFeatures(*((_BASE + rows[0])[None] + _OWN * rows[1:]).T), pairs

    def act(self, env: Env, state: State, words: Array) -> Array:
        levels, nodes = env.link.levels, env.num_nodes
        if levels.shape[1] == 1:
            return jnp.zeros(nodes, jnp.int32)
        increments, queues, curves = Increment.all_of(env), state.queues, env.curve_indices(state)
        weights, logs = self._in_context(env, state), _log2(1 + queues)
        crowding = (3 / env.link.buffers.astype(float) ** 2).astype(np.float32)
        if env.max_senders is not None:
            queues = _queues_of_senders(env, state, weights, logs, crowding)
        needs = lookup(env.link.emptying, curves, queues)
        is_busy = jnp.int32(queues > 0)
        unit = env.per_member(lambda own: charge_scales(own)[0])
        typical = env.per_member(lambda own: charge_scales(own)[1])

        def climb(budget: Budget, node: _NodeTurn, score: Array, step: Increment) -> Any:
            """The score of the next level up, and the same or `FORBIDDEN` for the draw."""
            place, after = node.queue.astype(jnp.float32) - step.sent, budget.most - step.amount
            remains = jnp.float32(
                after - jnp.minimum(node.later_need, node.later_busy * step.before)
            )
            is_contested = after < jnp.minimum(node.later_need, node.later_busy * step.amount)
            features = IncrementFeatures(
                constant=1,
                place=_log2(1 + place) - 1.5,
                fullness=place**2 * node.crowding,
                log_price=step.log_price,
                log_charge=(_log2(jnp.maximum(remains / unit + 1, 0.25)) - typical) / 2,
                charge=remains * (3 / env.energy_buffer) - 1,
                others=node.others - 1,
                short=jnp.float32(remains < 0),
                starved=jnp.where(remains < 0, node.rivalry, 0),
                contested=jnp.where(is_contested, node.rivalry, 0),
            )
            score += step.multiplier * sum(w * x for w, x in zip(node.weights, features))
            return score, jnp.where((place > 0) & (after >= 0), score, FORBIDDEN)

        def serve(budget: Budget, node: _NodeTurn) -> tuple[Budget, Array]:
            steps = Increment(*(lookup(table, node.curve) for table in increments))
            up, idle = functools.partial(climb, budget, node), jnp.float32(0)
            _, scores = lax.scan(up, idle, steps, unroll=devices.unroll())
            amount = lookup(levels, node.curve, draw(jnp.append(idle, scores), node.word))
            return budget.after(amount), amount

        rows = _NodeTurn(
            weights,
            queues,
            curves,
            words,
            crowding,
            others=(logs.sum() - logs) / max(nodes - 1, 1),
            rivalry=lax.cummax(jnp.pad(logs[1:], (0, 1)), reverse=True) - logs,
            later_need=lax.cumsum(needs, reverse=True) - needs,
            later_busy=lax.cumsum(is_busy, reverse=True) - is_busy,
        )
        return lax.scan(serve, env.budget(state), rows, unroll=devices.unroll(8))[1]

    def _in_context(self, env: Env, state: State) -> IncrementFeatures:
        """The feature weights, adjusted for the nodes' priorities and the present modes."""
        (weights, pairs), nodes = self.sorted_weights(), env.num_nodes
        constant = weights.constant
        if env.is_weighted:  # a node of twice the priority counts as one with twice the queue
            constant += weights.place * _log2(env.priority)
        if max(self.modes) == 1:
            return weights._replace(constant=constant)
        has_modes = np.array(self.modes) > 1
        counts = np.where(has_modes, self.modes, 0).astype(np.int32)
        firsts = 1 + np.cumsum(counts, dtype=np.int32) - counts
        modes = jnp.concatenate([p.modes(m) for p, m in zip(env.chains, state.memory)])
        common, own = lookup(pairs, jnp.where(has_modes, firsts + modes[: len(counts)], 0)).T
        # The rows are those of the nodes' arrivals, of the harvest, and of any channels.
        for rows in (slice(nodes), slice(nodes + 1, None)):
            if has_modes[rows].any():
                constant += common[rows].sum() / nodes + own[rows]
        return weights._replace(
            constant=constant + common[nodes], charge=weights.charge + own[nodes]
        )


class _NodeTurn(NamedTuple):
    """What a node's draw depends on, besides the budget. The later nodes draw after it."""

    weights: IncrementFeatures
    queue: Array
    curve: Array
    word: Array
    crowding: Any  # the factor of `fullness`
    others: Array  # the mean logarithm of the other queues
    rivalry: Array  # the log ratio of the longest later queue to this one
    later_need: Array  # the energy that would empty the later queues
    later_busy: Array  # how many of those are not empty


class Increment(NamedTuple):
    """The step from one amount to the next. Tables of them are (curves, levels - 1)."""

    before: Any  # the amount before it
    amount: Any
    sent: Any  # the mean bits before it
    log_price: Any
    multiplier: Any  # its factor in the score, which grows with its energy

    @classmethod
    def all_of(cls, env: Env) -> "Increment":
        link = env.link
        steps, gains = np.diff(link.levels), np.diff(link.level_bits)
        real = steps > 0
        log_price = np.where(real, np.log2(np.maximum(steps, 1) / np.where(real, gains, 1)), 1e3)
        cheapest, shortest = log_price.min(1), np.where(real, steps, MAX_UNITS).min(1)
        # A node's prices are measured from the cheapest in any state of its channel.
        for curves, states in zip(map(link.curves_of, range(env.num_nodes)), link.states):
            cheapest[curves] = cheapest[curves].reshape(-1, states).min(1).repeat(states)
        sent = np.where(real, link.level_bits[:, :-1], MAX_UNITS)
        numbers = (
            sent,
            (log_price - cheapest[:, None] - 1) * real,
            np.sqrt(steps / shortest[:, None]),
        )
        return cls(
            link.levels[:, :-1], link.levels[:, 1:], *(x.astype(np.float32) for x in numbers)
        )


def _queues_of_senders(
    env: Env, state: State, weights: IncrementFeatures, logs: Array, crowding: np.ndarray
) -> Array:
    """The queues of the nodes that get a turn, and 0 for the others."""
    queues, curves = state.queues, env.curve_indices(state)
    first = Increment(*(lookup(table[:, 0], curves) for table in Increment.all_of(env)))
    scores = (
        weights.constant
        + weights.place * (logs - 1.5)
        + weights.fullness * (queues.astype(jnp.float32) ** 2 * crowding)
        + weights.log_price * first.log_price
    )
    can_send = (queues > 0) & (first.amount > 0) & (first.amount <= state.energy)
    chosen = selection.top(jnp.where(can_send, scores, FORBIDDEN), env.max_senders or env.num_nodes)
    return jnp.where(chosen, queues, 0)


def _log2(x: Any) -> Array:
    """A fast log2 from the bits of a float: exact at powers of two, and linear between them."""
    bits = lax.bitcast_convert_type(jnp.float32(x), jnp.int32)
    return bits.astype(jnp.float32) * 2.0**-23 - 127
