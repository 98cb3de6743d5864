"""Count what happens, solve the estimated model, act on it, and repeat."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays import words as random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.exact import backup, problem
from esjax.exact.problem import Layout, Source
from esjax.learn.learner import Learner, Online
from esjax.model.actions import count_splits, splits
from esjax.model.environment import Env, Info, State
from esjax.policies.policy import System
from esjax.policies.table import TablePolicy, entry_dtype
from esjax.simulate.rollout import Runner

_BLOCK = 100
_LASTS, _LEAN = 0.98, 0.35  # the guesses for a context that was never seen
_MOST_STATES, _MOST_ACTIONS = 2_000_000, 100_000


class Counts(NamedTuple):
    """All that the learner knows of the system."""

    arrivals: tuple[Array, ...]  # for each source: (contexts, next contexts, amounts...)
    tested: Array  # (energy, bits) times that this energy sent so many bits and more were waiting
    passed: Array  # (energy, bits) times that it then sent more


class ModelState(NamedTuple):
    """A model-based learner under way."""

    runner: Runner
    counts: Counts
    values: Array  # (states,) of the last solve, from which the next starts
    policy: TablePolicy
    planned_bits: Array  # (energy,) what the policy takes each amount to send
    slots: Array  # () float32
    next_solve: Array  # () float32


class ModelBased(Learner):
    """Certainty equivalence: the optimal policy of the model that the counts give.

    It is told which arrivals are independent of each other, and learns their laws and g. An
    amount of energy is taken to send as much as it might until it is seen not to.

    Attributes:
      growth: it solves again once it has seen this many times the slots, or has learned more of g.
      exploration: in slot t, one node gets a random amount with chance `exploration / t`.
      sweeps: the most value iteration for one solve, which goes on from the last.
      memory: whether the model has what Markov arrivals remember, or the time of day.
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
        self._numbers(growth=1e3, exploration=1e9)

    @property
    def slots_per_update(self) -> int:
        return _BLOCK

    def _work_bytes(self, env: Env) -> int:
        layout = Layout.of(env, self.memory)
        return 32 * (layout.size + layout.kernel_size)

    def check(self, env: Env) -> None:
        layout, remedy = Layout.of(env, self.memory), "use decomposed, or smaller buffers"
        actions = count_splits(np.arange(env.energy_buffer + 1), env.num_nodes, env.energy_buffer)
        if layout.size > _MOST_STATES or actions > _MOST_ACTIONS:
            raise checks.InputError(
                f"kind: model_based plans for up to {_MOST_STATES:,} states and {_MOST_ACTIONS:,} "
                f"actions, not {checks.magnitude(layout.size)} and {checks.magnitude(actions)}; "
                + remedy
            )
        check_fits("kind", "the estimated model", 32 * layout.kernel_size, remedy)

    def init(self, env: Env, key: Array) -> ModelState:
        self.check(env)
        layout, zero = Layout.of(env, self.memory), jnp.float32(0)
        link = jnp.zeros((env.energy_buffer + 1, env.data_buffer), jnp.float32)
        arrivals = tuple(jnp.zeros((shape[0], *shape), jnp.float32) for shape in layout.sources)
        values = jnp.zeros(layout.size, jnp.float32)
        idle = self._table(env, jnp.zeros((1, env.num_nodes)), values.astype(jnp.int32))
        counts = Counts(arrivals, link, link)
        return ModelState(Runner.start(env, 3, key), counts, values, idle, link[:, 0], zero, zero)

    def update(self, env: Env, state: ModelState) -> tuple[ModelState, Online]:
        chance = self.exploration / (state.slots + _BLOCK)

        def act(env: Env, now: State, words: Array) -> Array:
            node = random_words.below(words[1], jnp.int32(env.num_nodes))
            trial = (jnp.arange(env.num_nodes) == node) * random_words.below(
                words[2], now.energy + 1
            )
            planned = state.policy.act(env, now, words)
            return jnp.where(random_words.uniform(words[0]) < chance, trial, planned)

        def slot(runner: Runner, _: Any) -> tuple[Runner, tuple[State, State, Info]]:
            after, _, info = runner.step(env, act)
            return after, (runner.state, after.state, info)

        runner, (before, after, info) = lax.scan(slot, state.runner, length=_BLOCK)
        counts = self._count(env, state.counts, before, after, info)
        state = state._replace(runner=runner, counts=counts, slots=state.slots + _BLOCK)
        surprised = jnp.any(jnp.abs(estimated_bits(counts) - state.planned_bits) > 0.5)
        due = surprised | (state.slots >= state.next_solve)
        state = lax.cond(due, lambda state: self._solve(env, state), lambda state: state, state)
        return state, Online(info.cost.mean())

    def policy(self, env: Env, state: ModelState) -> TablePolicy:
        return self._solve(env, state).policy

    def _visits(self, env: Env, state: ModelState) -> list[Any] | None:
        if not self.memory:
            return None
        harvest, *data = (table.reshape(len(table), -1).sum(1) for table in state.counts.arrivals)
        firsts = np.cumsum([0, *(len(process.blocks) for process in env.processes[:-2])])
        return [*(data[first] for first in firsts), harvest]

    def _count(self, env: Env, counts: Counts, before: State, after: State, info: Info) -> Counts:
        def contexts(state: State, number: int) -> Any:
            process = env.processes[number]
            seen = self.memory and process.num_contexts > 1
            return jax.vmap(process.context)(state.memory[number]) if seen else 0

        amounts = iter([info.harvested, *info.arrived.T])
        order = [len(env.processes) - 1, *range(len(env.processes) - 1)]
        sources = [(number, width) for number in order for width in env.processes[number].blocks]
        arrivals = []
        for table, (number, width) in zip(counts.arrivals, sources):
            cut = [jnp.minimum(next(amounts), table.shape[-1] - 1) for _ in range(width)]
            cells = (contexts(before, number), contexts(after, number), *cut)
            arrivals.append(table + jnp.zeros_like(table).at[cells].add(1))

        bits, used = jnp.arange(env.data_buffer), info.used.ravel()
        sent, queues = info.sent.reshape(-1, 1), before.queues.reshape(-1, 1)
        tested = counts.tested.at[used].add((sent >= bits) & (queues > bits))
        return Counts(tuple(arrivals), tested, counts.passed.at[used].add(sent > bits))

    def _solve(self, env: Env, state: ModelState) -> ModelState:
        layout, bits = Layout.of(env, self.memory), estimated_bits(state.counts)
        sources = _estimated_sources(env, state.counts)
        levels = np.arange(env.energy_buffer + 1)
        actions = jnp.asarray(splits(levels, env.num_nodes, env.energy_buffer))
        useful = lookup(jnp.diff(bits, prepend=-1) > 0, actions).all(1)
        actions = actions[jnp.argsort(~useful, stable=True)]

        def sweep(carry: Any) -> Any:
            done, values, *_ = carry
            means = backup.expect(values, sources, jnp)
            least, choice = backup.serve_jointly(means, layout, actions, useful.sum(), bits)
            residual = backup.residual(least, values, sources[0])
            low, high = residual.min(), residual.max()
            values += 0.9 * (residual - (low + high) / 2)
            return done + 1, values, choice, high - low > 1e-3 * jnp.abs(low) + 1e-5 * env.cost_unit

        start = jnp.int32(0), state.values, jnp.zeros(layout.size, jnp.int32), jnp.bool_(True)
        _, values, choice, _ = lax.while_loop(lambda c: c[3] & (c[0] < self.sweeps), sweep, start)
        return state._replace(
            values=values,
            policy=self._table(env, actions, choice),
            planned_bits=bits,
            next_solve=state.slots * self.growth,
        )

    def _table(self, env: Env, actions: Array, choice: Array) -> TablePolicy:
        rows = Layout.of(env, self.memory).to_table(choice)
        table = actions.astype(entry_dtype(env.energy_buffer))[rows]
        return TablePolicy(System.of(env, self.memory), table, complete=True)


