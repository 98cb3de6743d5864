"""The paper's three Q-learners: on the full state, on aggregate states, and on combined nodes.

Each is the rule of `update_rule` over one of the views, run by `single_env` or `many_envs`.
"""

import abc
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.arrays.random_words import own_key
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnySystem, Simulator
from esjax.learn.learner import Capabilities, Learner, NumberOrSchedule, Online, Tree, now, schedule
from esjax.learn.q_learning import update_rule
from esjax.learn.q_learning.many_envs import ManyEnvLoop
from esjax.learn.q_learning.single_env import SingleEnvLoop
from esjax.learn.q_learning.update_rule import QState, Rule
from esjax.learn.q_learning.view import EpisodeView, ModelView, View, best_among
from esjax.learn.q_learning.views import AggregatedView, CombinedView, FullView
from esjax.model.actions import count_splits, energy_menus, splits
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.environment import Env, check_env
from esjax.policies import aggregation, table
from esjax.policies.aggregation import Partitions
from esjax.policies.base import Policy, SystemSizes

_TUNED = {"epsilon": 0.3, "step_size": 1.0, "decay": 0.65, "offset": "average"}
_PAPER = {"epsilon": 0.1, "beta": 1.0, "step_size": 0.1, "decay": 0.0, "offset": "reference"}
_SLOTS_PER_ENTRY, _MOST_STEPS = 300, 10**9  # the default budget for a table, and its limit


class _TableSize(NamedTuple):
    """The size of a table, with the field to blame and the remedy if it is too large."""

    field: str
    shape: tuple[int, ...]
    actions: int
    remedy: str


