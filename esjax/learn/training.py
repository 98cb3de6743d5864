"""Training many seeds at once, in stretches that can be reported, saved and resumed."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks, devices, hosts
from esjax.arrays.memory import check_fits
from esjax.arrays.stacking import common_batch, pick
from esjax.learn.learner import Learner
from esjax.model.environment import Env, check_env
from esjax.policies.policy import Policy
from esjax.simulate.evaluation import score
from esjax.simulate.rollout import Span

_HISTORY = 1000  # updates whose diagnostics are kept
_STRETCH_SECONDS = 2.0
_CURVE_ENVS, _CURVE_WARMUP, _CURVE_STEPS = 16, 500, 2500


class Curve(NamedTuple):
    """The cost of the policy as it was learned, with exploration off and on fresh randomness."""

    steps: np.ndarray  # (points,) the slots that one seed had seen
    cost: np.ndarray  # (*batch, seeds, points)
    seconds: np.ndarray  # (points,) of training the whole batch, compiling and scoring left out


class Result(NamedTuple):
    """What `train` gives. The arrays of `policy`, `history` and `state` start (*batch, seeds)."""

    policy: Policy
    curve: Curve
    history: Any  # the diagnostics of each update, or of 1000 evenly spread ones
    state: Any
    steps: int  # the slots that one seed saw: those asked for, rounded up to whole updates


class Plan(NamedTuple):
    """How long to train, and when to score."""

    updates: int
    marks: tuple[int, ...]  # the updates after which the curve gets a point
    warmup: int = _CURVE_WARMUP  # slots before a point is scored

    @classmethod
    def of(cls, learner: Learner, steps: Any, curve_points: Any) -> "Plan":
        """The plan for this many slots. The points span the last three decades."""
        most = learner.slots_per_update * (2**31 - 1)
        updates = -(-checks.count("steps", steps, high=most) // learner.slots_per_update)
        points = checks.count("curve_points", curve_points, low=0, high=1000)
        marks = np.geomspace(updates, max(1, updates / 1000), points).round().astype(int)
        return cls(updates, tuple(np.unique(marks).tolist()))


class Snapshot(NamedTuple):
    """A batch of runs part of the way through. Their arrays have one leading axis."""

    state: Any
    history: Any
    costs: Any  # (runs, points)
    seconds: Any  # (points + 1,) at each point, and last the total so far
    done: Any  # updates


def train(
    env: Env,
    learner: Learner,
    key: Array,
    *,
    steps: int | None = None,
    num_seeds: int = 1,
    curve_points: int = 10,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Trains a learner on several seeds, spread over all devices.

    Seed i depends on `key` and i alone: not on `num_seeds`, the batch or the devices.

    Args:
      env: an environment, or a stack of them.
      learner: a learner, or a batch of them. Batch axes of both line up from the left.
      key: a JAX random key.
      steps: the slots that each seed sees. Each learner has a default.
      num_seeds: how many independent runs to make of each.
      curve_points: at most how many times to score the policy on the way.
      progress: called every few seconds with the slots that one seed has seen.
    """
    check_env(env)
    checks.random_key(key)
    if not isinstance(learner, Learner):
        raise checks.refuse("learner", "a learner, such as esjax.QLearning()", learner)
    for name, value in (("env", env), ("learner", learner), ("key", key)):
        checks.untraced(name, value)
    plan = Plan.of(learner, learner.default_steps if steps is None else steps, curve_points)
    num_seeds = checks.count("num_seeds", num_seeds, high=1e6)
    batch = common_batch(env=env.batch_shape, learner=learner.batch_shape)
    runs = math.prod(batch) * num_seeds
    size = 3 * runs * state_bytes(env, learner)
    check_fits("num_seeds", f"the states of {runs} runs", size, "train fewer at a time")

    members, seeds = np.divmod(np.arange(runs, dtype=np.int32), num_seeds)
    trainer = Trainer(env, learner, key, members, seeds, plan)
    snapshot = trainer.run(
        trainer.start(),
        lambda now: progress and progress(int(now.done) * learner.slots_per_update),
    )
    policy, costs, history, state = jax.tree.map(
        lambda leaf: leaf.reshape(*batch, num_seeds, *leaf.shape[1:]),
        (trainer.policy(snapshot), snapshot.costs, snapshot.history, snapshot.state),
    )
    slots = np.array(plan.marks, np.int64) * learner.slots_per_update
    curve = Curve(slots, costs, snapshot.seconds[:-1])
    return Result(policy, curve, history, state, plan.updates * learner.slots_per_update)


def state_bytes(env: Env, learner: Learner) -> int:
    """The memory that one run holds. It also refuses a system that the learner does not suit."""
    learner.check(env)
    return _size(_first_state.eval_shape(env, learner))


@jax.jit  # so that it is traced once for each shape
def _first_state(env: Env, learner: Learner) -> Any:
    batch = max(env.batch_shape, learner.batch_shape, key=len)
    env, learner = (pick(x, x.batch_shape, batch, 0) for x in (env, learner))
    return learner.init(env, jax.random.key(0))


