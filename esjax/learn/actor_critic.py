"""An average-cost actor-critic with the clipped updates of PPO, on many environments at once.

Two critics estimate V, the value of a state, and W, the value of the post-decision state x that
sending leaves. W is regressed on its lambda-return G, and V on cost + W(x). An action's advantage
is cost + G - V(s). The actor makes actions with a low advantage likelier, with an entropy bonus, as
in Schulman and others, "Proximal Policy Optimization Algorithms".
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.interface.simulator import Transition
from esjax.learn import ages
from esjax.learn.learner import Capabilities, Learner, NumberOrSchedule, Online, Tree, now, schedule
from esjax.model.actions import allowed_levels, present_levels
from esjax.model.environment import Env, Info, State, check_env
from esjax.policies.base import SystemSizes
from esjax.policies.network import Network, NetworkPolicy
from esjax.simulate.rollout import RolloutState, rollout

_OPTIMIZER = optax.scale_by_adam()
_EPOCHS, _MINIBATCHES = 2, 8  # passes over the slots of an update, and the steps of each
_CLIP = 0.2  # an update gains nothing from changing an action's chance by more than this share
_FEW_NODES, _FLOODS = 4, 4  # with more nodes, one update in so many begins with a flood
_SHARPNESS = 8  # the learned policy's factor on the logits. With none left to chance, it might jam.


class Networks(NamedTuple):
    """The actor, and two critics whose values are sums over the nodes."""

    actor: Network
    before: Network  # the value of a state
    after: Network  # the value of what is left after sending


class ActorCriticState(NamedTuple):
    """The environments, the networks and the optimizer's state."""

    runners: RolloutState  # one for each environment
    networks: Networks
    optimizer: optax.OptState
    updates: Array


class _Sample(NamedTuple):
    """A slot, with what the networks that acted in it made of it."""

    state: State
    left: State  # after sending
    allowed: Array  # (nodes, levels) a mask of what each node could draw
    chosen: Array  # a mask of what it drew
    log_chance: Array  # of those draws
    advantage: Array  # the excess cost of the action, standardised
    value: Array  # the target for V
    value_left: Array  # the target for W


