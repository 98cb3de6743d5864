"""An average-cost actor-critic with the clipped updates of PPO, on many environments at once.

Two critics estimate V, the value of a state, and W, the value of the post-decision state x that
sending leaves. W is regressed on its lambda-return G, and V on cost + W(x). An action's advantage
is cost + G - V(s). The actor makes actions with a low advantage likelier, with an entropy bonus, as
in Schulman and others, "Proximal Policy Optimization Algorithms".
"""

import dataclasses
import functools
import math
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
from esjax.learn import ages, learner
from esjax.learn.learner import Capabilities, Learner, NumberOrSchedule, Online, Tree, setting
from esjax.model.actions import allowed_levels, present_levels
from esjax.model.environment import Env, Info, State, check_env
from esjax.policies.base import SystemSizes
from esjax.policies.network import Network, NetworkPolicy
from esjax.simulate.rollout import RolloutState, rollout

_OPTIMIZER = optax.scale_by_adam()
_EPOCHS, _MINIBATCHES = 2, 8  # passes over the slots of an update, and the steps of each
_CLIP = 0.2  # an update gains nothing from changing an action's chance by more than this share
_FEW_NODES, _FLOOD_PERIOD = 4, 4  # with more nodes, one update in so many fills a run's queues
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


class _ShownSlot(NamedTuple):
    """What the networks are shown of one slot."""

    state: State
    left: State  # after sending
    allowed: Array  # (nodes, levels) a mask of the amounts of energy that each node could draw
    chosen: Array  # a mask of those that it drew

    @classmethod
    def of(cls, env: Env, state: State, info: Info) -> "_ShownSlot":
        spent = info.used.sum(dtype=jnp.int32)
        left = State(state.queues - info.sent, state.energy - spent, state.memory)
        # The nodes draw in turn, each from the energy that those before it have left.
        allowed = allowed_levels(env, state, env.budget(state).before_each(info.used))
        levels, _ = present_levels(env, state)
        return cls(state, left, allowed, allowed & (info.used[:, None] == levels))

    def outputs(self, env: Env, networks: Networks) -> tuple[Array, Array, Array, Array]:
        """V of the state, W of what is left, the action's log chance, and entropy / sqrt(nodes)."""
        logits = jnp.where(self.allowed, networks.actor.apply(env, self.state), -1e9)
        log_chances = jax.nn.log_softmax(logits)
        return (
            networks.before.apply(env, self.state).sum(),
            networks.after.apply(env, self.left).sum(),
            jnp.sum(jnp.where(self.chosen, log_chances, 0)),
            -jnp.sum(jnp.exp(log_chances) * log_chances) / env.num_nodes**0.5,
        )


