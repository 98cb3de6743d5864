"""Your own loop over `env.step`, written for one run and batched by `vmap`."""

import jax
import jax.numpy as jnp

import esjax

env = esjax.make_env(
    data=[esjax.Poisson(1.5), esjax.Poisson(1.0)],
    energy=esjax.Poisson(13.0),
    data_buffer=14,
    energy_buffer=14,
)


def longest_first(env: esjax.Env, state: esjax.State, key: jax.Array) -> jax.Array:
    """Seven units (two bits) for the longer queue, and two (one bit) for the other."""
    longer = jnp.arange(env.num_nodes) == jnp.argmax(state.queues)
    return jnp.where(longer & (state.queues > 1), 7, 2) * (state.queues > 0)


def run(key: jax.Array) -> jax.Array:
    def slot(state: esjax.State, key: jax.Array) -> tuple[esjax.State, jax.Array]:
        state, info = env.step(state, longest_first(env, state, key), key)
        return state, info.cost

    reset_key, key = jax.random.split(key)
    _, costs = esjax.scan(slot, env.reset(reset_key), jax.random.split(key, 3000))
    return costs[1000:].mean()


own = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 256)).mean()
built_in = esjax.evaluate(env, longest_first, jax.random.key(1), steps=2000).cost.mean()
print(f"cost per slot: {own:.2f} by this loop, {built_in:.2f} by esjax.evaluate")
