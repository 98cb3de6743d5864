"""The default policy of the cross-entropy method: a softmax over each node's levels, in turn.

An *increment* is the step from one level to the next. A node draws its k-th level with

    P(k) ~ exp(sum over increments j <= k of  multiplier_j * weights . features_j).
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks, fusion, loops, selection
from esjax.arrays.indexing import entry, lookup
from esjax.arrays.pytree import static
from esjax.arrays.rows import each, is_short, masked, prepend, total
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.base import LearnedPolicy, Policy, Shapes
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


@registry.builtin("amounts", in_scenarios=False, since=2)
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

    def prepared(self) -> Policy:
        own, pairs = self.sorted_weights()
        return _Prepared(self.system, own, pairs[:, 0], pairs[:, 1], self.modes)

    def act(self, env: Env, state: State, words: Array) -> Array:
        return self.prepared().act(env, state, words)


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


class _Prepared(LearnedPolicy):
    """An `AmountPolicy` with its weight vector unpacked once, outside the rollout loop."""

    weights: IncrementFeatures  # (nodes,) each
    common: Array  # (1 + modes,) the first of each pair, after a 0 for processes without modes
    own: Array  # the second
    modes: tuple[int, ...] = static()

    def act(self, env: Env, state: State, words: Array) -> Array:
        levels, nodes = env.link.levels, env.num_nodes
        if levels.shape[1] == 1:
            return jnp.zeros(nodes, jnp.int32)
        increments, queues, curves = Increment.all_of(env), state.queues, env.curve_indices(state)
        logs = each(lambda queue: fusion.materialize(_log2(1 + queue)), queues)
        crowding = (3 / env.link.buffers.astype(float) ** 2).astype(np.float32)
        in_context = self._in_context(env, state)
        if env.max_senders is not None:
            queues = _queues_of_senders(env, state, in_context, logs, crowding)
        needs = each(fusion.materialize, env.read(env.link.emptying, state._replace(queues=queues)))
        _, rivals = loops.scan_row(
            lambda top, log: (jnp.maximum(top, log), top), jnp.float32(0), logs, reverse=True
        )
        all_logs, full = fusion.materialize(total(logs)), env.energy_buffer
        unit, typical = charge_scales(env)

        def node(carry: tuple[Budget, Array, Array], given: Any) -> tuple[Any, Array]:
            weights, queue, need, log, rival, word, number, curve, crowding = given
            budget, left, later_need = carry[0], carry[0].most, carry[1] - need
            later_busy = carry[2] - jnp.int32(queue > 0)

            def add(score: Array, increment: Increment) -> tuple[Array, Array]:
                place, after = queue.astype(jnp.float32) - increment.sent, left - increment.amount
                remains = jnp.float32(
                    after - jnp.minimum(later_need, later_busy * increment.before)
                )
                contested = after < jnp.minimum(later_need, later_busy * increment.amount)
                features = IncrementFeatures(
                    constant=1,
                    place=_log2(1 + place) - 1.5,
                    fullness=place**2 * crowding,
                    log_price=increment.log_price,
                    log_charge=(_log2(jnp.maximum(remains * (1 / unit) + 1, 0.25)) - typical) / 2,
                    charge=remains * (3 / full) - 1,
                    others=(all_logs - log) * (1 / max(nodes - 1, 1)) - 1,
                    short=jnp.float32(remains < 0),
                    starved=jnp.where(remains < 0, rival - log, 0),
                    contested=jnp.where(contested, rival - log, 0),
                )
                score += increment.multiplier * sum(w * x for w, x in zip(weights, features))
                return (jnp.where((place > 0) & (after >= 0), score, FORBIDDEN),) * 2

            offered: Any
            if is_short(levels.shape[1] - 1):  # unrolled, so that nothing is restacked
                offered = [
                    Increment(*(entry(x, curve) for x in own))
                    for own in zip(*(x.T for x in increments))
                ]
                scores = jnp.stack(
                    [*itertools.accumulate(offered, lambda *x: add(*x)[0], initial=jnp.float32(0))]
                )
            else:
                offered = Increment(*(entry(x, curve) for x in increments))
                scores = prepend(jnp.float32(0), loops.scan(add, jnp.float32(0), offered)[1])
            amount = fusion.materialize(env.link.read(levels, number, curve, draw(scores, word)))
            return (budget.after(amount), later_need, later_busy), amount

        first = env.budget(state), total(needs), total(each(lambda q: jnp.int32(q > 0), queues))
        rows = queues, needs, logs, rivals, words, env.link.nodes, curves, crowding
        return loops.scan_row(node, first, (in_context, *rows))[1]

    def _in_context(self, env: Env, state: State) -> IncrementFeatures:
        """The feature weights, adjusted for the nodes' priorities and the present modes."""
        weights, nodes = self.weights, env.num_nodes
        if env.is_weighted:  # a node of twice the priority counts as one with twice the queue
            lifts = each(lambda w, p: w * _log2(p), weights.place, env.priority)
            weights = weights._replace(constant=each(jnp.add, weights.constant, lifts))
        if max(self.modes) == 1:
            return weights
        counts = np.array(self.modes, np.int32) * (np.array(self.modes) > 1)
        starts, seen = (1 + np.cumsum(counts, dtype=np.int32) - counts) * (counts > 0), counts > 0
        modes = jnp.concatenate([p.modes(m) for p, m in zip(env.chains, state.memory)])

        def pair(mode: Array, start: Any, seen: Any) -> tuple[Array, Array]:
            place = start + jnp.where(seen, mode, 0)
            return fusion.materialize((lookup(self.common, place), lookup(self.own, place)))

        shift, slope = pair(modes[nodes], starts[nodes], seen[nodes])
        constant = weights.constant
        for own in (slice(nodes), slice(nodes + 1, len(seen))):
            if seen[own].any():
                common, lifts = each(pair, modes[own], starts[own], seen[own])
                shift, constant = shift + total(common) / nodes, each(jnp.add, constant, lifts)
        return weights._replace(
            constant=each(jnp.add, constant, shift), charge=each(jnp.add, weights.charge, slope)
        )


def _queues_of_senders(
    env: Env, state: State, weights: IncrementFeatures, logs: Array, crowding: np.ndarray
) -> Array:
    """The queues of the nodes that get a turn, and 0 for the others."""
    increments = Increment.all_of(env)

    def index(queue: Array, log: Array, curve: Any, crowding: Any, *own: Array) -> Array:
        first = Increment(*(entry(table[:, 0], curve) for table in increments))
        features: Any = 1, log - 1.5, queue.astype(jnp.float32) ** 2 * crowding, first.log_price
        can_send = (queue > 0) & (first.amount > 0) & (first.amount <= state.energy)
        return jnp.where(can_send, sum(w * x for w, x in zip(own, features)), FORBIDDEN)

    own = weights.constant, weights.place, weights.fullness, weights.log_price
    indices = each(index, state.queues, logs, env.curve_indices(state), crowding, *own)
    chosen = selection.top(indices, env.max_senders or env.num_nodes)
    return masked(chosen, state.queues)


def _log2(x: Any) -> Array:
    """A fast log2 from the bits of a float: exact at powers of two, and linear between them."""
    bits = lax.bitcast_convert_type(jnp.float32(x), jnp.int32)
    return bits.astype(jnp.float32) * 2.0**-23 - 127
