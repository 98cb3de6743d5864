"""Certainty-equivalence control: act as if the estimated model were the true one.

The model is the empirical one, P(x) = count(x) / total, for the arrivals of each source in each
context and for what each amount of energy sends. The policy solves that model's Bellman equation
g + V = T V. It is solved again at geometrically growing intervals.
"""

import dataclasses
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.exact import factored_mdp
from esjax.exact.factored_mdp import Factor, Layout
from esjax.learn import ages
from esjax.learn.learner import Capabilities, Learner, Online
from esjax.learn.model_based import link_estimation, policy_iteration
from esjax.model.actions import count_splits, energy_menus
from esjax.model.environment import Env, Info, State
from esjax.policies.base import BuiltinPolicy, SystemSizes
from esjax.policies.table import TablePolicy, entry_dtype
from esjax.simulate.observers import PerSlot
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
    chance: Any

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

    growth: ArrayLike = 1.5
    exploration: ArrayLike = 100.0
    sweeps: int = static(default=300)
    memory: bool = static(default=True)

    def __post_init__(self) -> None:
        self._set(sweeps=checks.count("sweeps", self.sweeps, high=1e6))
        self._set(memory=checks.flag("memory", self.memory))
        checks.reals("growth", self.growth, low=1.0)
        self.check_numbers(growth=1e3, exploration=1e9)

    @property
    def slots_per_update(self) -> int:
        return _BLOCK

    @property
    def capabilities(self) -> Capabilities:
        visits = self._visits if self.memory else None
        return Capabilities(work_bytes=self._work_bytes, context_visits=visits)

    def _work_bytes(self, env: Env) -> int:
        layout = Layout.of(env, self.memory)
        return 32 * (layout.size + layout.matrix_entries)

    def check(self, env: Env) -> None:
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
        links = link_estimation.links(env, self.memory)[1]
        link = jnp.zeros((links * _amounts(env), env.data_buffer), jnp.float32)
        # A harvest beyond the capacity still matters if it has to cover leakage and idling.
        harvest = (layout.factors[0][0], (1 + env.battery.drains) * (env.energy_buffer + 1))
        shapes = harvest, *layout.factors[1:]
        arrivals = tuple(jnp.zeros((shape[0], *shape), jnp.float32) for shape in shapes)
        values = jnp.zeros(layout.size, jnp.float32)
        idle = self._table(env, values.astype(jnp.int32))
        runner, counts = RolloutState.start(env, 3, key), ModelCounts(arrivals, link, link)
        return ModelState(runner, counts, values, idle, link[:, 0], zero, zero)

    def update(self, env: Env, state: ModelState) -> tuple[ModelState, Online]:
        self._refuse_gradient(env)
        policy = _Exploring(state.policy, self.exploration / (state.slots + _BLOCK))
        runner, (before, _, info, after) = rollout(env, policy, state.runner, _BLOCK, PerSlot())
        info = ages.as_queues(env, before.queues, info)
        counts = self._count(env, state.counts, before, after, info)
        state = state._replace(runner=runner, counts=counts, slots=state.slots + _BLOCK)
        surprised = jnp.any(jnp.abs(_estimate(env, counts).mean.ravel() - state.planned_bits) > 0.5)
        due = surprised | (state.slots >= state.next_solve)
        state = lax.cond(due, lambda state: self._solve(env, state), lambda state: state, state)
        return state, Online(info.cost.mean())

    def policy(self, env: Env, state: ModelState) -> TablePolicy:
        return self._solve(env, state).policy

    def _visits(self, env: Env, state: ModelState) -> list[Any]:
        """How often each context was seen, in the form of `Capabilities.context_visits`."""
        harvest, *data = (table.reshape(len(table), -1).sum(1) for table in state.counts.arrivals)
        firsts = np.cumsum([0, *(len(process.blocks) for process in env.data[:-1])])
        channels = data[len(data) - len(Layout.of(env).fading) :]
        return [*(data[first] for first in firsts), harvest, *channels]

    def _count(
        self, env: Env, counts: ModelCounts, before: State, after: State, info: Info
    ) -> ModelCounts:
        def contexts(state: State, number: int) -> Any:
            process = env.processes[number]
            seen = self.memory and process.num_contexts > 1
            return jax.vmap(process.context)(state.memory[number]) if seen else 0

        amounts = iter([jnp.maximum(info.harvested - _uncounted(env), 0), *info.arrived.T])
        order = [len(env.processes) - 1, *range(len(env.processes) - 1)]
        moves = [
            (contexts(before, number), contexts(after, number))
            for number in order
            for _ in env.processes[number].blocks
        ]
        fading = Layout.of(env, self.memory).fading
        moves += [(env.channel(before)[:, node], env.channel(after)[:, node]) for node in fading]
        arrivals = []
        for table, move in zip(counts.arrivals, moves):
            cut = [jnp.minimum(next(amounts), size - 1) for size in table.shape[2:]]
            kept = link_estimation.kept_share(table.sum(tuple(range(1, table.ndim)), keepdims=True))
            arrivals.append(kept * table + jnp.zeros_like(table).at[*move, *cut].add(1))

        states = jax.vmap(env.channel)(before) if self.memory else 0
        links = link_estimation.links(env, self.memory)[0][None] + states
        rows = links * _amounts(env) + info.used
        tested, passed = link_estimation.count(*counts[1:], rows, before.queues, info.sent)
        return ModelCounts(tuple(arrivals), tested, passed)

    def _solve(self, env: Env, state: ModelState) -> ModelState:
        layout, known = Layout.of(env, self.memory), _estimate(env, state.counts)
        factors = _estimated_factors(env, state.counts)
        firsts, links = link_estimation.links(env, self.memory)[0], []
        for node, (first, peak) in enumerate(zip(firsts, env.link.peaks)):
            own = np.s_[first : first + (env.link.states[node] if self.memory else 1), : peak + 1]
            links.append(link_estimation.LinkEstimate(known.success[own].T, known.bits[own].T))
        slight = 1e-5 * env.cost_unit
        values, choice = policy_iteration.solve(
            layout, factors, links, state.values, self.sweeps, slight, env.max_senders
        )
        return state._replace(
            values=values,
            policy=self._table(env, choice),
            planned_bits=known.mean.ravel(),
            next_solve=state.slots * self.growth,
        )

    def _table(self, env: Env, choice: Array) -> TablePolicy:
        rows = Layout.of(env, self.memory).to_table(choice)
        amounts = jnp.stack(jnp.unravel_index(rows, (env.link.peaks + 1).tolist()), -1)
        table = amounts.astype(entry_dtype(env.energy_buffer))
        return TablePolicy(SystemSizes.of(env, self.memory), table, complete=True)


