"""Stable-Baselines3's MaskablePPO learns with the action mask. Needs `pip install sb3-contrib`."""

import itertools

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import esjax
import esjax.adapters.gymnasium  # registers the id

SIZE = 14
env = esjax.make_env(
    data=[esjax.Poisson(1.5), esjax.Poisson(1.0)],
    energy=esjax.Poisson(13.0),
    data_buffer=SIZE,
    energy_buffer=SIZE,
)

# The agent finds each mask by calling the environment's `action_masks`.
tasks = DummyVecEnv([lambda: gymnasium.make("esjax/EnergySharing-v0", env=env)] * 8)
tasks = VecNormalize(tasks, norm_obs=False, gamma=0.9)
agent = MaskablePPO(
    "MlpPolicy", tasks, gamma=0.9, learning_rate=2e-3, n_steps=256, batch_size=256, seed=0
)
agent.learn(50_000)

# Its choice in every state makes a table, which esjax scores far faster than Gymnasium could.
levels = np.array(list(itertools.product(range(SIZE + 1), repeat=3)), np.int32)
splits, key = esjax.action_set(env), jax.random.key(0)
empty = env.reset(key)
masks = jax.vmap(lambda x: splits.mask(empty._replace(queues=x[:2], energy=x[2])))(levels)
chosen, _ = agent.predict(levels / SIZE, action_masks=np.array(masks), deterministic=True)
table = jnp.reshape(splits.actions[chosen], (SIZE + 1, SIZE + 1, SIZE + 1, 2))


def policy(env: esjax.Env, state: esjax.State, key: jax.Array) -> jax.Array:
    return table[state.queues[0], state.queues[1], state.energy]


learned = float(esjax.evaluate(env, policy, key).cost.mean())
greedy, best = esjax.exact_cost(env, esjax.Greedy()), esjax.solve(env).cost
print(f"MaskablePPO {learned:.3f}, greedy {greedy:.3f}, the optimum {best:.3f}")
assert learned < 1.1 * best
