"""Training a batch of runs in stretches that can be reported, saved and resumed."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks, devices, memory, multihost, table_writes
from esjax.arrays.random_words import own_key
from esjax.arrays.stacking import pick
from esjax.learn.learner import Learner
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.simulate.evaluation import score
from esjax.simulate.schedule import Schedule, default_warmup

_HISTORY = 1000  # updates whose diagnostics are kept
_STRETCH_SECONDS = 2.0
_LARGE_STATE = 2**27  # bytes; to hand over more takes a good part of a stretch
_CURVE_ENVS, _CURVE_WARMUP, _CURVE_STEPS = 16, 500, 2500


class TrainingPlan(NamedTuple):
    """How long to train, and when to score."""

    steps: int
    points: int  # on the curve, at most
    halfway: bool = (
        False  # whether to score halfway and at the end in any case, to see if learning has ended
    )

    @classmethod
    def of(cls, learner: Learner, steps: Any, curve_points: Any) -> "TrainingPlan":
        """The plan for this many slots, checked."""
        most = int(np.min(learner.slots_per_update)) * (2**31 - 1)
        steps = checks.count("steps", steps, high=most)
        return cls(steps, checks.count("curve_points", curve_points, low=0, high=1000))

    def updates(self, learner: Learner) -> Any:
        """How many it takes, for each of a batch if they differ."""
        return -(-self.steps // learner.slots_per_update)


class TrainingState(NamedTuple):
    """A batch of runs part of the way through. Their arrays have one leading axis."""

    state: Any
    history: Any
    costs: Any  # (runs, points)
    seconds: Any  # (points + 1,) at each point, and last the total so far
    done: Any  # updates, of the run that takes the most


def state_bytes(env: Env, learner: Learner) -> int:
    """The memory that one run holds. It also refuses a system that the learner does not suit."""
    learner.check(env)
    return memory.size_of(_first_state.eval_shape(env, learner))


@jax.jit  # so that it is traced once for each shape
def _first_state(env: Env, learner: Learner) -> Any:
    batch = max(env.batch_shape, learner.batch_shape, key=len)
    env, learner = (pick(x, x.batch_shape, batch, 0) for x in (env, learner))
    return learner.init(env, own_key(jax.random.key(0)))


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
            return function(env, learner, jax.random.fold_in(own_key(key), seed), own, shared)

        runs, able = len(self.seeds), self.learner.capabilities
        return devices.batch_map(
            run,
            (self.members, self.seeds, items),
            (self.env, self.learner, self.key, shared),
            item_bytes=2 * memory.size_of(items) // runs + able.work_bytes(self.env) + 1,
            spread=not (able.uses_all_devices and runs % jax.device_count()),
            foreign=able.user_code is not None,
        )


class Trainer:
    """Trains a flat list of runs, each a member of the batch and a seed."""

    def __init__(
        self, env: Env, learner: Learner, key: Array, members: Any, seeds: Any, plan: TrainingPlan
    ) -> None:
        self.runs, self.plan = _Runs(env, learner, key, members, seeds), plan
        batch, sizes = max(env.batch_shape, learner.batch_shape, key=len), learner.slots_per_update
        self.mixed = np.ndim(sizes) > 0
        self._sizes = np.ravel(sizes)[members * np.int64(np.size(sizes)) // math.prod(batch)]
        # The run with the most updates sets the pace. The points span its last three decades.
        self.updates = int(np.max(plan.updates(learner)))
        marks = np.geomspace(self.updates, max(1, self.updates / 1000), plan.points)
        self.points = np.unique(marks.round().astype(int)).tolist()
        self.halfway = self.updates // 2 * plan.halfway
        self.marks = sorted({*self.points, *(self.halfway, self.updates) * bool(self.halfway)})

    def slots_seen(self, dones: Any) -> np.ndarray:
        """(runs, len(dones)): what each run has seen when the pace is at these updates."""
        return self._own(dones) * self._sizes[:, None]

    def _own(self, dones: Any) -> np.ndarray:
        totals = -(-self.plan.steps // self._sizes)
        return -(-totals[:, None] * np.array(dones, np.int64) // self.updates)

    def start(self) -> TrainingState:
        """The runs before any learning."""
        state, history = _start(self.runs, min(self.updates, _HISTORY))
        points = len(self.marks)
        costs = np.full((len(self.runs.seeds), points), np.nan, np.float32)
        return TrainingState(state, history, costs, np.zeros(points + 1), 0)

    def run(
        self,
        snapshot: TrainingState,
        report: Callable[[TrainingState], Any],
        judge: Callable[[Policy], Any] | None = None,
    ) -> TrainingState:
        """Trains to the end, reporting after each stretch. How it is cut changes no result.

        Each stretch writes over the arrays of the snapshot before it. `judge` gives the cost of
        each run's policy at a mark, in place of short runs of the system that it trains on.
        """
        state, history, costs, seconds, done = snapshot
        costs, seconds, done = np.array(costs), np.array(seconds), int(done)
        del snapshot
        stretch, judge = 1, judge or self._curve_cost

        def advance(stop: int) -> Any:
            bounds = self._own([done, stop, self.updates]).astype(np.int32)
            bounds = bounds if self.mixed else bounds[0]
            small = self.runs.learner.capabilities.writes_table_entries
            advanced = _advance(self.runs, (state, history), bounds, writes=small)
            return jax.block_until_ready(advanced)

        def timed(stop: int) -> tuple[Any, float]:
            began = time.perf_counter()
            return advance(stop), multihost.from_first(lambda: time.perf_counter() - began)

        state, history = advance(done)  # compiles, so that the clock counts training alone
        overhead = 0.0
        if memory.size_of(state) > _LARGE_STATE:
            (state, history), overhead = timed(done)
        while done < self.updates:
            stop = min(done + stretch, *(m for m in (*self.marks, self.updates) if m > done))
            (state, history), took = timed(stop)
            stretch = next_stretch(stop - done, took, overhead)
            seconds[-1], done = seconds[-1] + took, stop
            if done in self.marks:
                point = self.marks.index(done)
                costs[:, point] = judge(_policy(self.runs, state))
                seconds[point] = seconds[-1]
            report(TrainingState(state, history, costs, seconds, done))
        return TrainingState(state, history, costs, seconds, done)

    def _curve_cost(self, policies: Policy) -> np.ndarray:
        env = self.runs.env
        warmup = default_warmup(env) if env.trace_length else _CURVE_WARMUP
        schedule = Schedule.of(warmup, _CURVE_STEPS, env.trace_length)
        return devices.to_host(_score(self.runs, policies, schedule))

    def history(self, snapshot: TrainingState) -> Any:
        """The diagnostics of each run. One with fewer updates than places repeats them."""
        if not self.mixed:
            return snapshot.history
        totals, length = self._own([self.updates]), min(self.updates, _HISTORY)
        numbers = (np.arange(length) + 0.5) * totals // length
        places = np.where(totals < length, _place(numbers, length, totals), np.arange(length))
        return jax.tree.map(lambda x: x[np.arange(len(x))[:, None], places], snapshot.history)

    def visits(self, snapshot: TrainingState) -> Any:
        """How often each run saw each context, if the learner counts that."""
        count = self.runs.learner.capabilities.context_visits
        return count and jax.vmap(lambda state: count(self.runs.env, state))(snapshot.state)

    def policy(self, snapshot: TrainingState) -> Policy:
        """The policy of each run."""
        return _policy(self.runs, snapshot.state)


def next_stretch(updates: int, seconds: float, overhead: float) -> int:
    """How many updates to take next, after so many took these seconds. None take `overhead`."""
    wanted, worked = max(_STRETCH_SECONDS, 4 * overhead), max(seconds - overhead, seconds / 4)
    return max(1, int(updates * min(wanted / worked, 1000)))


@functools.partial(jax.jit, static_argnames="length")
def _start(runs: _Runs, length: int) -> tuple[Any, Any]:
    def start(env: Env, learner: Learner, key: Array, *_: None) -> tuple[Any, Any]:
        state = learner.init(env, jax.random.fold_in(key, 0))
        _, info = jax.eval_shape(learner.update, env, state)
        return state, jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), info)

    return runs.map(start, None)


@functools.partial(table_writes.program, donate_argnames="carried")
def _advance(runs: _Runs, carried: tuple[Any, Any], bounds: Array) -> tuple[Any, Any]:
    """`bounds` are the first update, the stop and the total: (3,), or (runs, 3) if they differ."""

    def advance(env: Env, learner: Learner, key: Array, item: Any, common: Any) -> Any:
        (state, history), own = item
        first, stop, total = common if own is None else own
        length = len(jax.tree.leaves(history)[0])
        whole = lambda _: None, lambda env, state, _: (*learner.update(env, state), None, True)
        begin, part = learner.capabilities.partial_update or whole

        def more(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            number, state, history, scratch = carry
            state, info, scratch, finished = part(env, state, scratch)
            place = _place(number, length, total)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
            return number + jnp.int32(finished), state, jax.tree.map(write, history, info), scratch

        start = first, state, history, begin(state)
        return lax.while_loop(lambda carry: carry[0] < stop, more, start)[1:3]

    # Common bounds spare an accelerator a choice between the old and the new state of each run.
    own, common = (bounds, None) if bounds.ndim > 1 else (None, bounds)
    return runs.map(advance, (carried, own), common)


def _place(number: Any, length: int, total: Any) -> Any:
    """Where the history keeps an update."""
    return ((number.astype(np.float32) + 0.5) * length / total.astype(np.float32)).astype(np.int32)


@jax.jit
def _policy(runs: _Runs, state: Any) -> Policy:
    return runs.map(lambda env, learner, key, state, _: learner.policy(env, state), state)


@jax.jit
def _score(runs: _Runs, policies: Policy, schedule: Schedule) -> Array:
    def cost(env: Env, learner: Learner, key: Array, policy: Policy, schedule: Schedule) -> Array:
        key = jax.random.fold_in(key, 1)
        return score(env, policy, key, schedule, num_envs=_CURVE_ENVS).metrics.cost

    return runs.map(cost, policies, schedule).mean(1)