def _amounts(env: Env) -> int:
    return int(env.link.peaks.max()) + 1


def _uncounted(env: Env) -> Array:
    """The part of every harvest that idling takes even if the battery is full.

    Leaving it out of the counts keeps their size independent of `idle_energy`.
    """
    return jnp.maximum(env.battery.idle_energy.astype(jnp.int32) - env.energy_buffer, 0)


def _estimate(env: Env, counts: ModelCounts) -> link_estimation.LinkEstimate:
    tables = (x.reshape(-1, _amounts(env), env.data_buffer) for x in counts[1:])
    return jax.vmap(link_estimation.estimate)(*tables)


def _estimated_factors(env: Env, counts: ModelCounts) -> list[Factor]:
    def law_of(table: Array, share: float) -> Array:
        """Normalises counts. An unseen context is taken to bring `share` of the usual amount."""
        pooled = (table.sum(0) + 1e-9) / (table.sum() + 1e-9 * table[0].size)
        axes, contexts = tuple(range(1, table.ndim)), len(table)
        amounts = (share * pooled.sum(0)).at[(0,) * (table.ndim - 2)].add(1 - share)
        stays = np.eye(contexts, dtype=np.float32).reshape(table.shape[:2] + (1,) * amounts.ndim)
        guess = _LASTS * stays * amounts[None, None] + (1 - _LASTS) * pooled[None]
        table = jnp.where(table.sum(axes, keepdims=True) > 0, table + 1e-3 * pooled[None], guess)
        return table / table.sum(axes, keepdims=True)

    # Planning for a lean harvest costs little if it turns out rich, since the battery then fills.
    harvest, data = law_of(counts.arrivals[0], _LEAN), [law_of(x, 1) for x in counts.arrivals[1:]]
    weights = factored_mdp.node_weights(env, jnp)
    idle = env.battery.idle_energy - _uncounted(env).astype(jnp.float32)
    battery = dataclasses.replace(env.battery, idle_energy=idle)
    factors = [factored_mdp.battery_factor(harvest, battery, env.energy_weight, jnp)]
    for law, end in zip(data, itertools.accumulate(law.ndim - 2 for law in data)):
        width, flat = law.ndim - 2, law.sum(1).reshape(len(law), -1, 1)
        amounts = np.indices(law.shape[2:], np.float32).reshape(width, flat.shape[1]).T
        means = (flat * amounts[None]).sum(1)
        backlog, drop = weights[:, end - width : end]
        factors.append(factored_mdp.queue_factor(law, means, backlog, drop, jnp))
    return factors