class _Sample(NamedTuple):
    """A slot, with the targets that the networks which acted in it give."""

    slot: _ShownSlot
    log_chance: Array  # of the action, under those networks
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

    num_envs: int = setting(64, checks.count, high=1e6)
    horizon: int = setting(64, checks.count, low=2, high=1e5)
    hidden: int = setting(32, checks.count, high=4096)
    learning_rate: NumberOrSchedule = learner.schedule(0.01)
    trace_decay: ArrayLike = 0.8
    entropy: ArrayLike = 0.01
    _steps: ArrayLike | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_numbers(learning_rate=10.0, trace_decay=1.0, entropy=1e3)

    @property
    def slots_per_update(self) -> int:
        return self.num_envs * self.horizon

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(parallel_envs=self.num_envs, work_bytes=self._work_bytes)

    def _work_bytes(self, env: Env) -> int:
        activations = self.hidden + env.link.levels.shape[1]  # of the actor, for a node in a slot
        return 64 * self.slots_per_update * env.num_nodes * activations  # allows 16 float32 each

    def check(self, env: Env) -> None:
        check_env(env, self)
        remedy = "use fewer, or a shorter horizon"
        check_fits("num_envs", "one update", self._work_bytes(env), remedy)

    def init(self, env: Env, key: Array) -> ActorCriticState:
        self.check(env)
        run_key, *keys = random_words.split(key, 4)
        outputs = env.link.levels.shape[1], 1, 1  # a logit for each level, and the critics' values
        networks = Networks(*(Network.init(k, env, self.hidden, n) for k, n in zip(keys, outputs)))
        words = NetworkPolicy(SystemSizes.of(env), networks.actor).num_words(env)
        run_keys = random_words.split(run_key, self.num_envs)
        runners = jax.vmap(lambda key: RolloutState.start(env, words, key))(run_keys)
        return ActorCriticState(runners, networks, _OPTIMIZER.init(networks), jnp.int32(0))

    def fitted(self, env: Env, steps: int) -> Learner:
        return self._with(_steps=np.full(self.batch_shape, steps, np.float32))

    def update(self, env: Env, state: ActorCriticState) -> tuple[ActorCriticState, Online]:
        """Acts in every environment, and takes Adam's steps on minibatches of those slots."""
        explorer = NetworkPolicy(SystemSizes.of(env), state.networks.actor)
        act = jax.vmap(lambda run: rollout(env, explorer, run, self.horizon), out_axes=(0, 1))
        runners, (states, _, info, _) = act(_with_a_flood(env, state))
        samples = self._samples(env, state.networks, states, info)
        batches = math.gcd(self.slots_per_update, _MINIBATCHES)  # so that all are of one size
        minibatches = jax.tree.map(lambda x: x.reshape(batches, -1, *x.shape[2:]), samples)

        slots_seen = state.updates.astype(jnp.float32) * self.slots_per_update
        rate = learner.value_at(self.learning_rate, slots_seen)
        if not callable(self.learning_rate) and self._steps is not None:
            rate *= jnp.maximum(1 - slots_seen / self._steps, 0)

        def descend(number: Array, carry: tuple[Networks, optax.OptState]) -> Tree:
            networks, optimizer = carry
            minibatch = jax.tree.map(lambda x: x[number % batches], minibatches)
            losses = jax.vmap(functools.partial(self._loss, env), (None, 0))
            gradients = jax.grad(lambda networks: losses(networks, minibatch).mean())(networks)
            with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an int32 power
                steps, optimizer = _OPTIMIZER.update(gradients, optimizer)
            return optax.apply_updates(networks, optax.tree.scale(-rate, steps)), optimizer

        first = state.networks, state.optimizer
        networks, optimizer = lax.fori_loop(0, _EPOCHS * batches, descend, first)
        count = optax.safe_increment(state.updates)
        return ActorCriticState(runners, networks, optimizer, count), Online(info.cost.mean())

    def policy(self, env: Env, state: ActorCriticState) -> NetworkPolicy:
        inner, node_bias, outer, outer_bias = state.networks.actor
        sharp = Network(inner, node_bias, _SHARPNESS * outer, _SHARPNESS * outer_bias)
        return NetworkPolicy(SystemSizes.of(env), sharp)

    def _samples(self, env: Env, networks: Networks, states: State, info: Info) -> _Sample:
        """The targets for the slots of an update. All arrays start (horizon, environments)."""
        info = ages.as_queues(env, states.queues, info)
        slots = jax.vmap(jax.vmap(functools.partial(_ShownSlot.of, env)))(states, info)
        v, w, log_chances, _ = jax.vmap(jax.vmap(lambda x: x.outputs(env, networks)))(slots)

        # Costs are in units of about a full queue's. Dropping happens after the action, so its cost
        # belongs to the value of what is left.
        per_queue = (env.backlog_weight + env.energy_weight + 1e-6) * np.float32(env.link.buffers)
        scale = jnp.mean(per_queue + env.drop_weight)
        drop_cost = (jnp.reshape(env.drop_weight, (1, 1, -1)) * jnp.float32(info.dropped)).sum(-1)
        v_target = info.cost / scale - drop_cost / scale + w
        errors = (drop_cost / scale)[:-1] + v_target[1:] - w[:-1]  # the temporal differences of W
        errors -= errors.mean()  # the mean error is the average cost

        def backwards(later: Array, error: Array) -> tuple[Array, Array]:
            trace = error + self.trace_decay * later
            return trace, trace

        _, traces = lax.scan(backwards, jnp.zeros_like(errors[0]), errors, reverse=True)
        traces = jnp.pad(traces, [(0, 1), (0, 0)])  # nothing is known of what follows the last
        advantage = v_target + traces - v
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        return _Sample(slots, log_chances, advantage, v_target, w + traces)

    def _loss(self, env: Env, networks: Networks, sample: _Sample) -> Array:
        """The critics' squared errors and PPO's clipped loss, less the bonus, for one slot."""
        v, w, log_chance, entropy = sample.slot.outputs(env, networks)
        critic_loss = (v - sample.value) ** 2 + (w - sample.value_left) ** 2
        ratio = jnp.exp(log_chance - sample.log_chance)
        clipped = jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP)
        # The advantage is a cost, so PPO's pessimistic bound is the larger of the two.
        actor_loss = jnp.maximum(ratio * sample.advantage, clipped * sample.advantage)
        return critic_loss + actor_loss - self.entropy * entropy


def _with_a_flood(env: Env, state: ActorCriticState) -> RolloutState:
    """The runs. With many nodes, the first run's queues are now and then all filled.

    They are never all full by chance, and a network that has not met that state may idle in it.
    """
    if env.num_nodes <= _FEW_NODES:
        return state.runners
    systems = state.runners.state
    is_due = state.updates % _FLOOD_PERIOD == _FLOOD_PERIOD - 1
    queues = systems.queues.at[0].set(jnp.where(is_due, env.link.buffers, systems.queues[0]))
    return state.runners._replace(state=systems._replace(queues=queues))
