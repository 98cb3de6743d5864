"""The paper's three Q-learners, and a search over the partitions of the aggregated one.

Each runs one of the `loops` on its own *view*, which numbers the states and actions of its table.
"""

import abc
import dataclasses
import functools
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
from esjax.arrays.pytree import static
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnySystem, Simulator
from esjax.learn import learner
from esjax.learn.learner import Capabilities, Learner, NumberOrSchedule, Tree, schedule, setting
from esjax.learn.q_learning.env_views import WELL_TRIED, AggregatedView, CombinedView, FullView
from esjax.learn.q_learning.loops import ManyEnvLoop, QState, Rule, SingleEnvLoop, step_sizes
from esjax.learn.q_learning.view import Episodes, ModelView, View, best_among
from esjax.model.actions import energy_menus
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import count_splits, splits
from esjax.model.environment import Env, check_env
from esjax.policies import aggregation, table
from esjax.policies.aggregation import AggregatedPolicy, Partitions
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.table import TimedTable
from esjax.simulate.averages import mean_cost

_TUNED = {"epsilon": 0.3, "step_size": 1.0, "decay": 0.65, "offset": "average"}
_PAPER = {"epsilon": 0.1, "beta": 1.0, "step_size": 0.1, "decay": 0.0, "offset": "reference"}
_SLOTS_PER_ENTRY, _MOST_STEPS = 300, 10**9  # the default budget for a table, and its limit
_FEWEST_TRIES = 10  # with many environments, the policy takes no action that was tried less often
_TEST_ENVS, _TEST_WARMUP, _TEST_STEPS = 16, 250, 1000  # the runs that judge a trial of tuning
_MOST_TUPLES = 1_000_000  # of an energy partition for each node, all of which tuning ranks


class _TableSize(NamedTuple):
    """The size of a table, with the remedy and the setting to blame if it is too large."""

    shape: tuple[int, ...]
    actions: int
    remedy: str
    setting: str = "kind"


