"""The cross-entropy method: policy search that needs only a simulator.

Each generation draws N weight vectors from a diagonal normal distribution and simulates their
policies. The elites are the cheapest share rho of them, and with the smoothing s,

    mean     <- s * mean     + (1 - s) * mean of the elites
    variance <- s * variance + (1 - s) * variance of the elites.

With s = 0 this is the update in Padakandla, Prabuchandran and Bhatnagar, "Energy Sharing for
Multiple Sensor Nodes with Finite Buffers".
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, devices, random_words
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.arrays.stacking import Extent
from esjax.learn import evolution
from esjax.learn.cross_entropy.families import AggregateFamily, AmountFamily, Family, UserFamily
from esjax.learn.learner import Capabilities, Learner, next_keys, raw_key
from esjax.model.environment import Env
from esjax.policies import aggregation
from esjax.policies.aggregation import Partitions
from esjax.policies.base import Policy
from esjax.policies.boltzmann import Features
from esjax.simulate.rollout import run_bytes

_PAPER = {"smoothing": 0.0, "variance_floor": 0.0, "common_random_numbers": False}
_TUNED = {"smoothing": 0.3, "common_random_numbers": True}
_FLOOR = 4.0  # the default variance floor of `AmountFamily`
_LEAST_LANES = 64  # the fewest candidates simulated at once, in a batch whose populations differ


class Generation(NamedTuple):
    """The diagnostics of one update."""

    cost: Array  # the mean over the population
    elite_cost: Array
    variance: Array  # the largest among the weights, after the update
    stopped: Array  # the variance was already gone, so nothing was simulated


class SearchState(NamedTuple):
    """The search distribution, a diagonal normal over the weights and any basis parameters."""

    mean: Array
    variance: Array
    last: Generation
    key: Array


class _Scratch(NamedTuple):
    """A generation that is being scored."""

    candidates: Array  # (largest population, size)
    costs: Array
    scored: Array  # () int32


class _Population:
    """The descriptor of `CrossEntropy.population`.

    The field is stored as an array leaf, so that the learners of a batch can differ in it. Where
    they do not, it reads as a plain int.
    """

    def __get__(self, learner: Any, owner: type) -> Any:
        if learner is None:
            return 1000  # the default
        extent = vars(learner).get("_populations")
        return (
            extent.most if extent and extent.least == extent.most else vars(learner)["population"]
        )

    def __set__(self, learner: Any, value: Any) -> None:
        vars(learner)["population"] = value


@registry.builtin("cross_entropy")
class CrossEntropy(Learner):
    """The cross-entropy method over a policy's weights. One update is one generation.

    By default it searches Boltzmann policies over the amounts of energy that buy a bit. Any of
    `preset="paper"`, `partitions`, `features` and `adapt_basis` chooses the paper's aggregate
    actions, and `policy` a family of your own.

    In the result of `train`, `history` has each generation's `cost`, `elite_cost`, `variance` and
    `stopped`. The learned policy is the one at the mean.

    Attributes:
      population: the candidates in a generation. Like the other numbers, it may be a batch.
      horizon: the slots counted for each, from the empty system.
      warmup: the slots run before those.
      elite_fraction: the share that is kept.
      partitions: the energy partitions, as a count or a list of lower limits.
      features: a function `(env, state, partition of each node) -> vector` to use in place of the
        built-in features of aggregate actions. The actions are then listed. From Python only.
      preset: "tuned", or "paper" for the plain update. It fills the next three if they are None.
      smoothing: the share of the old mean and variance that an update keeps.
      variance_floor: the least variance. Over amounts it defaults to 4, which keeps it searching.
      common_random_numbers: whether a generation's candidates see the same random draws.
      initial_std: the spread of the first weights, around 0.
      tolerance: the search stops once no weight has more variance than this.
      adapt_basis: whether the centre and width of the built-in features' logistic scales are
        searched too.
      basis_step: how fast they move, as a share of the speed of the weights.
      policy: a function `(vector, env, state, key) -> action` whose vector is to be searched. From
        Python only, and the learned policy cannot be saved to a file.
      size: the length of that vector.
    """

    default_steps: ClassVar[int] = 50_000_000

    population: Any = _Population()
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
    _: dataclasses.KW_ONLY
    # An init-only argument, so that it does not hide the method `policy`, which is its default.
    policy: dataclasses.InitVar[Any]
    size: int | None = static(default=None)
    _family: Family = static(init=False, repr=False)
    _populations: Extent = dataclasses.field(init=False, repr=False)

    def __post_init__(self, policy: Any) -> None:
        self._set(
            preset=checks.choice("preset", self.preset, ("tuned", "paper")),
            horizon=checks.count("horizon", self.horizon, high=1e9),
            warmup=checks.count("warmup", self.warmup, low=0, high=1e9),
            partitions=aggregation.check_partitions("partitions", self.partitions),
            adapt_basis=checks.flag("adapt_basis", self.adapt_basis),
        )
        self._set(_family=self._choose_family(policy))
        floor = _FLOOR * isinstance(self._family, AmountFamily)
        self._apply_preset({"tuned": _TUNED | {"variance_floor": floor}, "paper": _PAPER})
        is_common = checks.flag("common_random_numbers", self.common_random_numbers)
        self._set(common_random_numbers=is_common)
        checks.untraced("population", self.population)
        given = np.asarray(self.population, object)
        entries = given.ravel().tolist() or [[]]  # so that an empty list is refused too
        sizes = [checks.count("population", x, low=2, high=1e6) for x in entries]
        checks.reals("elite_fraction", self.elite_fraction, high=1.0, above=True)
        self.check_numbers(
            population=1e6,
            elite_fraction=1.0,
            smoothing=1.0,
            variance_floor=1e9,
            initial_std=1e6,
            tolerance=1e9,
            basis_step=1.0,
        )
        whole = np.broadcast_to(given.astype(np.int32), self.population.shape)
        self._set(population=whole, _populations=Extent(min(sizes), max(sizes)))

    def _choose_family(self, policy: Any) -> Family:
        if getattr(policy, "__func__", policy) is CrossEntropy.policy:
            # Not given, or read from another learner by `dataclasses.replace`.
            other = getattr(policy, "__self__", None)
            policy = other and getattr(other._family, "function", None)
        aggregate = [x for x in ("partitions", "features", "adapt_basis") if getattr(self, x)]
        if policy is not None:
            if aggregate:
                raise checks.InputError(
                    f"{aggregate[0]}: is not for your own policy; leave out one"
                )
            return UserFamily.of(policy, self.size)
        if self.size is not None:
            raise checks.InputError("size: is that of your own policy's vector; give policy too")
        if aggregate or self.preset == "paper":
            return AggregateFamily.of(self.partitions, self.features, self.adapt_basis)
        return AmountFamily()

    @property
    def slots_per_update(self) -> Any:
        """A number, or an array for a batch whose populations differ."""
        size = self.population
        size = size if isinstance(size, int) else np.asarray(size, np.int64)
        return size * (self.warmup + self.horizon)

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            parallel_envs=self._lanes,
            uses_all_devices=True,
            work_bytes=self._work_bytes,
            user_code=self.features or getattr(self._family, "function", None),
            episode_slots=self.warmup + self.horizon,
            random_start=self._family.random_start,
            partial_update=(self._scratch, self._round),
        )

    @property
    def _lanes(self) -> int:
        """The candidates that one round simulates side by side.

        In a batch whose populations differ, a large one takes several rounds for a generation, so
        that the small ones need not be padded to its size.
        """
        return min(max(self._populations.least, _LEAST_LANES), self._populations.most)

    @property
    def _capacity(self) -> int:
        """The largest population, rounded up to whole rounds."""
        return -(-self._populations.most // self._lanes) * self._lanes

    def _work_bytes(self, env: Env) -> int:
        vector = jax.ShapeDtypeStruct((self._family.size(env),), jnp.float32)
        policy = jax.eval_shape(lambda vector: self._family.policy(env, vector), vector)
        lanes = devices.lanes(self._lanes, env.num_nodes)[1]
        return self._capacity * (20 * vector.size + 64) + lanes * run_bytes(env, policy)

    def check(self, env: Env) -> None:
        self._family.check(env)
        check_fits("population", "the candidates", self._work_bytes(env), "use fewer")

    def init(self, env: Env, key: Array) -> SearchState:
        self.check(env)
        first = jnp.square(jnp.float32(self.initial_std))
        is_weight = self._is_weight(self._family.size(env))
        variance = jnp.where(is_weight, first, float(self.adapt_basis))
        unknown = jnp.float32(0)
        last = Generation(unknown, unknown, jnp.float32(jnp.inf), jnp.bool_(False))
        return SearchState(jnp.zeros_like(variance), variance, last, raw_key(key))

    def update(self, env: Env, state: SearchState) -> tuple[SearchState, Generation]:
        self._refuse_gradient(env)
        first = state, state.last, self._scratch(state), jnp.bool_(False)
        return lax.while_loop(lambda x: ~x[3], lambda x: self._round(env, x[0], x[2]), first)[:2]

    def policy(self, env: Env, state: SearchState) -> Policy:
        return self._family.policy(env, state.mean)

    def _scratch(self, state: SearchState) -> _Scratch:
        candidates = jnp.zeros((self._capacity, len(state.mean)), jnp.float32)
        return _Scratch(candidates, candidates[:, 0], jnp.int32(0))

    def _round(self, env: Env, state: SearchState, scratch: _Scratch) -> tuple[Any, ...]:
        """Simulates one round, and refits once a generation is complete. See `partial_update`."""

        def stay() -> tuple[SearchState, _Scratch]:
            return state._replace(last=state.last._replace(stopped=jnp.bool_(True))), scratch

        def search() -> tuple[SearchState, _Scratch]:
            more = self._score_more(env, state, scratch)
            return lax.cond(
                more.scored >= self.population,
                lambda: (self._refit(state, more), more._replace(scored=jnp.int32(0))),
                lambda: (state, more),
            )

        state, scratch = lax.cond(state.last.variance > self.tolerance, search, stay)
        return state, state.last, scratch, scratch.scored == 0

    def _score_more(self, env: Env, state: SearchState, scratch: _Scratch) -> _Scratch:
        """Draws and simulates the next candidates. The draws do not depend on a round's size."""
        _, (sample_key, run_key) = next_keys(state.key, 2)
        numbers = scratch.scored + jnp.arange(self._lanes, dtype=jnp.int32)
        words = jax.vmap(lambda key: random_words.draw(key, len(state.mean)))(
            random_words.fold_each(sample_key, numbers)
        )
        candidates = state.mean[None] + jnp.sqrt(state.variance)[None] * random_words.normal(words)
        keys = run_key if self.common_random_numbers else random_words.fold_each(run_key, numbers)
        env = env.with_random_start() if self._family.random_start else env
        costs = evolution.costs(
            env, self._family.policy, env, candidates, keys, self.warmup, self.horizon
        )
        candidates = lax.dynamic_update_slice_in_dim(scratch.candidates, candidates, numbers[0], 0)
        costs = lax.dynamic_update_slice_in_dim(scratch.costs, costs, numbers[0], 0)
        return _Scratch(candidates, costs, numbers[-1] + 1)

    def _refit(self, state: SearchState, scratch: _Scratch) -> SearchState:
        candidates, costs, _ = scratch
        weights = evolution.elite_weights(costs, jnp.asarray(self.elite_fraction), self.population)
        is_weight = self._is_weight(len(state.mean))
        step = (1 - jnp.asarray(self.smoothing)) * jnp.where(is_weight, 1, self.basis_step)
        floor = jnp.where(is_weight, jnp.asarray(self.variance_floor), 0)
        mean, variance = evolution.refit(*state[:2], candidates, weights, step, floor)
        cost = jnp.mean(costs, where=jnp.arange(len(costs)) < self.population)
        largest = jnp.max(jnp.where(is_weight, variance, 0))
        last = Generation(cost, jnp.sum(weights * costs), largest, jnp.bool_(False))
        return SearchState(mean, variance, last, next_keys(state.key, 2)[0])

    def _is_weight(self, size: int) -> np.ndarray:
        return np.arange(size) < size - self._family.basis
