"""evosax tunes a policy through esjax until it beats greedy. Needs `pip install evosax`."""

import functools

import jax
import jax.numpy as jnp
from evosax.algorithms import CMA_ES

import esjax

env = esjax.make_env(
    data=[esjax.Poisson(1.5), esjax.Poisson(1.0)],
    energy=esjax.Poisson(13.0),
    data_buffer=14,
    energy_buffer=14,
)


def policy(weights: jax.Array, env: esjax.Env, state: esjax.State, key: jax.Array) -> jax.Array:
    """Each node asks for an amount that is linear in its queue and in the battery."""
    asked = weights[:, 0] + weights[:, 1] * state.queues + weights[:, 2] * state.energy / 14
    return jnp.clip(asked, 0, 7.5).astype(jnp.int32)


@jax.jit
def costs(population: jax.Array, key: jax.Array) -> jax.Array:
    def cost(weights: jax.Array) -> jax.Array:
        rule = functools.partial(policy, weights)
        return esjax.evaluate(env, rule, key, num_envs=8, steps=500, warmup=200).cost.mean()

    return jax.vmap(cost)(population)


key, start = jax.random.key(0), jnp.zeros((2, 3))
greedy = esjax.exact_cost(env, esjax.Greedy())
strategy = CMA_ES(population_size=32, solution=start)
settings = strategy.default_params
state = strategy.init(key, start, settings)
for generation in range(1, 51):
    ask_key, run_key, tell_key = jax.random.split(jax.random.fold_in(key, generation), 3)
    population, state = strategy.ask(ask_key, state, settings)
    fitness = costs(population, run_key)
    state, _ = strategy.tell(tell_key, population, fitness, state, settings)
    if jnp.median(fitness) < greedy / 2:
        break

found = functools.partial(policy, strategy.get_mean(state))
evolved = esjax.evaluate(env, found, key, steps=2000).cost.mean()
print(f"after {generation} generations: {evolved:.2f}, against greedy's {greedy:.2f}")
