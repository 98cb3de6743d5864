"""Cross-entropy search over the weights of a Boltzmann policy."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.learn import population
from esjax.learn.learner import Learner, next_keys, raw_key
from esjax.model.actions import count_splits
from esjax.model.environment import Env
from esjax.policies import aggregation, boltzmann
from esjax.policies.aggregation import Partitions
from esjax.policies.boltzmann import BoltzmannPolicy, Features
from esjax.policies.policy import System

_PRESETS: dict[str, dict[str, Any]] = {
    "tuned": {"smoothing": 0.3, "variance_floor": 0.0, "common_random_numbers": True},
    "paper": {"smoothing": 0.0, "variance_floor": 0.0, "common_random_numbers": False},
}
_BASIS = 4  # parameters of the built-in features, which follow the weights in a candidate


class Generation(NamedTuple):
    """What an update saw."""

    cost: Array  # the mean over the population
    elite_cost: Array
    variance: Array  # the largest among the weights, after the update
    stopped: Array  # the variance was already gone, so nothing was simulated


class SearchState(NamedTuple):
    """A diagonal normal law over the weights, and over the basis if that adapts."""

    mean: Array
    variance: Array
    last: Generation
    key: Array


class CrossEntropy(Learner):
    """Samples weights, simulates each, and refits the law to the cheapest. An update is one round.

    Attributes:
      population: the candidates in a generation.
      horizon: the slots counted for each, from the empty system.
      warmup: the slots run before those.
      elite_fraction: the share that is kept.
      partitions: the energy partitions, as a count or a list of lower limits.
      features: a function `(env, state, partition of each node) -> vector` to use in place of the
        built-in features.
      preset: "tuned", or "paper" for the plain update. It fills the next three if they are None.
      smoothing: the share of the old mean and variance that an update keeps.
      variance_floor: the least variance.
      common_random_numbers: whether a generation's candidates see the same random draws.
      initial_std: the spread of the first weights, around 0.
      tolerance: the search stops once no weight has more variance than this.
      adapt_basis: whether the scale of the built-in features is searched too.
      basis_step: how fast it moves, as a share of the speed of the weights.
    """

    default_steps: ClassVar[int] = 50_000_000

    population: int = static(default=1000)
    horizon: int = static(default=400)
    warmup: int = static(default=100)
    elite_fraction: ArrayLike = 0.1
    partitions: Partitions = static(default=None)
    features: Features | None = static(default=None)
    preset: str = static(default="tuned")
    smoothing: ArrayLike | None = None
    variance_floor: ArrayLike | None = None
    common_random_numbers: bool | None = static(default=None)
    initial_std: ArrayLike = 10.0
    tolerance: ArrayLike = 1e-4
    adapt_basis: bool = static(default=False)
    basis_step: ArrayLike = 0.5

    def __post_init__(self) -> None:
        self._apply_preset(_PRESETS)
        self._set(
            population=checks.count("population", self.population, low=2, high=1e6),
            horizon=checks.count("horizon", self.horizon, high=1e9),
            warmup=checks.count("warmup", self.warmup, low=0, high=1e9),
            partitions=aggregation.check_partitions("partitions", self.partitions),
            common_random_numbers=checks.flag("common_random_numbers", self.common_random_numbers),
            adapt_basis=checks.flag("adapt_basis", self.adapt_basis),
        )
        if self.features is not None and not callable(self.features):
            raise checks.refuse("features", "a Python function", self.features)
        if self.features is not None and self.adapt_basis:
            raise checks.InputError(
                "adapt_basis: tunes the built-in features; leave out one of them"
            )
        checks.reals("elite_fraction", self.elite_fraction, high=1.0, above=True)
        self._numbers(
            elite_fraction=1.0,
            smoothing=1.0,
            variance_floor=1e9,
            initial_std=1e6,
            tolerance=1e9,
            basis_step=1.0,
        )

    @property
    def slots_per_update(self) -> int:
        return self.population * (self.warmup + self.horizon)

    def shards_itself(self) -> bool:
        return True

    def check(self, env: Env) -> None:
        limits = self._limits(env)
        size = self._num_weights(env)
        each = 32 * size + 512 * env.num_nodes  # its weights, and the metrics of its run
        check_fits("population", "the candidates", self.population * each, "use fewer")
        if self.features is not None:
            actions = count_splits(np.array(limits), env.num_nodes, limits[-1])
            what = f"the features of {checks.magnitude(actions)} actions"
            check_fits("features", what, 1024 * actions * size, "use the built-in features")

    def init(self, env: Env, key: Array) -> SearchState:
        self.check(env)
        variance = jnp.full(self._num_weights(env), jnp.square(self.initial_std), jnp.float32)
        variance = jnp.concatenate([variance, jnp.full(_BASIS, self.adapt_basis, jnp.float32)])
        unknown = jnp.float32(0)
        last = Generation(unknown, unknown, jnp.float32(jnp.inf), jnp.bool_(False))
        return SearchState(jnp.zeros_like(variance), variance, last, raw_key(key))

    def update(self, env: Env, state: SearchState) -> tuple[SearchState, Generation]:
        def stay(state: SearchState) -> SearchState:
            return state._replace(last=state.last._replace(stopped=jnp.bool_(True)))

        searching = state.last.variance > self.tolerance
        state = lax.cond(searching, lambda state: self._generation(env, state), stay, state)
        return state, state.last

    def policy(self, env: Env, state: SearchState) -> BoltzmannPolicy:
        return self._policy(env, state.mean)

    def _generation(self, env: Env, state: SearchState) -> SearchState:
        key, (sample_key, run_key) = next_keys(state.key, 2)
        noise = jax.random.normal(sample_key, (self.population, len(state.mean)), jnp.float32)
        candidates = state.mean + jnp.sqrt(state.variance) * noise
        runs = np.arange(self.population, dtype=np.int32) * (not self.common_random_numbers)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(run_key, runs)
        costs = population.costs(
            env, self._policy, env, candidates, keys, self.warmup, self.horizon
        )

        weights = population.elite_weights(costs, jnp.asarray(self.elite_fraction))
        is_weight = np.arange(len(state.mean)) < len(state.mean) - _BASIS
        step = (1 - jnp.asarray(self.smoothing)) * jnp.where(is_weight, 1, self.basis_step)
        floor = is_weight * jnp.asarray(self.variance_floor)
        mean, variance = population.refit(*state[:2], candidates, weights, step, floor)
        largest = jnp.max(variance * is_weight)
        last = Generation(costs.mean(), jnp.sum(weights * costs), largest, jnp.bool_(False))
        return SearchState(mean, variance, last, key)

    def _policy(self, env: Env, vector: Array) -> BoltzmannPolicy:
        weights, basis = vector[:-_BASIS], vector[-_BASIS:]
        return BoltzmannPolicy(System.of(env), weights, basis, self._limits(env), self.features)

    def _limits(self, env: Env) -> tuple[int, ...]:
        limits = aggregation.lower_limits("partitions", self.partitions, env.energy_buffer)
        return tuple(limits.tolist())

    def _num_weights(self, env: Env) -> int:
        if self.features is None:
            return boltzmann.num_weights(env.num_nodes, len(self._limits(env)))
        features = self.features

        def vector(env: Env) -> Array:
            env = jax.tree.map(lambda leaf: leaf[(0,) * len(env.batch_shape)], env)
            return features(env, env.reset(jax.random.key(0)), jnp.zeros(env.num_nodes, jnp.int32))

        shape: Any = getattr(jax.eval_shape(vector, env), "shape", ())
        if len(shape) != 1:
            raise checks.refuse("features", "a function that gives a vector", shape)
        return shape[0]
