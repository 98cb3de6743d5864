"""Certainty-equivalence control: act as if the estimated model were the true one.

The model is the empirical one, P(x) = count(x) / total, for the arrivals of each source in each
context and for what each amount of energy sends. The policy solves that model's Bellman equation
g + V = T V. It is solved again at geometrically growing intervals.

A *source* is an independent cause of chance: first the harvest, then each group of data arrivals,
and last each channel that changes state. Its *context* is what it remembers, such as its mode.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.memory import check_fits
from esjax.exact import factored_mdp
from esjax.exact.factored_mdp import Factor, Layout
from esjax.learn import ages
from esjax.learn.learner import Capabilities, Learner, Online, setting
from esjax.learn.model_based import link_estimation, policy_iteration
from esjax.model.actions import energy_menus
from esjax.model.budget import count_splits
from esjax.model.environment import Env, Info, State, check_env
from esjax.policies.base import BuiltinPolicy, SystemSizes
from esjax.policies.table import TablePolicy, entry_dtype
from esjax.simulate.rollout import RolloutState, rollout

_BLOCK = 100  # slots in one update
_PERSISTENCE = 0.98  # the assumed chance that a context which was never seen lasts another slot
_LEAN = 0.35  # a harvest context that was never seen is taken to bring this share of the mean
_MOST_STATES, _MOST_ACTIONS = 2_000_000, 100_000


class ModelCounts(NamedTuple):
    """The sufficient statistics of the model: counts of arrivals and of transmissions."""

    arrivals: tuple[Array, ...]  # for each source: (contexts, next contexts, amounts...)
    tested: Array  # see `link_estimation`
    passed: Array


class ModelState(NamedTuple):
    """The counts, and the last solution of the model that they gave."""

    runner: RolloutState
    counts: ModelCounts
    values: Array  # (states,) of the last solve, from which the next starts
    policy: TablePolicy
    planned_bits: Array  # (links * energy,) the mean bits of each amount, at the last solve
    slots: Array  # () float32, seen so far
    next_solve: Array  # () float32, the number of slots at which the next solve is due


class _Exploring(BuiltinPolicy):
    """Follows a table, except that with some chance one random node gets a random amount."""

    planned: TablePolicy
    chance: ArrayLike

    def act(self, env: Env, state: State, words: Array) -> Array:
        explore_word, node_word, amount_word = words[0], words[1], words[2]
        node = random_words.below(node_word, jnp.int32(env.num_nodes))
        amounts = random_words.below(amount_word, jnp.minimum(state.energy, env.link.peaks) + 1)
        trial = jnp.where(jnp.arange(env.num_nodes) == node, amounts, 0)
        planned = self.planned.act(env, state, words)
        return jnp.where(random_words.uniform(explore_word) < self.chance, trial, planned)


@registry.builtin("model_based")
class ModelBased(Learner):
    """Certainty equivalence: the optimal policy of the model that the counts give.

    It is told which arrivals are independent of each other, which nodes are alike, and the
    battery's leakage and idling. It learns the laws of the arrivals, g and the channels. It is
    optimistic about amounts of energy that it has not tried enough.

    Attributes:
      growth: it solves again when the slots seen have grown by this factor, or g surprises it.
      exploration: in slot t, one node gets a random amount with chance `exploration / t`.
      sweeps: the most sweeps of one solve, which goes on from the last.
      memory: whether the model's state includes the context: modes, time of day and channels.
    """

    default_steps: ClassVar[int] = 10_000
    slots_per_update = _BLOCK

    growth: ArrayLike = 1.5
    exploration: ArrayLike = 100.0
    sweeps: int = setting(300, checks.count, high=1e6)
    memory: bool = setting(True, checks.flag)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.reals("growth", self.growth, low=1.0)
        self.check_numbers(growth=1e3, exploration=1e9)

    @property
    def capabilities(self) -> Capabilities:
        visits = self._visits if self.memory else None
        return Capabilities(work_bytes=self._work_bytes, context_visits=visits)

    def _work_bytes(self, env: Env) -> int:
        layout = Layout.of(env, self.memory)
        return 32 * (layout.size + layout.matrix_entries)  # allows eight float32 for each

    def check(self, env: Env) -> None:
        check_env(env, self)
        layout, remedy = Layout.of(env, self.memory), "use decomposed, or smaller buffers"
        actions = count_splits(energy_menus(env, pruned=False), env.energy_buffer, env.max_senders)
        if layout.size > _MOST_STATES or actions > _MOST_ACTIONS:
            raise checks.InputError(
                f"kind: model_based plans for up to {_MOST_STATES:,} states and {_MOST_ACTIONS:,} "
                f"actions, not {checks.magnitude(layout.size)} and {checks.magnitude(actions)}; "
                + remedy
            )
        if math.prod((env.link.peaks + 1).tolist()) >= 2**31:
            raise checks.InputError(
                f"kind: model_based cannot number the splits among {env.num_nodes} nodes with "
                "these peaks; use decomposed, or a lower peak_energy"
            )
        check_fits("kind", "the estimated model", 32 * layout.matrix_entries, remedy)

    def init(self, env: Env, key: Array) -> ModelState:
        self.check(env)
        layout, zero = Layout.of(env, self.memory), jnp.float32(0)
        link_counts = link_estimation.no_counts(env, self.memory)
        # A harvest beyond the capacity still matters if it has to cover leakage and idling.
        harvests = (env.energy_buffer + 1) * (2 if env.battery.drains else 1)
        # A factor's shape is (contexts, amounts...). Its counts get an axis for the next context.
        (harvest_contexts, _), *other_shapes = layout.factors
        shapes = (harvest_contexts, harvests), *other_shapes
        arrivals = tuple(jnp.zeros((shape[0], *shape), jnp.float32) for shape in shapes)
        values = jnp.zeros(layout.size, jnp.float32)
        idle_policy = self._table(env, values.astype(jnp.int32))
        runner = RolloutState.start(env, 3, key)  # `_Exploring` takes three random words
        counts = ModelCounts(arrivals, tested=link_counts, passed=link_counts)
        no_bits = link_counts[:, 0]
        return ModelState(runner, counts, values, idle_policy, no_bits, slots=zero, next_solve=zero)

    def update(self, env: Env, state: ModelState) -> tuple[ModelState, Online]:
        self._refuse_gradient(env)
        policy = _Exploring(state.policy, self.exploration / (state.slots + _BLOCK))
        runner, (before, _, info, after) = rollout(env, policy, state.runner, _BLOCK)
        info = ages.as_queues(env, before.queues, info)
        counts = self._count(env, state.counts, before, after, info)
        state = state._replace(runner=runner, counts=counts, slots=state.slots + _BLOCK)
        bits = link_estimation.estimates(env, counts.tested, counts.passed).mean.ravel()
        is_surprised = jnp.any(jnp.abs(bits - state.planned_bits) > 0.5)  # by half a bit, anywhere
        is_due = is_surprised | (state.slots >= state.next_solve)
        state = lax.cond(is_due, lambda state: self._solve(env, state), lambda state: state, state)
        return state, Online(info.cost.mean())

    def policy(self, env: Env, state: ModelState) -> TablePolicy:
        return self._solve(env, state).policy

    def _visits(self, env: Env, state: ModelState) -> list[Array]:
        """How often each context was seen: of each data process, the harvest and each channel."""
        harvest, *others = (table.reshape(len(table), -1).sum(1) for table in state.counts.arrivals)
        # The sources of one process share its context, so the first stands for all.
        first_sources = np.cumsum([0, *(len(process.blocks) for process in env.data[:-1])])
        channels = others[len(others) - len(Layout.of(env).fading) :]
        return [*(others[first] for first in first_sources), harvest, *channels]

    def _count(
        self, env: Env, counts: ModelCounts, before: State, after: State, info: Info
    ) -> ModelCounts:
        """Adds a block of slots to the counts, given the states before and after each."""

        def move(number: int) -> list[Array | int]:
            """The contexts that a process left and entered."""
            process = env.processes[number]
            if not self.memory or process.num_contexts == 1:
                return [0, 0]
            return [jax.vmap(process.context)(x.memory[number]) for x in (before, after)]

        # Each source's moves, in the order of the tables. The harvest is the last process.
        moves = [move(len(env.data))]
        moves += [move(number) for number, x in enumerate(env.data) for _ in x.blocks]
        for node in Layout.of(env, self.memory).fading:
            moves.append([env.channel(before)[:, node], env.channel(after)[:, node]])
        # A table takes the next of these for each axis of amounts that it has. A channel has none.
        amounts = iter([jnp.maximum(info.harvested - _uncounted_harvest(env), 0), *info.arrived.T])
        arrivals = []
        for table, contexts in zip(counts.arrivals, moves):
            capped = [jnp.minimum(next(amounts), size - 1) for size in table.shape[2:]]
            context_visits = table.sum(tuple(range(1, table.ndim)), keepdims=True)
            kept = link_estimation.kept_share(context_visits)  # halves counts that grow too large
            arrivals.append(kept * table + jnp.zeros_like(table).at[*contexts, *capped].add(1))
        links = link_estimation.count(env, self.memory, counts.tested, counts.passed, before, info)
        return ModelCounts(tuple(arrivals), *links)

    def _solve(self, env: Env, state: ModelState) -> ModelState:
        """Plans anew for the model that the counts give."""
        layout, factors = Layout.of(env, self.memory), _estimated_factors(env, state.counts)
        estimates = link_estimation.estimates(env, state.counts.tested, state.counts.passed)
        links = link_estimation.by_node(env, self.memory, estimates)
        atol = 1e-5 * env.cost_unit
        values, choice = policy_iteration.solve(
            layout, factors, links, state.values, self.sweeps, atol, env.max_senders
        )
        return state._replace(
            values=values,
            policy=self._table(env, choice),
            planned_bits=estimates.mean.ravel(),
            next_solve=state.slots * self.growth,
        )

    def _table(self, env: Env, choice: Array) -> TablePolicy:
        """The policy of a flat array of choices, each with a digit for each node's energy."""
        rows = Layout.of(env, self.memory).to_table(choice)
        amounts = jnp.stack(jnp.unravel_index(rows, (env.link.peaks + 1).tolist()), -1)
        table = amounts.astype(entry_dtype(env.energy_buffer))
        return TablePolicy(SystemSizes.of(env, self.memory), table, complete=True)


