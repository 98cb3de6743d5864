"""Modified policy iteration on an estimated model, inside `jit`.

Each round takes one full Bellman backup, V <- T V, and then some cheap sweeps that keep its policy,
V <- c + P V. The expectation and the joint minimum are those of `exact`. Only the minimum over a
deterministic node is written again here: `bellman.minimize_node` needs its options at compile time,
and the options of an estimated link are traced, as is whether it is deterministic at all.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays.indexing import lookup
from esjax.exact import bellman, stochastic_transmission
from esjax.exact.bellman import Minimum
from esjax.exact.factored_mdp import Factor, Layout
from esjax.exact.options import NEVER, OptionTable, transmission_outcomes
from esjax.exact.value_iteration import DAMPING
from esjax.learn.model_based.link_estimation import LinkEstimate

_EVALUATION_SWEEPS = 19  # sweeps that keep the last choice, after each that seeks the best

# The sweeps so far, the values, the choices, and whether the values still change.
_Iteration = tuple[Array, Array, Array, Array]
# A node's outcomes in each state: the steps back through the flat values, and their chances.
_Move = tuple[list[Array], Sequence[Array]]


def solve(
    layout: Layout,
    factors: Sequence[Factor],
    links: list[LinkEstimate],
    values: Array,
    sweeps: int,
    atol: Array,
    turns: int | None,
) -> Minimum:
    """The values and the policy, once the cost is known to 0.1% or `atol`, or after `sweeps`.

    `links` has arrays of (amounts, channel states) for each node. Each digit of the returned choice
    is one node's amount of energy. At most `turns` nodes send, unless that is None.
    """
    tables = [_option_table(link) for link in links]
    certain = [jnp.all((x.success % 1 == 0) & (x.bits % 1 == 0)) for x in links]
    post_decision = functools.partial(bellman.post_decision_values, factors=factors, xp=jnp)

    def damped(values: Array, least: Array) -> tuple[Array, Array]:
        residual = bellman.residual(least, values, factors[0])
        low, high = residual.min(), residual.max()
        unsettled = high - low > 1e-3 * jnp.abs(low) + atol
        return values + DAMPING * (residual - (low + high) / 2), unsettled

    def improve(carry: _Iteration) -> _Iteration:
        done, values, choice, _ = carry
        count = jnp.minimum(jnp.where(done > 0, _EVALUATION_SWEEPS, 0), sweeps - done - 1)
        outcomes = _outcomes(layout, links, choice)

        def evaluate(_: Array, values: Array) -> Array:
            return damped(values, _mean(post_decision(values), *outcomes, certain))[0]

        values = lax.fori_loop(jnp.int32(0), count, evaluate, values)
        least, choice = _minimize(post_decision(values), layout, tables, certain, turns)
        values, unsettled = damped(values, least)
        return done + count + 1, values, choice, unsettled

    def goes_on(carry: _Iteration) -> Array:
        done, _, _, unsettled = carry
        return unsettled & (done < sweeps)

    start = jnp.int32(0), values, jnp.zeros(layout.size, jnp.int32), jnp.bool_(True)
    _, values, choice, _ = lax.while_loop(goes_on, improve, start)
    return Minimum(values, choice)


def _option_table(link: LinkEstimate) -> OptionTable:
    """The amounts that are estimated to send more than any smaller one, in the first rows."""
    success, bits = link

    def before(values: Array) -> Array:
        """For each amount, the most that any smaller one reaches."""
        return jnp.pad(lax.cummax(values)[:-1], [(1, 0), (0, 0)], constant_values=-1)

    useful = (bits > before(bits)) | (success > before(success))
    least = jnp.where(success > before(success), 0, before(bits).astype(jnp.int32)) + 1
    order = jnp.argsort(~useful, axis=0, stable=True).astype(jnp.int32)
    columns = useful, bits, success, least.at[0].set(0)
    useful, bits, success, least = (jnp.take_along_axis(x, order, 0) for x in columns)
    return OptionTable(jnp.where(useful, order, NEVER), bits, success, least, order)


def _minimize(
    means: Array, layout: Layout, tables: list[OptionTable], certain: list[Array], turns: int | None
) -> Minimum:
    """The minimum over all splits. Deterministic (`certain`) nodes are taken one at a time."""
    radices = [len(own.energy) for own in tables]

    def with_node(node: int, idle: Minimum, before: Minimum | None) -> Minimum:
        if before is None:
            return idle
        own, place = tables[node], math.prod(radices[node + 1 :])

        def consider(row: Array, best: Minimum) -> Minimum:
            option = stochastic_transmission.AppliedOption.of(layout, node, own, row)
            after = option.after(0).ravel()
            choice = (
                lookup(before.choice.ravel(), after).reshape(option.spent.shape)
                + place * option.digit
            )
            other = Minimum(lookup(before.values.ravel(), after), choice.ravel())
            return best.improved(other, option.allowed.ravel(), jnp)

        rows = (own.energy.min(1) < NEVER).sum(dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(1), jnp.where(certain[node], rows, 1), consider, idle)

    def rest(best: Minimum, turns: int | None) -> Minimum:
        return bellman.minimize_nodes(best, range(len(tables)), with_node, turns)

    stochastic = [
        own._replace(energy=jnp.where(sure & (own.energy > 0), NEVER, own.energy))
        for own, sure in zip(tables, certain)
    ]
    nodes = list(enumerate(radices))
    return stochastic_transmission.minimize(means, layout, nodes, stochastic, rest, turns)


def _outcomes(
    layout: Layout, links: list[LinkEstimate], choice: Array
) -> tuple[Array, list[_Move]]:
    """The post-decision states of a policy, in the form that `_mean` takes.

    These are the flat index once the energy is spent, and for each node the three steps back from
    it that a transmission may cause, with their probabilities.
    """
    index = jnp.arange(layout.size, dtype=jnp.int32).reshape(math.prod(layout.shape[:2]), -1)
    amounts = jnp.unravel_index(choice.reshape(index.shape), [len(x.bits) for x in links])
    moves = []
    for node, (link, amount) in enumerate(zip(links, amounts)):
        queue, stride = layout.coordinate(layout.queue_axes[node])
        at = amount * link.bits.shape[1] + jnp.reshape(layout.channel(node), (1, -1))
        bits, success = lookup(link.bits.ravel(), at), lookup(link.success.ravel(), at)
        sent, chances = transmission_outcomes(bits, success, queue[None], jnp)
        moves.append(([x * stride for x in sent], chances))
    return index + sum(amounts) * index.shape[1], moves


def _mean(means: Array, spent: Array, moves: list[_Move], certain: list[Array]) -> Array:
    """The expected post-decision value. A deterministic node has only its first outcome."""
    radices = [jnp.where(sure, jnp.int32(1), 3) for sure in certain]

    def add(number: Array, total: Array) -> Array:
        """Adds the joint outcome whose digits, one for each node, make up `number`."""
        place, weight = spent, jnp.float32(1)
        for (steps, chances), radix in zip(moves, radices):
            number, digit = jnp.divmod(number, radix)
            place -= lax.select_n(digit, *steps)
            weight *= jnp.where(radix > 1, lax.select_n(digit, *chances), 1)
        return total + weight * lookup(means.ravel(), place)

    nothing = jnp.zeros(spent.shape, jnp.float32)
    return lax.fori_loop(jnp.int32(0), math.prod(radices), add, nothing).ravel()
