"""An average-cost advantage actor-critic, on many environments at once.

Two critics estimate V, the value of a state, and W, the value of the post-decision state x that
sending leaves. W learns by TD(lambda), and V is regressed on cost + W(x). The actor descends

    E[(cost + W(x) - V(s)) * gradient of log pi(a | s)]

with an entropy bonus.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.arrays.random_words import own_key
from esjax.learn import ages
from esjax.learn.learner import Capabilities, Learner, NumberOrSchedule, Online, now, schedule
from esjax.model.actions import allowed_levels, present_levels
from esjax.model.environment import Env, Info, State
from esjax.policies.base import SystemSizes
from esjax.policies.network import Network, NetworkPolicy
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import RolloutState, rollout

_OPTIMIZER = optax.scale_by_adam()


class Networks(NamedTuple):
    """The actor, and two critics whose values are sums over the nodes."""

    actor: Network
    before: Network  # the value of a state
    after: Network  # the value of what is left after sending


class ActorCriticState(NamedTuple):
    """The environments, the networks and the optimizer's state."""

    runners: RolloutState  # one for each environment
    networks: Networks
    optimizer: Any
    updates: Array


@registry.builtin("actor_critic")
class ActorCritic(Learner):
    """Average-cost policy gradient for a small network that all nodes share. It needs g, to prune.

    Its work is linear in the nodes. An action's advantage is its cost plus the value of what it
    leaves, less the value of the state. The next arrivals play no part in that, so their noise
    stays out of the gradient.

    Attributes:
      num_envs: the environments that run side by side.
      horizon: the slots that each runs in an update.
      hidden: the width of the networks.
      learning_rate: Adam's, for actor and critics. A number is halved by the 1000th update and
        goes on falling; a schedule is used as it is.
      trace_decay: the lambda of the critics' returns.
      entropy: the weight of a bonus for keeping options open.
    """

    default_steps: ClassVar[int] = 4_000_000

    num_envs: int = static(default=64)
    horizon: int = static(default=16)
    hidden: int = static(default=32)
    learning_rate: NumberOrSchedule = schedule(0.01)
    trace_decay: ArrayLike = 0.8
    entropy: ArrayLike = 0.01

    def __post_init__(self) -> None:
        self._set(
            num_envs=checks.count("num_envs", self.num_envs, high=1e6),
            horizon=checks.count("horizon", self.horizon, low=2, high=1e5),
            hidden=checks.count("hidden", self.hidden, high=4096),
        )
        self.check_numbers(learning_rate=10.0, trace_decay=1.0, entropy=1e3)

    @property
    def slots_per_update(self) -> int:
        return self.num_envs * self.horizon

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(parallel_envs=self.num_envs, work_bytes=self._work_bytes, scatters=True)

    def _work_bytes(self, env: Env) -> int:
        return 64 * self.slots_per_update * env.num_nodes * (self.hidden + env.link.levels.shape[1])

    def check(self, env: Env) -> None:
        remedy = "use fewer, or a shorter horizon"
        check_fits("num_envs", "one update", self._work_bytes(env), remedy)

    def init(self, env: Env, key: Array) -> ActorCriticState:
        self.check(env)
        run_key, *keys = jax.random.split(own_key(key), 4)
        outputs = env.link.levels.shape[1], 1, 1
        networks = Networks(*(Network.init(k, env, self.hidden, n) for k, n in zip(keys, outputs)))
        words = NetworkPolicy(SystemSizes.of(env), networks.actor).num_words(env)
        run_keys = jax.random.split(run_key, self.num_envs)
        runners = jax.vmap(lambda key: RolloutState.start(env, words, key))(run_keys)
        return ActorCriticState(runners, networks, _OPTIMIZER.init(networks), jnp.int32(0))

    def update(self, env: Env, state: ActorCriticState) -> tuple[ActorCriticState, Online]:
        def act(run: RolloutState) -> Any:
            return rollout(env, self.policy(env, state), run, self.horizon, PerSlot())

        runners, (states, _, info, _) = jax.vmap(act, out_axes=(0, 1))(state.runners)
        info = ages.as_queues(env, states.queues, info)
        gradients = jax.grad(self._loss)(state.networks, env, states, info)
        with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an int32 power
            steps, optimizer = _OPTIMIZER.update(gradients, state.optimizer)
        updates = state.updates.astype(jnp.float32)
        rate = now(self.learning_rate, updates * self.slots_per_update)
        rate = rate if callable(self.learning_rate) else rate / (1 + updates / 1000)
        networks = optax.apply_updates(state.networks, optax.tree.scale(-rate, steps))
        count = optax.safe_increment(state.updates)
        return ActorCriticState(runners, networks, optimizer, count), Online(info.cost.mean())

    def policy(self, env: Env, state: ActorCriticState) -> NetworkPolicy:
        return NetworkPolicy(SystemSizes.of(env), state.networks.actor)

    def _loss(self, networks: Networks, env: Env, states: State, info: Info) -> Array:
        """The loss of the critics and the actor, on arrays of (horizon, environments, ...)."""

        def each_slot(function: Any, *args: Any) -> Any:
            return jax.vmap(jax.vmap(functools.partial(function, env)))(*args)

        per_queue = (env.backlog_weight + env.energy_weight + 1e-6) * np.float32(env.link.buffers)
        scale = jnp.mean(per_queue + env.drop_weight)
        spent = jnp.cumsum(info.used, -1, dtype=jnp.int32)
        left = State(states.queues - info.sent, states.energy - spent[..., -1], states.memory)
        before = each_slot(networks.before.apply, states).sum((-2, -1))
        after = each_slot(networks.after.apply, left).sum((-2, -1))

        # Dropping happens after the action, so its cost belongs to the value of what is left.
        weights = jnp.reshape(env.drop_weight, (1, 1, -1))
        loss_cost = (weights * info.dropped.astype(jnp.float32)).sum(-1) / scale
        action_cost = info.cost / scale - loss_cost
        estimate = lax.stop_gradient(action_cost + after)
        errors = loss_cost[:-1] + estimate[1:] - lax.stop_gradient(after[:-1])
        errors -= errors.mean()  # the mean error is the average cost

        def backwards(ahead: Array, error: Array) -> tuple[Array, Array]:
            return (error + self.trace_decay * ahead,) * 2

        _, traces = lax.scan(backwards, jnp.zeros_like(errors[0]), errors, reverse=True)
        critics = jnp.mean((before - estimate) ** 2) - jnp.mean(traces * after[:-1])

        advantage = estimate - lax.stop_gradient(before)
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        allowed = each_slot(_allowed_in_turn, states, info.used)
        logits = each_slot(networks.actor.apply, states)
        logs = jax.nn.log_softmax(jnp.where(allowed, logits, -1e9))
        chosen = allowed & (info.used[..., None] == each_slot(present_levels, states)[0])
        taken = jnp.sum(jnp.where(chosen, logs, 0), (-2, -1))
        entropy = -jnp.sum(jnp.exp(logs) * logs, (-2, -1)) / env.num_nodes**0.5
        return critics + jnp.mean(advantage * taken - self.entropy * entropy)


def _allowed_in_turn(env: Env, state: State, used: Array) -> Array:
    """The levels that each node could choose from, after what the nodes before it had taken."""
    return allowed_levels(env, state, env.budget(state).before_each(used))