def _uncounted_harvest(env: Env) -> Array:
    """The part of every harvest that idling takes even if the battery is full.

    Leaving it out of the counts keeps their size independent of `idle_energy`.
    """
    return jnp.maximum(env.battery.idle_energy.astype(jnp.int32) - env.energy_buffer, 0)


def _law(counts: Array, share: float) -> Array:
    """Normalises counts of (contexts, next contexts, amounts...).

    A context that was never seen is taken to last, and to bring `share` of the usual amount.
    """
    pooled = (counts.sum(0) + 1e-9) / (counts.sum() + 1e-9 * counts[0].size)  # over all contexts
    outcome_axes, no_arrivals = tuple(range(1, counts.ndim)), (0,) * (counts.ndim - 2)
    # The pooled law of the amounts with the chance `share`, and otherwise nothing.
    lean_law = (share * pooled.sum(0)).at[no_arrivals].add(1 - share)
    stays = np.expand_dims(np.eye(len(counts), dtype=np.float32), outcome_axes[1:])
    guess = _PERSISTENCE * stays * lean_law[None, None] + (1 - _PERSISTENCE) * pooled[None]
    was_seen = counts.sum(outcome_axes, keepdims=True) > 0
    law = jnp.where(was_seen, counts + 1e-3 * pooled[None], guess)  # with a faint prior
    return law / law.sum(outcome_axes, keepdims=True)


def _estimated_factors(env: Env, counts: ModelCounts) -> list[Factor]:
    """The battery's factor of the estimated model, and then each other source's."""
    harvest, *others = counts.arrivals
    # What was left out of the harvest's counts is taken off the idling too.
    idle = env.battery.idle_energy - _uncounted_harvest(env).astype(jnp.float32)
    battery = dataclasses.replace(env.battery, idle_energy=idle)
    # Planning for a lean harvest costs little if it turns out rich, since the battery then fills.
    factors = [factored_mdp.battery_factor(_law(harvest, _LEAN), battery, env.energy_weight, jnp)]
    weights, first_node = factored_mdp.node_weights(env, jnp), 0
    for table in others:
        law, num_nodes = _law(table, share=1), table.ndim - 2  # a channel's table has no nodes
        chances = law.sum(1).reshape(len(law), -1, 1)  # (contexts, joint amounts, 1)
        amounts = np.indices(law.shape[2:], np.float32).reshape(num_nodes, chances.shape[1]).T
        means = (chances * amounts[None]).sum(1)
        backlog, drop = weights[:, first_node : first_node + num_nodes]
        factors.append(factored_mdp.queue_factor(law, means, backlog, drop, jnp))
        first_node += num_nodes
    return factors
