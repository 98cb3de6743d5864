"""Proximal policy optimisation (PPO) with action masks, in one file. It needs the gymnax extra.

    python experiments/examples/ppo.py [TASK ...]

A whole training run is one compiled program, vmapped over the seeds. The agent draws each node's
level in turn, so every action is feasible, and the same code runs on 2 nodes and on 64.
"""

import sys
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import esjax
from esjax.adapters.gymnax import EnergySharing

TASKS = "Paper4a-v0", "Lossy-v0", "Overload-v0"
STEPS, SEEDS = 1_000_000, 3  # slots for each seed

NUM_ENVS, HORIZON = 64, 64  # an update learns from HORIZON slots of each environment
EPOCHS, MINIBATCHES = 3, 8
HIDDEN = 32
LEARNING_RATE = 6e-3  # at the start; it falls to 0
DISCOUNT, GAE_LAMBDA = 0.98, 0.8
CLIP, ENTROPY_WEIGHT = 0.2, 0.01


class Network(nn.Module):
    """Logits of shape (nodes, levels) and a value, from separate multilayer perceptrons."""

    shape: tuple[int, ...]

    @nn.compact
    def __call__(self, observation: Array) -> tuple[Array, Array]:
        # The square root spreads out short queues and low charges, where decisions change most.
        inputs = jnp.concatenate([observation, jnp.sqrt(observation)], -1) * 4 - 2

        def perceptron(outputs: int) -> Array:
            x = inputs
            for _ in range(2):
                x = nn.tanh(nn.Dense(HIDDEN)(x))
            return nn.Dense(outputs, kernel_init=nn.initializers.zeros)(x)

        logits = perceptron(self.shape[0] * self.shape[1])
        return logits.reshape(*observation.shape[:-1], *self.shape), perceptron(1)[..., 0]


class Sample(NamedTuple):
    """One slot, as the agent saw it."""

    observation: Array
    mask: Array
    action: Array
    log_probability: Array
    value: Array


def log_probability_and_entropy(logits: Array, mask: Array, action: Array) -> tuple[Array, Array]:
    """Both summed over the nodes, each under the mask that its level was drawn with."""
    logs = jax.nn.log_softmax(jnp.where(mask, logits, -1e9))
    taken = jnp.sum(logs * jax.nn.one_hot(action, logs.shape[-1]), (-2, -1))
    return taken, -jnp.sum(jnp.exp(logs) * logs, (-2, -1))


def train(env: esjax.Env, keys: Array, steps: int) -> esjax.Policy:
    """A batch of policies, one for each key, that have each seen at most `steps` slots."""
    task = EnergySharing(env, actions="multi_discrete", max_steps=2**31 - 1)  # it never resets
    network = Network(task.action_mask(task.reset(keys[0])[1]).shape)
    updates = steps // (NUM_ENVS * HORIZON)
    schedule = optax.linear_schedule(LEARNING_RATE, 0, updates * EPOCHS * MINIBATCHES)
    optimizer = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(schedule))

    def collect(weights: Any, runs: Any, key: Array) -> Any:
        def slot(runs: Any, key: Array) -> Any:
            observation, state = runs
            action_keys, step_keys = jax.random.split(key, (2, NUM_ENVS))
            logits, value = network.apply(weights, observation)
            action, mask = jax.vmap(task.sample_action)(action_keys, logits, observation)
            taken, _ = log_probability_and_entropy(logits, mask, action)
            following, state, reward, *_ = jax.vmap(task.step)(step_keys, state, action)
            return (following, state), (Sample(observation, mask, action, taken, value), reward)

        return lax.scan(slot, runs, jax.random.split(key, HORIZON))

    def advantages(rewards: Array, values: Array, last_value: Array) -> Array:
        """Generalised advantage estimation."""
        errors = rewards + DISCOUNT * jnp.concatenate([values[1:], last_value[None]]) - values

        def back(later: Array, error: Array) -> tuple[Array, Array]:
            return (error + DISCOUNT * GAE_LAMBDA * later,) * 2

        return lax.scan(back, jnp.zeros(NUM_ENVS), errors, reverse=True)[1]

    def loss(weights: Any, sample: Sample, advantage: Array) -> Array:
        logits, value = network.apply(weights, sample.observation)
        taken, entropy = log_probability_and_entropy(logits, sample.mask, sample.action)
        ratio = jnp.exp(taken - sample.log_probability)
        scaled = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        gain = jnp.minimum(ratio * scaled, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * scaled)
        value_error = optax.l2_loss(value, sample.value + advantage)
        return jnp.mean(value_error - gain - ENTROPY_WEIGHT * entropy)

    def update(carry: Any, given: tuple[Array, Array]) -> Any:
        (weights, optimizer_state, runs, moments), (number, key) = carry, given
        collect_key, shuffle_key = jax.random.split(key)
        runs, (samples, rewards) = collect(weights, runs, collect_key)
        # No episode ends, so a constant may be taken off all rewards. Centred and scaled by their
        # running moments, they give values of about 1 on every task.
        newest = jnp.array([rewards.mean(), rewards.std()])
        moments += (newest - moments) / jnp.minimum(number + 1, 10)
        rewards = (rewards - moments[0]) / (moments[1] + 1e-6) * (1 - DISCOUNT) ** 0.5
        advantage = advantages(rewards, samples.value, network.apply(weights, runs[0])[1])
        batch = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (samples, advantage))

        def descend(carry: Any, rows: Array) -> Any:
            weights, optimizer_state = carry
            gradient = jax.grad(loss)(weights, *jax.tree.map(lambda x: x[rows], batch))
            change, optimizer_state = optimizer.update(gradient, optimizer_state)
            return (optax.apply_updates(weights, change), optimizer_state), None

        rows = jax.random.permutation(shuffle_key, NUM_ENVS * HORIZON).reshape(MINIBATCHES, -1)
        carry, _ = lax.scan(descend, (weights, optimizer_state), jnp.tile(rows, (EPOCHS, 1)))
        return (*carry, runs, moments), None

    def train_one(key: Array) -> Any:
        init_key, reset_key, key = jax.random.split(key, 3)
        runs = jax.vmap(task.reset)(jax.random.split(reset_key, NUM_ENVS))
        weights = network.init(init_key, runs[0])
        start = weights, optimizer.init(weights), runs, jnp.zeros(2)
        return lax.scan(update, start, (jnp.arange(updates), jax.random.split(key, updates)))[0][0]

    def act(weights: Any, observation: Array, mask: Array, key: Array) -> Array:
        """The most likely level at each node."""
        return task.sample_action(None, network.apply(weights, observation)[0], observation)[0]

    weights = jax.jit(jax.vmap(train_one))(keys)
    return esjax.batched(task.as_policy(jax.tree_util.Partial(act, weights)))


if __name__ == "__main__":
    for name in sys.argv[1:] or TASKS:
        env = esjax.tasks.make(name)
        agents = train(env, jax.random.split(jax.random.key(0), SEEDS), STEPS)
        methods = {"ppo": agents, "max_weight": esjax.MaxWeight(), "optimal": "optimal"}
        if not esjax.tasks.reference(name).solved:
            del methods["optimal"]
        results = esjax.compare(env, methods, seeds=SEEDS, eval_steps=20_000)
        print(name, results, sep="\n")
        found = esjax.tasks.score(name, agents)
        low, high = found.interval
        print(f"PPO is {found.gap:.1%} above the optimum ({low:.1%} to {high:.1%})\n")
