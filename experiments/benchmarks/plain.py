"""The same work in straightforward JAX, and in mdpax."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats


def capped_poisson(mean: float, top: int) -> np.ndarray:
    """The law of min(arrivals, top)."""
    return np.append(stats.poisson.pmf(np.arange(top), mean), stats.poisson.sf(top - 1, mean))


def kernels(means: list[float], top: int) -> list[Array]:
    """For each buffer, the chances of its next level."""
    rows = [
        [np.pad(capped_poisson(mean, top - k), (k, 0)) for k in range(top + 1)] for mean in means
    ]
    return list(jnp.array(rows, jnp.float32))


@jax.jit
def sweep(values: Array, kernels: list[Array]) -> Array:
    """The residual on figure 7a's system: a tensordot for each axis, a minimum for each level."""
    means, level = values, jnp.arange(31)
    for kernel in kernels:
        means = jnp.tensordot(means, kernel, (0, 1))
    least = means + sum(jnp.indices(means.shape, sparse=True)[:4])
    for axis in range(4):
        before = least
        for bits, energy in enumerate((2, 7, 20), 1):
            shifted = jnp.take(before, jnp.maximum(level - bits, 0), axis)
            shifted = jnp.take(shifted, jnp.maximum(level - energy, 0), 4)
            least = jnp.minimum(least, jnp.where(level >= energy, shifted, jnp.inf))
    return least - values


def mdpax_cost() -> float:
    """The optimum of figure 4a's system, by mdpax's relative value iteration on pruned actions."""
    from mdpax.core.problem import Problem
    from mdpax.solvers import RelativeValueIteration

    grid = np.array(list(itertools.product(range(15), repeat=3)))
    laws = np.array([capped_poisson(mean, 14) for mean in (1.5, 1.0, 13.0)])

    class Sharing(Problem):
        name = "sharing"

        def _construct_state_space(self) -> Array:
            return jnp.asarray(grid)

        _construct_random_event_space = _construct_state_space

        def _construct_action_space(self) -> Array:
            return jnp.array(list(itertools.product((0, 2, 7), repeat=2)))

        def state_to_index(self, state: Array) -> Array:
            return (state[0] * 15 + state[1]) * 15 + state[2]

        def random_event_probability(self, state: Array, action: Array, event: Array) -> Array:
            return jnp.asarray(laws)[jnp.arange(3), event].prod()

        def transition(self, state: Array, action: Array, event: Array) -> Any:
            action = action * (action.sum() <= state[2])
            backlog = jnp.maximum(state[:2] - (action >= 2) - (action >= 7), 0)
            after = jnp.append(backlog, state[2] - action.sum()) + event
            return jnp.minimum(after, 14), -backlog.sum()

    solver = RelativeValueIteration(problem=Sharing(), epsilon=1e-3, verbose=0)
    return -float(solver.solve(max_iterations=2000).info.gain)