@registry.builtin("actor_critic")
class ActorCritic(Learner):
    """Average-cost policy gradient for a small network that all nodes share. It needs g, to prune.

    The network sees the queues, the charge, the modes and the channels, and its work is linear in
    the nodes. The learned policy takes nearly always what the actor finds likeliest.

    Attributes:
      num_envs: the environments that run side by side.
      horizon: the slots that each runs in an update.
      hidden: the width of the networks.
      learning_rate: Adam's, for actor and critics. In `train`, a number falls to 0 over the
        `steps`; a schedule is used as it is.
      trace_decay: the lambda of the critics' returns.
      entropy: the weight of a bonus for keeping options open.
    """

    default_steps: ClassVar[int] = 4_000_000

    num_envs: int = static(default=64)
    horizon: int = static(default=64)
    hidden: int = static(default=32)
    learning_rate: NumberOrSchedule = schedule(0.01)
    trace_decay: ArrayLike = 0.8
    entropy: ArrayLike = 0.01
    _steps: ArrayLike | None = dataclasses.field(default=None, kw_only=True, repr=False)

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
        return Capabilities(parallel_envs=self.num_envs, work_bytes=self._work_bytes)

    def _work_bytes(self, env: Env) -> int:
        return 64 * self.slots_per_update * env.num_nodes * (self.hidden + env.link.levels.shape[1])

    def check(self, env: Env) -> None:
        check_env(env, self)
        remedy = "use fewer, or a shorter horizon"
        check_fits("num_envs", "one update", self._work_bytes(env), remedy)

    def init(self, env: Env, key: Array) -> ActorCriticState:
        self.check(env)
        run_key, *keys = random_words.split(key, 4)
        outputs = env.link.levels.shape[1], 1, 1
        networks = Networks(*(Network.init(k, env, self.hidden, n) for k, n in zip(keys, outputs)))
        words = NetworkPolicy(SystemSizes.of(env), networks.actor).num_words(env)
        run_keys = random_words.split(run_key, self.num_envs)
        runners = jax.vmap(lambda key: RolloutState.start(env, words, key))(run_keys)
        return ActorCriticState(runners, networks, _OPTIMIZER.init(networks), jnp.int32(0))

    def fitted(self, env: Env, steps: int) -> Learner:
        return self._with(_steps=np.full(self.batch_shape, steps, np.float32))

    def update(self, env: Env, state: ActorCriticState) -> tuple[ActorCriticState, Online]:
        explorer = NetworkPolicy(SystemSizes.of(env), state.networks.actor)

        def act(run: RolloutState) -> tuple[RolloutState, Transition]:
            return rollout(env, explorer, run, self.horizon)

        runners, (states, _, info, _) = jax.vmap(act, out_axes=(0, 1))(_with_a_flood(env, state))
        samples = self._samples(state.networks, env, states, info)
        slots = state.updates.astype(jnp.float32) * self.slots_per_update
        rate = now(self.learning_rate, slots)
        if not callable(self.learning_rate) and self._steps is not None:
            rate *= jnp.maximum(1 - slots / self._steps, 0)

        def descend(number: Array, carry: tuple[Networks, optax.OptState]) -> Tree:
            networks, optimizer = carry
            minibatch = jax.tree.map(lambda x: x[number % parts], batches)
            gradients = jax.grad(self._loss)(networks, env, minibatch)
            with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an int32 power
                steps, optimizer = _OPTIMIZER.update(gradients, optimizer)
            return optax.apply_updates(networks, optax.tree.scale(-rate, steps)), optimizer

        parts = math.gcd(self.slots_per_update, _MINIBATCHES)
        batches = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[2:]), samples)
        first = state.networks, state.optimizer
        networks, optimizer = lax.fori_loop(0, _EPOCHS * parts, descend, first)
        count = optax.safe_increment(state.updates)
        return ActorCriticState(runners, networks, optimizer, count), Online(info.cost.mean())

    def policy(self, env: Env, state: ActorCriticState) -> NetworkPolicy:
        inner, node_bias, outer, outer_bias = state.networks.actor
        sharp = Network(inner, node_bias, _SHARPNESS * outer, _SHARPNESS * outer_bias)
        return NetworkPolicy(SystemSizes.of(env), sharp)

    def _samples(self, networks: Networks, env: Env, states: State, info: Info) -> _Sample:
        """What to learn from arrays of (horizon, environments, ...)."""

        def each_slot(function: Callable[..., Array], *args: Tree) -> Array:
            return jax.vmap(jax.vmap(function))(*args)

        info = ages.as_queues(env, states.queues, info)
        per_queue = (env.backlog_weight + env.energy_weight + 1e-6) * np.float32(env.link.buffers)
        scale = jnp.mean(per_queue + env.drop_weight)
        spent = info.used.sum(-1, dtype=jnp.int32)
        left = State(states.queues - info.sent, states.energy - spent, states.memory)
        before = each_slot(lambda x: networks.before.apply(env, x).sum(), states)
        after = each_slot(lambda x: networks.after.apply(env, x).sum(), left)

        # Dropping happens after the action, so its cost belongs to the value of what is left.
        weights = jnp.reshape(env.drop_weight, (1, 1, -1))
        loss_cost = (weights * info.dropped.astype(jnp.float32)).sum(-1) / scale
        estimate = info.cost / scale - loss_cost + after
        errors = loss_cost[:-1] + estimate[1:] - after[:-1]
        errors -= errors.mean()  # the mean error is the average cost

        def backwards(ahead: Array, error: Array) -> tuple[Array, Array]:
            return (error + self.trace_decay * ahead,) * 2

        _, traces = lax.scan(backwards, jnp.zeros_like(errors[0]), errors, reverse=True)
        traces = jnp.pad(traces, [(0, 1), (0, 0)])  # nothing is known of what follows the last
        advantage = estimate + traces - before
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        allowed = each_slot(functools.partial(_allowed_in_turn, env), states, info.used)
        levels = each_slot(lambda x: present_levels(env, x)[0], states)
        chosen = allowed & (info.used[..., None] == levels)
        logs = each_slot(functools.partial(_log_chances, networks.actor, env), states, allowed)
        taken = jnp.sum(jnp.where(chosen, logs, 0), (-2, -1))
        return _Sample(states, left, allowed, chosen, taken, advantage, estimate, after + traces)

    def _loss(self, networks: Networks, env: Env, samples: _Sample) -> Array:
        """The loss of the critics and the actor, as a mean over a minibatch."""

        def loss(x: _Sample) -> Array:
            before, after = networks.before.apply(env, x.state), networks.after.apply(env, x.left)
            critics = (before.sum() - x.value) ** 2 + (after.sum() - x.value_left) ** 2
            logs = _log_chances(networks.actor, env, x.state, x.allowed)
            ratio = jnp.exp(jnp.sum(jnp.where(x.chosen, logs, 0)) - x.log_chance)
            clipped = jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP)
            actor = jnp.maximum(ratio * x.advantage, clipped * x.advantage)
            entropy = -jnp.sum(jnp.exp(logs) * logs) / env.num_nodes**0.5
            return critics + actor - self.entropy * entropy

        return jax.vmap(loss)(samples).mean()


def _with_a_flood(env: Env, state: ActorCriticState) -> RolloutState:
    """The runs, of which now and then the first gets full queues, if there are many nodes.

    Those are never all full by chance, and a network that has not met that state may idle in it.
    """
    if env.num_nodes <= _FEW_NODES:
        return state.runners
    systems = state.runners.state
    first = jnp.where(state.updates % _FLOODS == _FLOODS - 1, env.link.buffers, systems.queues[0])
    return state.runners._replace(state=systems._replace(queues=systems.queues.at[0].set(first)))


def _log_chances(actor: Network, env: Env, state: State, allowed: Array) -> Array:
    """(nodes, levels), the logarithm of the chance that each node draws each level."""
    return jax.nn.log_softmax(jnp.where(allowed, actor.apply(env, state), -1e9))


def _allowed_in_turn(env: Env, state: State, used: Array) -> Array:
    """The levels that each node could choose from, after what the nodes before it had taken."""
    return allowed_levels(env, state, env.budget(state).before_each(used))
