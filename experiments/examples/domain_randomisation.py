"""New rates for every episode, drawn inside the compiled program, and what that costs."""

import time
from collections.abc import Callable

import jax
from jax import Array, lax
from jax.typing import ArrayLike

import esjax

RUNS, EPISODES = 256, 8


def system(load: ArrayLike, sun: ArrayLike) -> esjax.Env:
    return esjax.make_env(
        data=[esjax.Poisson(1.5 * load), esjax.Poisson(load)],
        energy=esjax.Poisson(13 * sun),
        data_buffer=14,
        energy_buffer=14,
    )


def random_system(key: Array) -> esjax.Env:
    return system(*jax.random.uniform(key, (2,), minval=0.5, maxval=1.5))


FIXED = system(1.0, 1.0)
POOL = jax.jit(jax.vmap(random_system))(jax.random.split(jax.random.key(1), 64))
RECIPES = {
    "fixed rates": lambda key: FIXED,
    "new rates": random_system,
    "rates from a pool": lambda key: POOL[jax.random.randint(key, (), 0, 64)],
}


def mean_cost(draw: Callable[[Array], esjax.Env], slots: int, key: Array) -> Array:
    """Episodes are the outer loop, so a system is drawn once for each and not in every slot."""

    def episode(key: Array) -> Array:
        system_key, reset_key, key = jax.random.split(key, 3)
        env = draw(system_key)

        def slot(state: esjax.State, key: Array) -> tuple[esjax.State, Array]:
            state, info = env.step(state, 2 * (state.queues > 0), key)
            return state, info.cost

        return lax.scan(slot, env.reset(reset_key), jax.random.split(key, slots))[1].mean()

    return lax.map(jax.vmap(episode), jax.random.split(key, (EPISODES, RUNS))).mean()


if __name__ == "__main__":
    run, key = jax.jit(mean_cost, static_argnums=(0, 1)), jax.random.key(0)
    for slots in (100, 1000):
        for name, draw in RECIPES.items():
            times = []
            for _ in range(6):  # the first compiles
                began = time.process_time()
                cost = float(run(draw, slots, key))
                times.append((time.process_time() - began) / (RUNS * EPISODES * slots))
            print(
                f"{slots} slots, {name}: {1e9 * min(times):.0f} ns a slot, at a cost of {cost:.2f}"
            )