class TabularLearner(Learner):
    """The settings that the Q-learners share. One left at None takes its value from `preset`."""

    default_steps: ClassVar[int] = 10_000_000
    _tuned_beta: ClassVar[float] = 100.0

    exploration: str = setting("epsilon_greedy", checks.choice, known=("epsilon_greedy", "ucb"))
    preset: str = setting("tuned", checks.choice, known=("tuned", "paper"))
    epsilon: NumberOrSchedule | None = schedule(None)
    beta: NumberOrSchedule | None = schedule(None)
    step_size: NumberOrSchedule | None = schedule(None)
    decay: ArrayLike | None = None
    offset: str | None = setting(None, checks.choice, known=("average", "reference"))
    offset_step: ArrayLike = 1e-4
    memory: bool = setting(False, checks.flag)
    _: dataclasses.KW_ONLY
    num_envs: int = setting(1, checks.count, high=2**22)
    _objective: Objective | None = static(default=None, repr=False)  # None for the long-run mean

    def __post_init__(self) -> None:
        super().__post_init__()
        self._fill(_PAPER if self.preset == "paper" else _TUNED | {"beta": self._tuned_beta})
        self.check_numbers(epsilon=1.0, beta=1e9, step_size=1.0, decay=1.0, offset_step=1.0)

    @abc.abstractmethod
    def view(self, env: AnySystem) -> View:
        """The numbering of states and actions that the table uses."""

    @abc.abstractmethod
    def _table_size(self, env: AnySystem) -> _TableSize:
        """The size of the view's table, found without listing its actions."""

    @property
    def _horizon(self) -> int | None:
        return self._objective.horizon if self._objective else None

    @property
    def _loop(self) -> SingleEnvLoop | ManyEnvLoop:
        return SingleEnvLoop() if self.num_envs == 1 else ManyEnvLoop(self.num_envs)

    @property
    def slots_per_update(self) -> int:
        return self._loop.slots

    @property
    def capabilities(self) -> Capabilities:
        cause_of_unused = {"epsilon" if self.exploration == "ucb" else "beta": "exploration"}
        if self.offset == "reference":
            cause_of_unused["offset_step"] = "offset"
        return Capabilities(
            parallel_envs=self.num_envs,
            is_one_loop=self.num_envs == 1,
            work_bytes=lambda x: self._loop.work_bytes(x.num_words, self._table_size(x).actions),
            unused_settings=cause_of_unused,
        )

    def with_objective(self, objective: Objective) -> Learner:
        if objective.horizon and not (isinstance(self, QLearning) and self.memory):
            raise checks.InputError(
                f"horizon: needs a table of every state for each slot, which this "
                f"{type(self).__name__} does not keep; use QLearning with its memory"
            )
        return self._with(_objective=None if objective.is_mean else objective)

    def steps_for(self, env: Simulator) -> int:
        """`default_steps`, or more for a large table."""
        size = self._table_size(env)
        entries = (self._horizon or 1) * math.prod(size.shape) * size.actions
        return min(max(_SLOTS_PER_ENTRY * entries, self.default_steps), _MOST_STEPS)

    def check(self, env: Simulator) -> None:
        shape, actions, remedy, setting_name = self._table_size(env)
        states = math.prod(shape)
        if self._horizon:  # the table has rows for each slot
            states, remedy = states * self._horizon, f"{remedy}, or a shorter horizon"
        what = f"a table of {checks.magnitude(states)} states"
        what += f" by {checks.magnitude(actions)} actions"
        check_fits(setting_name, what, 24 * states * actions, remedy)  # three copies of q and tries
        if states * actions >= 2**31:
            raise checks.InputError(f"{setting_name}: {what} has more than 2^31 entries; {remedy}")
        check_fits("num_envs", "an update", self.capabilities.work_bytes(env), "use fewer")

    def init(self, env: Simulator, key: Array) -> Tree:
        self.check(env)
        return self._loop.init(self._training_view(env), random_words.own_key(key))

    def update(self, env: Simulator, state: Tree) -> tuple[Tree, Tree]:
        self._refuse_gradient(env)
        state, cost = self._loop.update(self._training_view(env), self._rule(state), state)
        return state, learner.Online(cost)

    def policy(self, env: Simulator, state: Tree) -> Policy:
        view = self.view(env)
        best = self._best_actions(view, state)
        if not self._horizon:
            return view.policy(best)
        # Each slot has its own rows. Where none of the actions is known (-1), it takes the first.
        by_slot: Tree = jax.vmap(view.policy)(best.clip(min=0).reshape(self._horizon, -1))
        return TimedTable.of(env, by_slot.actions)

    def _training_view(self, env: Simulator) -> View | Episodes:
        return Episodes(self.view(env), self._objective) if self._objective else self.view(env)

    def _rule(self, state: QState) -> Rule:
        """The hyperparameters of the next update."""
        slots = state.updates.astype(jnp.float32) * self._loop.slots
        settings: Tree = self.epsilon, self.beta, self.step_size, self.decay, self.offset_step
        epsilon, beta, step, decay, offset_step = (learner.value_at(x, slots) for x in settings)
        ucb, by_reference = self.exploration == "ucb", self.offset == "reference"
        return Rule(epsilon, beta, step_sizes(step, decay), offset_step, ucb, by_reference)

    def _best_actions(self, view: View, state: QState) -> Array:
        """Each state's best action among those tried often enough to trust, or -1 if none was."""
        q, tries = (x.reshape(-1, view.num_actions) for x in (state.tables.q, state.tables.tries))
        tries_needed = jnp.ones_like(tries)
        if self.num_envs > 1:
            # Where values are still rising, a neglected action looks best only for lagging behind,
            # and can trap the system. So it must have half the tries of the state's favourite.
            half_of_most = jnp.clip(tries.max(1, keepdims=True) // 2, _FEWEST_TRIES, WELL_TRIED)
            tries_needed = jnp.broadcast_to(half_of_most, tries.shape)
            if not self._horizon:
                tries_needed = view.tries_needed(tries_needed)
        if self.preset == "paper" or self._horizon:  # these go without the view's safeguards
            return best_among(q, tries >= tries_needed)
        return view.best(q, tries, tries >= tries_needed)


@registry.builtin("q_learning")
class QLearning(TabularLearner):
    """Relative-value Q-learning over every state, of an environment or of any `Model`.

    The preset fills each setting that is None. `epsilon`, `beta` and `step_size` also take optax
    schedules of the slots seen. The default budget is 300 slots for each entry of the table, from
    ten million to a billion.

    Attributes:
      exploration: "epsilon_greedy", or "ucb", which takes an untried action first.
      preset: "tuned", or "paper" for the paper's settings.
      epsilon: the chance of drawing an action at random: 0.3, or the paper's 0.1. A draw that
        pruning rules out counts as a greedy move.
      beta: the weight of UCB's bonus: 1000 (100 for combined nodes and aggregation), or the paper's
        1.
      step_size: the n-th update of an entry takes a step of `step_size * n**-decay`, with n rounded
        down to six significant bits. It is 1, or the paper's 0.1.
      decay: 0.65, or the paper's 0.
      offset: what is subtracted to keep the values bounded. "average" is a running estimate of the
        cost, updated on greedy moves. The paper's "reference" is the value of a state that is
        visited at least half as often as any other, since a fixed one may never be seen in
        overload.
      offset_step: the step of that running average.
      memory: whether the table also sees the context: modes, time of day and channels.
      pruned: whether to try only energy that buys a bit, which takes knowledge of g. It is true,
        except for the paper.
      num_envs: how many environments feed the table. One is the paper's algorithm; thousands are
        faster, and keep a GPU busy. `steps` counts the slots of them all.
    """

    _tuned_beta: ClassVar[float] = 1000.0

    memory: bool = setting(True, checks.flag)
    pruned: bool | None = setting(None, checks.flag)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._fill({"pruned": self.preset != "paper"})

    def _table_size(self, env: Simulator) -> _TableSize:
        if not isinstance(env, Env):
            model, remedy = env.finite(), "use cross_entropy, or a smaller model"
            return _TableSize((model.num_states,), len(model.action_rows), remedy)
        check_env(env, self)
        can_aggregate = env.energy_buffer <= MAX_UNITS
        others = "aggregated_q_learning or decomposed" if can_aggregate else "decomposed"
        return _TableSize(
            table.state_shape(SystemSizes.of(env, self.memory)),
            count_splits(energy_menus(env, bool(self.pruned)), env.energy_buffer, env.max_senders),
            f"use {others}, or smaller buffers",
        )

    def view(self, env: Simulator) -> View:
        if isinstance(env, Env):
            return FullView(env, self.memory, bool(self.pruned))
        model = env.finite()
        return ModelView(model, (model.num_states,), len(model.action_rows))


@registry.builtin("combined_q_learning")
class CombinedQLearning(TabularLearner):
    """Q-learning on (sum of the queues, battery). It picks a total, split at random by queue.

    It takes the settings of `QLearning`, except `pruned`.
    """

    def _table_size(self, env: Env) -> _TableSize:
        check_env(env, self)
        shape = table.combined_shape(SystemSizes.of(env, self.memory))
        return _TableSize(shape, env.link.most_spent + 1, "use decomposed, or smaller buffers")

    def view(self, env: Env) -> View:
        return CombinedView(env, self.memory)


@registry.builtin("aggregated_q_learning")
class AggregatedQLearning(TabularLearner):
    """Q-learning with state aggregation (QL-SA).

    It takes the settings of `QLearning`, except `pruned`, and those below.

    Attributes:
      partitions: for both buffers, a count of near-equal partitions or a list of their lower
        limits. The default is 6, or one for each level of a smaller buffer.
      data_partitions: the same, for the queues alone.
      energy_partitions: the same, for the battery and the actions.
    """

    partitions: Partitions = setting(None, aggregation.check_partitions)
    data_partitions: Partitions = setting(None, aggregation.check_partitions)
    energy_partitions: Partitions = setting(None, aggregation.check_partitions)

    def limits(self, env: Env) -> tuple[np.ndarray, np.ndarray]:
        """The lower limits of the data partitions and of the energy partitions."""

        def of(name: str, buffer: int) -> np.ndarray:
            name = "partitions" if getattr(self, name) is None else name
            return aggregation.lower_limits(name, getattr(self, name), buffer)

        return of("data_partitions", env.data_buffer), of("energy_partitions", env.energy_buffer)

    def _table_size(self, env: Env) -> _TableSize:
        check_env(env, self)
        data, energy = self.limits(env)
        return _TableSize(
            aggregation.aggregate_shape(SystemSizes.of(env, self.memory), len(data), len(energy)),
            count_splits([energy] * env.num_nodes, energy[-1], env.max_senders),
            "use fewer partitions, or cross_entropy or decomposed",
            setting="partitions",
        )

    def view(self, env: Env) -> AggregatedView:
        data, energy = self.limits(env)
        actions = jnp.asarray(splits([energy] * env.num_nodes, energy[-1], env.max_senders))
        spare = aggregation.most_spare(energy, env)
        return AggregatedView(env, self.memory, jnp.array(data), jnp.array(energy), actions, spare)


class Trial(NamedTuple):
    """The diagnostics of one update."""

    cost: Array  # of the limits that it tried
    best_cost: Array


class TuningState(NamedTuple):
    """The best policy so far, which holds its limits."""

    policy: AggregatedPolicy
    cost: Array
    key: Array
    test_key: Array  # the same for every trial, so that they are compared on the same arrivals


@registry.builtin("threshold_tuning")
class ThresholdTuning(AggregatedQLearning):
    """Aggregated Q-learning inside a random search over the limits of the partitions.

    An update moves some limits of the best policy, learns a new table, tests it with exploration
    off, and keeps it if it is cheaper. The first update tries the limits as given. The table keeps
    their size: if lower limits allow more actions than that, the dearest are left out.

    It takes the settings of `AggregatedQLearning`, and the one below.

    Attributes:
      trial_steps: the slots from which each table is learned.
    """

    default_steps: ClassVar[int] = 20_000_000

    trial_steps: int = setting(180_000, checks.count, low=1000, high=1e9)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_updates = max(self.trial_steps // self._loop.slots, 1)
        self._set(trial_steps=whole_updates * self._loop.slots)

    @property
    def slots_per_update(self) -> int:
        return self.trial_steps + _TEST_ENVS * (_TEST_WARMUP + _TEST_STEPS)

    @property
    def capabilities(self) -> Capabilities:
        return super().capabilities._replace(is_one_loop=False)  # a trial's tests are a batch

    def steps_for(self, env: AnySystem) -> int:
        return self.default_steps  # a larger table needs longer trials, not more of them

    def with_objective(self, objective: Objective) -> Learner:
        return Learner.with_objective(self, objective)  # its trials are judged by their mean cost

    def check(self, env: AnySystem) -> None:
        super().check(env)
        _, energy_limits = self.limits(env)
        if len(energy_limits) ** env.num_nodes > _MOST_TUPLES:
            raise checks.InputError(
                f"partitions: tuning ranks every tuple of energy partitions, up to "
                f"{_MOST_TUPLES:,}; use fewer"
            )

    def init(self, env: AnySystem, key: Array) -> TuningState:
        self.check(env)
        view = self._view_with(env, *map(jnp.asarray, self.limits(env)))
        unvisited = view.policy(jnp.full(math.prod(view.shape), -1, jnp.int32))
        key, test_key = map(learner.raw_key, random_words.split(key))
        return TuningState(unvisited, jnp.float32(jnp.inf), key, test_key)

    def update(self, env: AnySystem, state: TuningState) -> tuple[TuningState, Trial]:
        """One trial of a (1+1) evolution strategy over the limits."""
        self._refuse_gradient(env)
        key, (data_key, energy_key, learn_key) = learner.next_keys(state.key, 3)
        best, is_first = state.policy, jnp.isinf(state.cost)
        data = _mutated(data_key, best.data_limits, env.data_buffer)
        energy = _mutated(energy_key, best.energy_limits, env.energy_buffer)
        data = jnp.where(is_first, best.data_limits, data)  # the first trial keeps the given limits
        energy = jnp.where(is_first, best.energy_limits, energy)
        view = self._view_with(env, data, energy)

        def learn(_: Array, q_state: QState) -> QState:
            return self._loop.update(view, self._rule(q_state), q_state)[0]

        updates = self.trial_steps // self._loop.slots
        learned = lax.fori_loop(0, updates, learn, self._loop.init(view, learn_key))
        policy = view.policy(self._best_actions(view, learned))
        _, keys = learner.next_keys(state.test_key, _TEST_ENVS)
        test = functools.partial(mean_cost, env, policy, warmup=_TEST_WARMUP, counted=_TEST_STEPS)
        cost = jax.vmap(test)(keys).mean()
        keep_cheaper = functools.partial(jnp.where, cost < state.cost)
        policy, best_cost = jax.tree.map(keep_cheaper, (policy, cost), (best, state.cost))
        return TuningState(policy, best_cost, key, state.test_key), Trial(cost, best_cost)

    def policy(self, env: AnySystem, state: TuningState) -> AggregatedPolicy:
        return state.policy

    def _view_with(self, env: Env, data: Array, energy: Array) -> AggregatedView:
        """The view with these traced limits, and the cheapest actions that fit in the table."""
        # Every way to give each node a partition, of which those that keep the cap are actions.
        tuples = np.indices((len(energy),) * env.num_nodes, np.int32).reshape(env.num_nodes, -1).T
        tuples = tuples[np.count_nonzero(tuples, 1) <= (env.max_senders or env.num_nodes)]
        cheapest = jnp.argsort(energy[tuples].sum(1), stable=True)[: self._table_size(env).actions]
        spare = aggregation.most_spare(np.zeros(1, int), env)  # one partition leaves the most
        return AggregatedView(env, self.memory, data, energy, jnp.asarray(tuples)[cheapest], spare)


def _mutated(key: Array, limits: Array, buffer: int) -> Array:
    """Rising limits near these: each is scaled with chance 1 / count, and all with chance 1/5."""
    count = len(limits)
    pick_words, size_words, all_words, rounding_words = random_words.draw(key, (4, count))
    log_factors = 0.4 * random_words.normal(size_words)
    own_logs = jnp.where(random_words.uniform(pick_words) < 1 / count, log_factors, 0)
    common_log = jnp.where(random_words.uniform(all_words[0]) < 0.2, log_factors[0], 0)
    scaled = jnp.float32(limits) * jnp.exp(own_logs + common_log)
    # This rounds up or down at random. The factor keeps a whole number, such as 0, from rising.
    rounded = (scaled + random_words.uniform(rounding_words) * 0.999).astype(jnp.int32)
    # Limits rise strictly if their excess over their rank never falls.
    rank = jnp.arange(count, dtype=jnp.int32)
    return lax.cummax(jnp.clip(jnp.sort(rounded) - rank, 0, buffer + 1 - count)) + rank
