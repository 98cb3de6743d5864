"""How fast a user's rule in plain array code is scored, beside the same rule built in."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp

import esjax


def in_order(floors: jax.Array, env: esjax.Env, state: esjax.State, key: jax.Array) -> jax.Array:
    left, amounts = state.energy, []
    for queue, floor in zip(state.queues, floors):
        room = left - floor
        two, one = (queue >= 2) & (room >= 7), (queue >= 1) & (room >= 2)
        amounts.append(jnp.where(two, 7, jnp.where(one, 2, 0)))
        left -= amounts[-1]
    return jnp.stack(amounts)


def speed(env: esjax.Env, policy: Any, steps: int) -> float:
    """Millions of slots for each second of CPU time, in the best of four calls."""
    seconds = []
    for _ in range(4):
        began = time.process_time()
        metrics = esjax.evaluate(env, policy, jax.random.key(0), steps=steps, warmup=1000)
        metrics.cost.block_until_ready()
        seconds.append(time.process_time() - began)
    return metrics.cost.size * (steps + 1000) / min(seconds) / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore", esjax.ConvergenceWarning)
    for nodes in (2, 16):
        env = esjax.make_env(
            data=[esjax.Poisson(1.0)] * nodes,
            energy=esjax.Poisson(5.0 * nodes),
            data_buffer=14,
            energy_buffer=7 * nodes,
            peak_energy=7,
        )
        own = jax.tree_util.Partial(in_order, jnp.zeros(nodes, int))
        built_in, users = (speed(env, x, 40_000 // nodes) for x in (esjax.Reserve(0.0), own))
        print(f"{nodes} nodes: built in {built_in:.0f}, the user's {users:.0f}")