def estimated_bits(counts: Counts) -> Array:
    """The mean bits for each amount of energy.

    A short queue hides how much more could have been sent, so this is a Kaplan-Meier estimate.
    What is still unknown is set as high as the results for more energy allow.
    """
    known = counts.tested > 0
    beyond = jnp.cumprod(jnp.where(known, counts.passed / jnp.maximum(counts.tested, 1), 1), 1)
    known |= beyond == 0
    ceiling = lax.cummin(jnp.where(known, beyond, 1), 0, reverse=True)
    bits = jnp.where(known, beyond, jnp.minimum(beyond, ceiling)).sum(1)
    return lax.cummax(bits.at[0].set(0))


def _estimated_sources(env: Env, counts: Counts) -> list[Source]:
    def law_of(table: Array, share: float) -> Array:
        """An unseen context is taken to last, and to bring this share of what the others do."""
        pooled = (table.sum(0) + 1e-9) / (table.sum() + 1e-9 * table[0].size)
        axes, contexts = tuple(range(1, table.ndim)), len(table)
        amounts = (share * pooled.sum(0)).at[(0,) * (table.ndim - 2)].add(1 - share)
        stays = np.eye(contexts, dtype=np.float32).reshape(table.shape[:2] + (1,) * amounts.ndim)
        guess = _LASTS * stays * amounts + (1 - _LASTS) * pooled
        table = jnp.where(table.sum(axes, keepdims=True) > 0, table + 1e-3 * pooled, guess)
        return table / table.sum(axes, keepdims=True)

    # Planning for a lean harvest costs little if it turns out rich, since the battery then fills.
    harvest, data = law_of(counts.arrivals[0], _LEAN), [law_of(x, 1) for x in counts.arrivals[1:]]
    sources = [problem.harvest_source(harvest, env.energy_weight, jnp)]
    for law in data:
        amounts = np.indices(law.shape[2:]).sum(0).astype(np.float32)
        mean = (law * amounts).reshape(-1, math.prod(law.shape[1:])).sum(1)
        sources.append(problem.data_source(law, mean, env.backlog_weight, env.drop_weight, jnp))
    return sources