class TabularLearner(Learner):
    """The settings that the Q-learners share. One left at None takes its value from `preset`."""

    default_steps: ClassVar[int] = 10_000_000
    _tuned_beta: ClassVar[float] = 100.0

    exploration: str = static(default="epsilon_greedy")
    preset: str = static(default="tuned")
    epsilon: NumberOrSchedule | None = schedule(None)
    beta: NumberOrSchedule | None = schedule(None)
    step_size: NumberOrSchedule | None = schedule(None)
    decay: ArrayLike | None = None
    offset: str | None = static(default=None)
    offset_step: ArrayLike = 1e-4
    memory: bool = static(default=False)
    num_envs: int = static(default=1, kw_only=True)
    _objective: Objective | None = static(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._apply_preset({"tuned": _TUNED | {"beta": self._tuned_beta}, "paper": _PAPER})
        self._set(
            exploration=checks.choice("exploration", self.exploration, ("epsilon_greedy", "ucb")),
            offset=checks.choice("offset", self.offset, ("average", "reference")),
            memory=checks.flag("memory", self.memory),
            num_envs=checks.count("num_envs", self.num_envs, high=2**22),
        )
        self.check_numbers(epsilon=1.0, beta=1e9, step_size=1.0, decay=1.0, offset_step=1.0)

    @property
    def capabilities(self) -> Capabilities:
        unused = {"epsilon" if self.exploration == "ucb" else "beta": "exploration"}
        if self.offset == "reference":
            unused["offset_step"] = "offset"
        return Capabilities(
            parallel_envs=self.num_envs,
            is_one_loop=self.num_envs == 1,
            work_bytes=lambda env: self._loop.work_bytes(env, self._table(env).actions),
            unused_settings=unused,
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
        size = self._size(env)
        wanted = _SLOTS_PER_ENTRY * math.prod(size.shape) * size.actions
        return min(max(wanted, self.default_steps), _MOST_STEPS)

    def _size(self, env: Simulator) -> _TableSize:
        """The table's size. Under a horizon it has rows for each slot."""
        size = self._table(env)
        if not (self._objective and self._objective.horizon):
            return size
        shape, remedy = (self._objective.horizon, *size.shape), size.remedy
        return size._replace(shape=shape, remedy=f"{remedy}, or a shorter horizon")

    def _view_of_objective(self, env: Simulator) -> View:
        view = self.view(env)
        return view if self._objective is None else EpisodeView.of(view, env, self._objective)

    @abc.abstractmethod
    def view(self, env: AnySystem) -> View:
        """The numbering of states and actions that the table uses."""

    @abc.abstractmethod
    def _table(self, env: AnySystem) -> _TableSize:
        """The table's size, without building anything."""

    @property
    def _loop(self) -> SingleEnvLoop | ManyEnvLoop:
        return SingleEnvLoop() if self.num_envs == 1 else ManyEnvLoop(self.num_envs)

    @property
    def slots_per_update(self) -> int:
        return self._loop.slots

    def check(self, env: Simulator) -> None:
        name, shape, actions, remedy = self._size(env)
        states, entries = math.prod(shape), math.prod(shape) * actions
        what = (
            f"a table of {checks.magnitude(states)} states by {checks.magnitude(actions)} actions"
        )
        check_fits(name, what, 24 * entries, remedy)
        if entries >= 2**31:
            raise checks.InputError(f"{name}: {what} has more than 2^31 entries; {remedy}")
        check_fits("num_envs", "an update", self._loop.work_bytes(env, actions), "use fewer")

    def init(self, env: Simulator, key: Array) -> Tree:
        self.check(env)
        return self._loop.init(env, self._view_of_objective(env), own_key(key))

    def update(self, env: Simulator, state: Tree) -> tuple[Tree, Tree]:
        self._refuse_gradient(env)
        state, cost = self._loop.update(env, self._view_of_objective(env), self.rule(state), state)
        return state, Online(cost)

    def policy(self, env: Simulator, state: Tree) -> Policy:
        return self._greedy_policy(env, self._view_of_objective(env), state)

    def _greedy_policy(self, env: Simulator, view: View, state: QState) -> Policy:
        """The policy that takes the best trusted action of each state."""
        q, tries = (x.reshape(view.num_states, -1) for x in (state.tables.q, state.tables.tries))
        trusted = self._loop.trusted(view, tries)
        if self.preset == "paper":
            return view.policy(best_among(q, trusted))
        return view.policy(view.best(env, q, tries, trusted))

    def rule(self, state: QState) -> Rule:
        """The hyperparameters of the next update."""
        slots = state.updates.astype(jnp.float32) * self._loop.slots
        return Rule(
            epsilon=now(self.epsilon, slots),
            beta=now(self.beta, slots),
            steps=update_rule.step_sizes(now(self.step_size, slots), now(self.decay, slots)),
            offset_step=now(self.offset_step, slots),
            ucb=self.exploration == "ucb",
            by_reference=self.offset == "reference",
        )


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

    memory: bool = static(default=True)
    pruned: bool | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        pruned = self.preset != "paper" if self.pruned is None else self.pruned
        self._set(pruned=checks.flag("pruned", pruned))

    def _table(self, env: Simulator) -> _TableSize:
        if not isinstance(env, Env):
            model, remedy = env.finite(), "use cross_entropy, or a smaller model"
            return _TableSize("kind", (model.num_states,), len(model.action_rows), remedy)
        check_env(env, self)
        can_aggregate = env.energy_buffer <= MAX_UNITS
        others = "aggregated_q_learning or decomposed" if can_aggregate else "decomposed"
        return _TableSize(
            "kind",
            table.state_shape(SystemSizes.of(env, self.memory)),
            count_splits(energy_menus(env, bool(self.pruned)), env.energy_buffer, env.max_senders),
            f"use {others}, or smaller buffers",
        )

    def view(self, env: Simulator) -> View:
        if not isinstance(env, Env):
            return ModelView.of(env.finite())
        return FullView.of(env, self.memory, bool(self.pruned))


@registry.builtin("combined_q_learning")
class CombinedQLearning(TabularLearner):
    """Q-learning on (sum of the queues, battery). It picks a total, split at random by queue.

    It takes the settings of `QLearning`, except `pruned`.
    """

    def _table(self, env: Env) -> _TableSize:
        check_env(env, self)
        shape = table.combined_shape(SystemSizes.of(env, self.memory))
        return _TableSize(
            "kind", shape, env.link.most_spent + 1, "use decomposed, or smaller buffers"
        )

    def view(self, env: Env) -> View:
        return CombinedView.of(env, self.memory)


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

    partitions: Partitions = static(default=None)
    data_partitions: Partitions = static(default=None)
    energy_partitions: Partitions = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("partitions", "data_partitions", "energy_partitions"):
            self._set(**{name: aggregation.check_partitions(name, getattr(self, name))})

    def limits(self, env: Env) -> tuple[np.ndarray, np.ndarray]:
        """The lower limits of the data partitions and of the energy partitions."""

        def of(name: str, buffer: int) -> np.ndarray:
            name = "partitions" if getattr(self, name) is None else name
            return aggregation.lower_limits(name, getattr(self, name), buffer)

        return of("data_partitions", env.data_buffer), of("energy_partitions", env.energy_buffer)

    def _table(self, env: Env) -> _TableSize:
        check_env(env, self)
        data, energy = self.limits(env)
        return _TableSize(
            "partitions",
            aggregation.aggregate_shape(SystemSizes.of(env, self.memory), len(data), len(energy)),
            count_splits([energy] * env.num_nodes, energy[-1], env.max_senders),
            "use fewer partitions, or cross_entropy or decomposed",
        )

    def view(self, env: Env) -> AggregatedView:
        data, energy = self.limits(env)
        actions = splits([energy] * env.num_nodes, energy[-1], env.max_senders)
        spare = aggregation.most_spare(energy, env)
        return AggregatedView.of(SystemSizes.of(env, self.memory), data, energy, actions, spare)
