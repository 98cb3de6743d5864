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
_LASTS = 0.98  # a context that was never seen is taken to persist with this probability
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
        node = random_words.below(words[1], jnp.int32(env.num_nodes))
        amounts = random_words.below(words[2], jnp.minimum(state.energy, env.link.peaks) + 1)
        trial = jnp.where(jnp.arange(env.num_nodes) == node, amounts, 0)
        planned = self.planned.act(env, state, words)
        return jnp.where(random_words.uniform(words[0]) < self.chance, trial, planned)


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
        return 32 * (layout.size + layout.matrix_entries)

    def check(self, env: Env) -> None:
        check_env(env, self)
        layout, remedy = Layout.of(env, self.memory), "use decomposed, or smaller buffers"
        actions = count_splits(energy_menus(env, False), env.energy_buffer, env.max_senders)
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
        link = link_estimation.no_counts(env, self.memory)
        # A harvest beyond the capacity still matters if it has to cover leakage and idling.
        harvests = (env.energy_buffer + 1) * (2 if env.battery.drains else 1)
        shapes = (layout.factors[0][0], harvests), *layout.factors[1:]
        arrivals = tuple(jnp.zeros((shape[0], *shape), jnp.float32) for shape in shapes)
        values = jnp.zeros(layout.size, jnp.float32)
        idle = self._table(env, values.astype(jnp.int32))
        runner = RolloutState.start(env, 3, key)  # `_Exploring` takes three random words
        counts = ModelCounts(arrivals, tested=link, passed=link)
        return ModelState(runner, counts, values, idle, link[:, 0], zero, zero)

    def update(self, env: Env, state: ModelState) -> tuple[ModelState, Online]:
        self._refuse_gradient(env)
        policy = _Exploring(state.policy, self.exploration / (state.slots + _BLOCK))
        runner, (before, _, info, after) = rollout(env, policy, state.runner, _BLOCK)
        info = ages.as_queues(env, before.queues, info)
        counts = self._count(env, state.counts, before, after, info)
        state = state._replace(runner=runner, counts=counts, slots=state.slots + _BLOCK)
        bits = link_estimation.estimates(env, counts.tested, counts.passed).mean.ravel()
        due = jnp.any(jnp.abs(bits - state.planned_bits) > 0.5) | (state.slots >= state.next_solve)
        state = lax.cond(due, lambda state: self._solve(env, state), lambda state: state, state)
        return state, Online(info.cost.mean())

    def policy(self, env: Env, state: ModelState) -> TablePolicy:
        return self._solve(env, state).policy

    def _visits(self, env: Env, state: ModelState) -> list[Array]:
        """How often each context was seen: of each data process, the harvest and each channel."""
        harvest, *data = (table.reshape(len(table), -1).sum(1) for table in state.counts.arrivals)
        # The sources of one process share its context, so the first stands for all.
        firsts = np.cumsum([0, *(len(process.blocks) for process in env.data[:-1])])
        channels = data[len(data) - len(Layout.of(env).fading) :]
        return [*(data[first] for first in firsts), harvest, *channels]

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

        # The moves of the sources, in the order of their tables, whose amounts come in turn too.
        moves = [move(len(env.data))]
        moves += [move(number) for number, x in enumerate(env.data) for _ in x.blocks]
        for node in Layout.of(env, self.memory).fading:
            moves.append([env.channel(before)[:, node], env.channel(after)[:, node]])
        amounts = iter([jnp.maximum(info.harvested - _uncounted(env), 0), *info.arrived.T])
        arrivals = []
        for table, contexts in zip(counts.arrivals, moves):
            capped = [jnp.minimum(next(amounts), size - 1) for size in table.shape[2:]]
            kept = link_estimation.kept_share(table.sum(tuple(range(1, table.ndim)), keepdims=True))
            arrivals.append(kept * table + jnp.zeros_like(table).at[*contexts, *capped].add(1))
        link = link_estimation.count(env, self.memory, counts.tested, counts.passed, before, info)
        return ModelCounts(tuple(arrivals), *link)

    def _solve(self, env: Env, state: ModelState) -> ModelState:
        """Plans anew for the model that the counts give."""
        layout, factors = Layout.of(env, self.memory), _estimated_factors(env, state.counts)
        known = link_estimation.estimates(env, state.counts.tested, state.counts.passed)
        links = link_estimation.by_node(env, self.memory, known)
        values, choice = policy_iteration.solve(
            layout, factors, links, state.values, self.sweeps, 1e-5 * env.cost_unit, env.max_senders
        )
        return state._replace(
            values=values,
            policy=self._table(env, choice),
            planned_bits=known.mean.ravel(),
            next_solve=state.slots * self.growth,
        )

    def _table(self, env: Env, choice: Array) -> TablePolicy:
        """The policy of a flat array of choices, each with a digit for each node's energy."""
        rows = Layout.of(env, self.memory).to_table(choice)
        amounts = jnp.stack(jnp.unravel_index(rows, (env.link.peaks + 1).tolist()), -1)
        table = amounts.astype(entry_dtype(env.energy_buffer))
        return TablePolicy(SystemSizes.of(env, self.memory), table, complete=True)


def _uncounted(env: Env) -> Array:
    """The part of every harvest that idling takes even if the battery is full.

    Leaving it out of the counts keeps their size independent of `idle_energy`.
    """
    return jnp.maximum(env.battery.idle_energy.astype(jnp.int32) - env.energy_buffer, 0)


def _law(counts: Array, share: float) -> Array:
    """Normalises counts of (contexts, next contexts, amounts...).

    A context that was never seen is taken to last, and to bring `share` of the usual amount.
    """
    pooled = (counts.sum(0) + 1e-9) / (counts.sum() + 1e-9 * counts[0].size)  # over all contexts
    outcomes, nothing = tuple(range(1, counts.ndim)), (0,) * (counts.ndim - 2)
    lean = (share * pooled.sum(0)).at[nothing].add(1 - share)  # a law of the amounts alone
    stays = np.expand_dims(np.eye(len(counts), dtype=np.float32), outcomes[1:])
    guess = _LASTS * stays * lean[None, None] + (1 - _LASTS) * pooled[None]
    was_seen = counts.sum(outcomes, keepdims=True) > 0
    law = jnp.where(was_seen, counts + 1e-3 * pooled[None], guess)
    return law / law.sum(outcomes, keepdims=True)


def _estimated_factors(env: Env, counts: ModelCounts) -> list[Factor]:
    """The battery's factor of the estimated model, and then each other source's."""
    harvest, *others = counts.arrivals
    idle = env.battery.idle_energy - _uncounted(env).astype(jnp.float32)
    battery = dataclasses.replace(env.battery, idle_energy=idle)
    # Planning for a lean harvest costs little if it turns out rich, since the battery then fills.
    factors = [factored_mdp.battery_factor(_law(harvest, _LEAN), battery, env.energy_weight, jnp)]
    weights, first_node = factored_mdp.node_weights(env, jnp), 0
    for table in others:
        law, nodes = _law(table, 1), table.ndim - 2
        chances = law.sum(1).reshape(len(law), -1, 1)  # (contexts, joint amounts, 1)
        amounts = np.indices(law.shape[2:], np.float32).reshape(nodes, chances.shape[1]).T
        means = (chances * amounts[None]).sum(1)
        backlog, drop = weights[:, first_node : first_node + nodes]
        factors.append(factored_mdp.queue_factor(law, means, backlog, drop, jnp))
        first_node += nodes
    return factors