def _size(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class _Runs(NamedTuple):
    """For each run, its place in the batch of environments and learners, and its seed."""

    env: Env
    learner: Learner
    key: Array
    members: Any
    seeds: Any

    def map(self, function: Callable[..., Any], items: Any, shared: Any = None) -> Any:
        """`function(env, learner, key, item, shared)` for each run."""
        batch = max(self.env.batch_shape, self.learner.batch_shape, key=len)

        def run(item: Any, common: Any) -> Any:
            (member, seed, own), (*batched, key, shared) = item, common
            env, learner = (pick(x, x.batch_shape, batch, member) for x in batched)
            return function(env, learner, jax.random.fold_in(key, seed), own, shared)

        runs = len(self.seeds)
        return devices.batch_map(
            run,
            (self.members, self.seeds, items),
            (self.env, self.learner, self.key, shared),
            item_bytes=3 * _size(items) // runs + 2**24 * self.learner.shards_itself() + 1,
            spread=not (self.learner.shards_itself() and runs % jax.device_count()),
        )


class Trainer:
    """Trains a flat list of runs, each a member of the batch and a seed."""

    def __init__(
        self, env: Env, learner: Learner, key: Array, members: Any, seeds: Any, plan: Plan
    ) -> None:
        self.runs, self.plan = _Runs(env, learner, key, members, seeds), plan

    def start(self) -> Snapshot:
        """The runs before any learning."""
        state, history = _start(self.runs, min(self.plan.updates, _HISTORY))
        points = len(self.plan.marks)
        costs = np.full((len(self.runs.seeds), points), np.nan, np.float32)
        return Snapshot(state, history, costs, np.zeros(points + 1), 0)

    def run(self, snapshot: Snapshot, report: Callable[[Snapshot], Any]) -> Snapshot:
        """Trains to the end, reporting after each stretch. How it is cut changes no result."""
        state, history, costs, seconds, done = snapshot
        costs, seconds, done = np.array(costs), np.array(seconds), int(done)
        del snapshot
        plan, stretch, warmup = self.plan, 1, Span.of(self.plan.warmup)

        def advance(stop: int) -> Any:
            bounds = np.int32(done), np.int32(stop), np.int32(plan.updates)
            return jax.block_until_ready(_advance(self.runs, (state, history), bounds))

        state, history = advance(done)  # compiles, so that the clock counts training alone
        # A stretch must outlast the copying of the states by far.
        goal = max(_STRETCH_SECONDS, _size(state) / 3e7)
        while done < plan.updates:
            stop = min(done + stretch, *(m for m in (*plan.marks, plan.updates) if m > done))
            began = time.perf_counter()
            state, history = advance(stop)
            took = hosts.from_first(lambda began=began: time.perf_counter() - began)  # type: ignore[misc]
            stretch = max(1, int((stop - done) * min(goal / took, 1000)))
            seconds[-1], done = seconds[-1] + took, stop
            if done in plan.marks:
                point = plan.marks.index(done)
                costs[:, point] = devices.to_host(_curve_cost(self.runs, state, warmup))
                seconds[point] = seconds[-1]
            report(Snapshot(state, history, costs, seconds, done))
        return Snapshot(state, history, costs, seconds, done)

    def policy(self, snapshot: Snapshot) -> Policy:
        """The policy of each run."""
        return _policy(self.runs, snapshot.state)


@functools.partial(jax.jit, static_argnames="length")
def _start(runs: _Runs, length: int) -> tuple[Any, Any]:
    def start(env: Env, learner: Learner, key: Array, *_: None) -> tuple[Any, Any]:
        state = learner.init(env, jax.random.fold_in(key, 0))
        _, info = jax.eval_shape(learner.update, env, state)
        return state, jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), info)

    return runs.map(start, None)


@jax.jit
def _advance(runs: _Runs, carried: tuple[Any, Any], bounds: tuple[Array, ...]) -> tuple[Any, Any]:
    def advance(env: Env, learner: Learner, key: Array, carry: Any, bounds: Any) -> Any:
        first, stop, total = bounds
        length = len(jax.tree.leaves(carry[1])[0])

        def update(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, info = learner.update(env, carry[0])
            place = ((number.astype(jnp.float32) + 0.5) * (length / total)).astype(jnp.int32)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
            return state, jax.tree.map(write, carry[1], info)

        return lax.fori_loop(first, stop, update, carry)

    return runs.map(advance, carried, bounds)


@jax.jit
def _policy(runs: _Runs, state: Any) -> Policy:
    return runs.map(lambda env, learner, key, state, _: learner.policy(env, state), state)


def _curve_cost(runs: _Runs, state: Any, warmup: Span) -> Array:
    return _score(runs, _policy(runs, state), warmup)


@jax.jit
def _score(runs: _Runs, policies: Policy, warmup: Span) -> Array:
    def cost(env: Env, learner: Learner, key: Array, policy: Policy, warmup: Span) -> Array:
        spans = warmup, Span.of(_CURVE_STEPS)
        return score(env, policy, jax.random.fold_in(key, 1), *spans, num_envs=_CURVE_ENVS).cost

    return runs.map(cost, policies, warmup).mean(1)
