"""The cross-entropy method: policy search that needs only a simulator.

Each generation draws N weight vectors from a diagonal normal distribution and simulates their
policies. The elites are the cheapest share rho of them, and with the smoothing s,

    mean     <- s * mean     + (1 - s) * mean of the elites
    variance <- s * variance + (1 - s) * variance of the elites.

With s = 0 this is the update in Padakandla, Prabuchandran and Bhatnagar, "Energy Sharing for
Multiple Sensor Nodes with Finite Buffers".

A generation is simulated in *rounds* of equal size. There is one, unless the learners of a batch
differ in their populations: a large one then takes several, and the small ones need no padding.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from esjax import kernels, registry
from esjax.arrays import checks, devices, memory, random_words
from esjax.arrays.pytree import static
from esjax.arrays.stacking import Extent, common_batch
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.learn.cross_entropy import families
from esjax.learn.cross_entropy.run_length import SHORTEST, needed_slots
from esjax.learn.learner import Capabilities, Learner, Tree, next_keys, raw_key, setting
from esjax.policies.aggregation import Features, Partitions, check_partitions
from esjax.policies.base import Policy
from esjax.simulate.averages import mean_cost
from esjax.simulate.episodes import LEARNING_TAIL, total_cost
from esjax.simulate.rollout import run_bytes

_PAPER = {"smoothing": 0.0, "variance_floor": 0.0, "common_random_numbers": False}
_TUNED = {"smoothing": 0.3, "variance_floor": 0.0, "common_random_numbers": True}
_VARIANCE_FLOOR = 4.0  # of the default family
_POPULATION, _WARMUP, _HORIZON = 1000, 100, 400  # the defaults, before they are fitted
_FEWEST_CANDIDATES = 64  # in a fitted population, and in a round
_GENERATIONS = 100  # in the default budget
_FEWEST_GENERATIONS = 32  # runs are lengthened only as far as the budget leaves so many
_CONVERGED = 20  # a search with fewer generations is reported as unconverged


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
    scored: Array  # () int32, how many rows are filled


class _Population:
    """The descriptor of `CrossEntropy.population`.

    The field is stored as an array leaf, so that the learners of a batch can differ in it. Where
    they do not, it reads as a plain int.
    """

    def __get__(self, learner: "CrossEntropy | None", owner: type) -> ArrayLike | None:
        if learner is None or vars(learner)["population"] is None:
            return None  # the default
        extent = vars(learner).get("_populations")
        if extent and extent.least == extent.most:
            return extent.most
        return vars(learner)["population"]

    def __set__(self, learner: "CrossEntropy", value: ArrayLike | None) -> None:
        vars(learner)["population"] = value


@registry.builtin("cross_entropy")
class CrossEntropy(Learner):
    """The cross-entropy method over a policy's weights. One update is one generation.

    By default it searches Boltzmann policies over the amounts of energy that buy a bit. Any of
    `preset="paper"`, `partitions`, `features` and `adapt_basis` chooses the paper's aggregate
    actions, and `policy` a family of your own. On a `Model`, the default gives each action a score
    that is linear in simple features of the state, and takes the best that is allowed.

    `train` fits the defaults to the system. A candidate runs for 500 slots or, where the battery,
    the queues, the modes or a trace are slow, for up to 128,000, as far as `steps` still allows 32
    generations. The default budget is 100 generations.

    In the result of `train`, `history` has each generation's `cost`, `elite_cost`, `variance` and
    `stopped`. The learned policy is the one at the mean.

    Attributes:
      population: the candidates in a generation. Like the other numbers, it may be a batch. By
        default it is 1000, and falls as far as 64 where runs are longer.
      horizon: the slots counted for each, from the first state. By default it is 400, or more on a
        slow system. Under a total, each gets as many whole episodes as fit in these and the
        warm-up, and at least one.
      warmup: the slots run before those: 100, or a quarter of a fitted horizon. If either is given,
        neither is fitted.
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
        Python only. The learned policy has the vector as its `weights`.
      size: the length of that vector.
    """

    default_steps: ClassVar[int] = _GENERATIONS * _POPULATION * SHORTEST

    population: Any = _Population()
    horizon: int | None = setting(None, checks.count, high=1e9)
    warmup: int | None = setting(None, checks.count, low=0, high=1e9)
    elite_fraction: ArrayLike = 0.1
    partitions: Partitions = setting(None, check_partitions)
    features: Features | None = static(default=None)
    preset: str = setting("tuned", checks.choice, known=("tuned", "paper"))
    smoothing: ArrayLike | None = None
    variance_floor: ArrayLike | None = None
    common_random_numbers: bool | None = setting(None, checks.flag)
    initial_std: ArrayLike = 10.0
    tolerance: ArrayLike = 1e-4
    adapt_basis: bool = setting(False, checks.flag)
    basis_step: ArrayLike = 0.5
    _: dataclasses.KW_ONLY
    # An init-only argument, so that it does not hide the method `policy`, which is its default.
    policy: dataclasses.InitVar[Any]
    size: int | None = setting(None, checks.count, high=1e7)
    _objective: Objective | None = static(default=None, repr=False)
    # If the systems of a stack need different runs, how many times the default each one's is.
    _longer: Tree = dataclasses.field(default=None, repr=False)
    _function: Callable[..., Array] | None = static(init=False, repr=False)  # given as `policy`
    _populations: Extent = dataclasses.field(init=False, repr=False)  # the batch's least and most

    def __post_init__(self, policy: Any) -> None:
        super().__post_init__()
        # `policy` is also a method's name. So the argument defaults to that method, and
        # `dataclasses.replace` passes the old learner's bound one, which leads to its function.
        if getattr(policy, "__func__", None) is CrossEntropy.policy:
            policy = policy.__self__._function
        self._set(_function=None if policy is CrossEntropy.policy else policy)
        self._check_family()
        if not (self._function or self._is_aggregate):
            self._fill({"variance_floor": _VARIANCE_FLOOR})
        self._fill(_PAPER if self.preset == "paper" else _TUNED)
        checks.reals("elite_fraction", self.elite_fraction, high=1.0, above=True)
        highs = {"elite_fraction": 1.0, "smoothing": 1.0, "basis_step": 1.0}
        highs |= {"variance_floor": 1e9, "initial_std": 1e6, "tolerance": 1e9}
        if self.population is None:
            self.check_numbers(**highs)
            self._set(_populations=Extent(_POPULATION, _POPULATION))
            return
        # Each population is checked as a whole number, and then batched like the other numbers.
        checks.untraced("population", self.population)
        given = np.asarray(self.population, object)
        entries = given.ravel().tolist() or [[]]  # so that an empty list is refused too
        sizes = [checks.count("population", x, low=2, high=1e6) for x in entries]
        self.check_numbers(population=1e6, **highs)
        counts = np.broadcast_to(given.astype(np.int32), np.shape(self.tolerance))  # the batch's
        self._set(population=counts, _populations=Extent(min(sizes), max(sizes)))

    def _check_family(self) -> None:
        """Refuses settings that name no family of policies, or two."""
        if self._function is not None:
            for name in ("partitions", "features", "adapt_basis"):
                if getattr(self, name):
                    raise checks.InputError(f"{name}: is not for your own policy; leave out one")
            if not callable(self._function):
                wanted = "a function (vector, env, state, key) -> action"
                raise checks.refuse("policy", wanted, self._function)
            if self.size is None:
                raise checks.InputError("size: is missing; give the length of the policy's vector")
        elif self.size is not None:
            raise checks.InputError("size: is that of your own policy's vector; give policy too")
        if self.features is not None and not callable(self.features):
            raise checks.refuse("features", "a Python function", self.features)
        if self.features is not None and self.adapt_basis:
            raise checks.InputError("adapt_basis: tunes the built-in features; leave out one")

    @property
    def _is_aggregate(self) -> bool:
        """Whether it searches the paper's family, over aggregate actions."""
        is_chosen = self.partitions or self.features or self.adapt_basis or self.preset == "paper"
        return bool(is_chosen) and self._function is None

    def _zero_policy(self, env: Simulator) -> Policy:
        """The member of the searched family whose weights are all 0."""
        if self._function is not None:
            return families.own_policy(env, self._function, self.size or 0)
        if self._is_aggregate:
            return families.aggregate_policy(env, self.partitions, self.features)
        return families.default_policy(env)

    def with_weights(self, env: Simulator, weights: ArrayLike) -> Policy:
        """The policy that one vector of the search stands for."""
        _, unravel = ravel_pytree(self._zero_policy(env))
        return unravel(jnp.asarray(weights, jnp.float32))

    def policy(self, env: Simulator, state: SearchState) -> Policy:
        return self.with_weights(env, state.mean)

    # How long it runs.

    def with_objective(self, objective: Objective) -> Learner:
        return self._with(_objective=None if objective.is_mean else objective)

    def _needed_factor(self, env: Simulator) -> np.ndarray:
        """How many times longer than the default each system's runs should be, unless fixed."""
        has_length = any(x is not None for x in (self.horizon, self.warmup, self._longer))
        if has_length or self._objective or self.preset == "paper":
            return np.ones(env.batch_shape, int)
        return needed_slots(env) // SHORTEST

    def steps_for(self, env: Simulator) -> int:
        longest = SHORTEST * int(self._needed_factor(env).max())
        return max(self.default_steps, _GENERATIONS * _FEWEST_CANDIDATES * longest)

    def fitted(self, env: Simulator, steps: int) -> Learner:
        """The learner with runs as long as each system needs and the budget allows.

        A default population shrinks in step, so that a generation takes no more slots than before.
        """
        batch = common_batch(env=env.batch_shape, learner=self.batch_shape)

        def over_batch(x: ArrayLike) -> np.ndarray:
            return np.broadcast_to(np.transpose(x), batch[::-1]).T  # axes line up from the left

        generation_slots = steps // _FEWEST_GENERATIONS  # at most
        population = over_batch(_FEWEST_CANDIDATES if self.population is None else self.population)
        most_factor = np.maximum(generation_slots // SHORTEST // population.astype(np.int64), 1)
        factor = np.minimum(over_batch(self._needed_factor(env)), most_factor)  # on a run's length
        if factor.max() == 1:
            return self
        if self.population is None:
            shrunk = min(_POPULATION, generation_slots // SHORTEST) // factor
            population = np.where(factor > 1, np.maximum(shrunk, _FEWEST_CANDIDATES), _POPULATION)
        twin = jax.tree.map(over_batch, self)._with(
            population=np.asarray(population, np.int32),
            _populations=Extent(int(population.min()), int(population.max())),
        )
        if factor.min() < factor.max():  # lengths that differ cannot be static settings
            return twin._with(_longer=np.asarray(factor, np.int32))
        return twin._with(warmup=_WARMUP * int(factor.max()), horizon=_HORIZON * int(factor.max()))

    @property
    def _count(self) -> Any:
        """The number of candidates in a generation: an int, or an array for a batch."""
        return _POPULATION if self.population is None else self.population

    @property
    def _spans(self) -> tuple[Any, Any]:
        """A candidate's warm-up, and the slots that count."""
        if self._longer is not None:
            return _WARMUP * self._longer, _HORIZON * self._longer
        return _WARMUP if self.warmup is None else self.warmup, self.horizon or _HORIZON

    def _episodes(self, objective: Objective) -> int:
        """Under a total, the episodes of a candidate."""
        return max(sum(self._spans) // objective.slots(LEARNING_TAIL), 1)

    @property
    def slots_per_update(self) -> Any:
        """A number, or an array for a batch whose generations differ."""
        slots = sum(self._spans)
        if self._objective:
            slots = self._episodes(self._objective) * self._objective.slots(LEARNING_TAIL)
        by_learner = np.asarray(self._count, np.int64) * np.asarray(slots, np.int64)
        return int(by_learner.max()) if by_learner.min() == by_learner.max() else by_learner

    @property
    def capabilities(self) -> Capabilities:
        has_one_length = self._objective is None and self._longer is None  # of a candidate's run
        return Capabilities(
            parallel_envs=self._lanes,
            uses_all_devices=True,
            work_bytes=self._work_bytes,
            user_code=self.features or self._function,
            episode_slots=sum(self._spans) if has_one_length else None,
            # Short runs from mode 0 would never meet the other modes of a slow chain. The paper's
            # family alone keeps the system's own start.
            random_start=not self._is_aggregate,
            partial_update=(self._scratch, self._round),
            has_converged=lambda state, done: state.last.stopped | (done >= _CONVERGED),
        )

    @property
    def _lanes(self) -> int:
        """The candidates of a round: the least population, raised if tiny towards the largest."""
        return min(max(self._populations.least, _FEWEST_CANDIDATES), self._populations.most)

    @property
    def _capacity(self) -> int:
        """The largest population, rounded up to whole rounds."""
        return -(-self._populations.most // self._lanes) * self._lanes

    def _work_bytes(self, env: Simulator) -> int:
        """About how much memory the candidates of a generation and their runs take."""
        policy = jax.eval_shape(lambda: self._zero_policy(env))
        candidate_bytes = 5 * memory.size_of(policy) + 64  # with room for working copies
        return self._capacity * candidate_bytes + _FEWEST_CANDIDATES * run_bytes(env, policy)

    def check(self, env: Simulator) -> None:
        memory.check_fits("population", "the candidates", self._work_bytes(env), "use fewer")

    # The search.

    def init(self, env: Simulator, key: Array) -> SearchState:
        self.check(env)
        mean, _ = ravel_pytree(self._zero_policy(env))
        basis_variance = 1.0 if self.adapt_basis else 0.0
        weight_variance = jnp.square(jnp.float32(self.initial_std))
        variance = jnp.where(self._is_weight(len(mean)), weight_variance, basis_variance)
        last = Generation(jnp.float32(0), jnp.float32(0), jnp.float32(jnp.inf), jnp.bool_(False))
        return SearchState(mean, variance, last, raw_key(key))

    def update(self, env: Simulator, state: SearchState) -> tuple[SearchState, Generation]:
        """One generation: it simulates rounds until all candidates are scored, and refits."""
        self._refuse_gradient(env)

        def one_round(carry: Tree) -> Tree:
            state, _, scratch, _ = carry
            return self._round(env, state, scratch)

        first = state, state.last, self._scratch(state), jnp.bool_(False)  # not yet finished
        state, generation, _, _ = lax.while_loop(lambda carry: ~carry[-1], one_round, first)
        return state, generation

    def _scratch(self, state: SearchState) -> _Scratch:
        """An empty generation, with room for the largest population."""
        candidates = jnp.zeros((self._capacity, len(state.mean)), jnp.float32)
        return _Scratch(candidates, candidates[:, 0], jnp.int32(0))

    def _round(
        self, env: Simulator, state: SearchState, scratch: _Scratch
    ) -> tuple[SearchState, Generation, _Scratch, Array]:
        """Simulates a round. If that completes a generation it refits, and its last result is true.

        A search whose variance is gone simulates nothing, and only counts the generation.
        """

        def stay() -> tuple[SearchState, _Scratch]:
            return state._replace(last=state.last._replace(stopped=jnp.bool_(True))), scratch

        def search() -> tuple[SearchState, _Scratch]:
            next_key, keys = next_keys(state.key, 2)
            new_scratch = self._score_more(env, state, scratch, keys)

            def finish() -> tuple[SearchState, _Scratch]:
                refitted = self._refit(state, new_scratch)._replace(key=next_key)
                return refitted, new_scratch._replace(scored=jnp.int32(0))

            return lax.cond(new_scratch.scored >= self._count, finish, lambda: (state, new_scratch))

        state, scratch = lax.cond(state.last.variance > self.tolerance, search, stay)
        return state, state.last, scratch, scratch.scored == 0

    def _score_more(
        self, env: Simulator, state: SearchState, scratch: _Scratch, keys: Array
    ) -> _Scratch:
        """Draws and simulates the next candidates. The draws do not depend on a round's size."""
        if self.capabilities.random_start and not self._objective:  # a total has a fixed start
            env = env.with_random_start()
        zero_policy = self._zero_policy(env)
        _, unravel = ravel_pytree(zero_policy)

        def score(number: Array, shared: Tree) -> tuple[Array, Array]:
            env, learner, state, (sample_key, run_key) = shared
            words = random_words.draw(random_words.fold_in(sample_key, number), len(state.mean))
            vector = state.mean + jnp.sqrt(state.variance) * random_words.normal(words)
            if not self.common_random_numbers:
                run_key = random_words.fold_in(run_key, number)
            if self._objective is None:
                return vector, mean_cost(env, unravel(vector), run_key, *learner._spans)
            episodes = self._episodes(self._objective)
            return vector, total_cost(env, unravel(vector), run_key, self._objective, episodes)

        # The candidates are the lanes of a kernel, which draws any common arrivals just once.
        vectors, costs = devices.batch_map(
            kernels.kernel(score),
            scratch.scored + jnp.arange(self._lanes, dtype=jnp.int32),
            (env, self, state, keys),
            item_bytes=run_bytes(env, zero_policy) + 8 * memory.size_of(zero_policy),
            foreign=zero_policy.foreign or env.foreign,
        )
        return _Scratch(
            lax.dynamic_update_slice_in_dim(scratch.candidates, vectors, scratch.scored, 0),
            lax.dynamic_update_slice_in_dim(scratch.costs, costs, scratch.scored, 0),
            scratch.scored + self._lanes,
        )

    def _refit(self, state: SearchState, scratch: _Scratch) -> SearchState:
        """Moves the distribution towards the elites, by the update at the top of this file."""
        candidates, costs, _ = scratch
        rows = jnp.arange(len(costs), dtype=jnp.float32)
        is_real = rows < jnp.float32(self._count)  # the other rows pad the last round
        # The last factor keeps rounding from lifting a whole number to the next.
        n_elite = jnp.ceil(self.elite_fraction * jnp.float32(self._count) * (1 - 1e-6)).clip(1)
        order = jnp.argsort(jnp.where(is_real, costs, jnp.nan))  # NaN goes last
        shares = jnp.zeros_like(costs).at[order].set(jnp.where(rows < n_elite, 1 / n_elite, 0))
        elite_mean = jnp.sum(shares[:, None] * candidates, 0)
        elite_variance = jnp.sum(shares[:, None] * (candidates - elite_mean[None]) ** 2, 0)

        is_weight = self._is_weight(len(state.mean))
        step = (1 - jnp.asarray(self.smoothing)) * jnp.where(is_weight, 1, self.basis_step)
        mean = state.mean + step * (elite_mean - state.mean)
        variance = state.variance + step * (elite_variance - state.variance)
        variance = jnp.maximum(variance, jnp.where(is_weight, jnp.asarray(self.variance_floor), 0))
        largest = jnp.max(jnp.where(is_weight, variance, 0))
        cost, elite_cost = jnp.mean(costs, where=is_real), jnp.sum(shares * costs)
        last = Generation(cost, elite_cost, largest, jnp.bool_(False))
        return SearchState(mean, variance, last, state.key)

    def _is_weight(self, size: int) -> np.ndarray:
        """A mask of a vector's weights. Any entries after those are the basis of the features."""
        return np.arange(size) < (size - families.BASIS if self._is_aggregate else size)
