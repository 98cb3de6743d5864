"""Training a batch of runs in stretches that can be reported, saved and resumed.

A *stretch* is one call of the compiled loop, and lasts a few seconds. A *mark* is a number of
updates after which the policy is scored for the learning curve.
"""

import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks, devices, memory, multihost, placement, table_writes
from esjax.arrays.files import leaves_by_path
from esjax.arrays.programs import SCATTER_OPTIONS, program
from esjax.arrays.random_words import own_key
from esjax.arrays.stacking import pick
from esjax.arrays.user_code import is_library
from esjax.learn.learned_policy import learned_policy
from esjax.learn.learner import Learner, users_code
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.simulate.evaluation import score
from esjax.simulate.schedule import Schedule, default_warmup

_HISTORY = 1000  # updates whose diagnostics are kept
_STRETCH_SECONDS = 2.0
_LARGE_STATE = 2**27  # bytes; a larger state makes the overhead of a call worth measuring
_CURVE_ENVS, _CURVE_WARMUP, _CURVE_STEPS = 16, 500, 2500


def default_steps(learner: Learner) -> int:
    """The slots that a learner trains on unless told otherwise. A user's class may not say."""
    if not hasattr(learner, "default_steps"):
        raise checks.InputError(
            f"steps: is missing, and {type(learner).__name__} has no default_steps"
        )
    return learner.default_steps


class TrainingPlan(NamedTuple):
    """How long to train, and when to score."""

    steps: int
    points: int  # on the curve, at most
    halfway: bool = False  # whether to score halfway and at the end too, to see if learning ended

    @classmethod
    def of(cls, learner: Learner, steps: Any, curve_points: Any) -> "TrainingPlan":
        """The checked plan for this many slots, or for the learner's default if that is None."""
        steps = default_steps(learner) if steps is None else steps
        most = int(np.min(learner.slots_per_update)) * (2**31 - 1)
        steps = checks.count("steps", steps, high=most)
        return cls(steps, checks.count("curve_points", curve_points, low=0, high=1000))

    def updates(self, learner: Learner) -> Any:
        """How many updates it takes, for each of a batch of learners if they differ."""
        return -(-self.steps // learner.slots_per_update)

    def curve(self, updates: int) -> list[int]:
        """After which updates the learning curve is scored: over the last three decades."""
        marks = np.geomspace(updates, max(1, updates / 1000), self.points)
        return marks.round().astype(int)[::-1].tolist()


class TrainingState(NamedTuple):
    """A batch of runs part of the way through. Their arrays have one leading axis."""

    state: Any
    history: Any
    costs: list[dict[int, float]]  # for each run, its policy's cost at each mark so far
    done: np.ndarray  # (runs,) updates


def checkpoint_of(state: dict[str, Any], costs: dict[int, float], done: int) -> dict[str, Any]:
    """The arrays of one run's checkpoint, from the leaves of its state by path."""
    return state | {"scored_at": list(costs), "costs": list(costs.values()), "done": done}


def padding(learner: Learner, runs: int) -> int:
    """How many runs to add so that they divide evenly among the devices.

    An uneven batch cannot be sharded, so every device would hold all of it.
    """
    return 0 if learner.capabilities.uses_all_devices else -runs % placement.device_count()


def state_bytes(env: Env, learner: Learner) -> int:
    """The memory that one run holds. It also refuses a system that the learner does not suit."""
    learner.check(env)
    return memory.size_of(state_shapes(env, learner))


def state_shapes(env: Env, learner: Learner) -> Any:
    """The state of one run, with shapes in place of its arrays."""
    return _first_state.eval_shape(env, learner)


def policy_shapes(env: Env, learner: Learner) -> Policy:
    """The policy of one run, with shapes in place of its arrays."""
    return jax.eval_shape(learned_policy, env, learner, state_shapes(env, learner))._as_batch(None)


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
            spread=not (able.uses_all_devices and runs % placement.device_count()),
            foreign=users_code(self.learner) is not None,
        )


class Trainer:
    """Trains a flat list of runs, each a member of the batch and a seed."""

    def __init__(
        self, env: Env, learner: Learner, key: Array, members: Any, seeds: Any, plan: TrainingPlan
    ) -> None:
        self.runs, self.plan = _Runs(env, learner, key, members, seeds), plan
        batch, sizes = max(env.batch_shape, learner.batch_shape, key=len), learner.slots_per_update
        self.mixed = np.ndim(sizes) > 0
        # For each run: the slots of an update, the updates in all, and those after which to score.
        self.sizes = np.ravel(sizes)[members * np.int64(np.size(sizes)) // math.prod(batch)]
        self.updates = -(-plan.steps // self.sizes.astype(np.int64))
        marks = [sorted(plan.curve(x) + [x // 2, x] * plan.halfway) for x in self.updates.tolist()]
        self.marks = np.unique(np.array(marks, np.int64), axis=1)
        self.seconds: list[float] = []  # of training, up to each mark
        self._history_length = min(int(np.max(plan.updates(learner))), _HISTORY)

    def start(self) -> TrainingState:
        """The runs before any learning."""
        state, history = _start(self.runs, self._history_length)
        return TrainingState(state, history, [{} for _ in self.updates], 0 * self.updates)

    def checkpoints(self, now: TrainingState) -> Iterator[dict[str, Any]]:
        """The arrays from which each run can go on, in this batch or in any other."""
        leaves = leaves_by_path(devices.to_host(now.state))
        for row, (costs, done) in enumerate(zip(now.costs, now.done)):
            yield checkpoint_of({path: x[row] for path, x in leaves.items()}, costs, done)

    @functools.cached_property
    def checkpoint_shapes(self) -> dict[str, Any]:
        """The name and the shape of each of those arrays. None stands for any shape."""
        state = jax.eval_shape(devices.keys_as_words, state_shapes(*self.runs[:2]))
        shapes = {path: x.shape for path, x in leaves_by_path(state).items()}
        return shapes | {"scored_at": None, "costs": None, "done": ()}

    def resume(self, checkpoints: Sequence[dict[str, Any] | None]) -> TrainingState:
        """The runs at their checkpoints. One that has none is at its start."""
        start = self.start()
        kept = [x or fresh for x, fresh in zip(checkpoints, self.checkpoints(start))]
        leaves = [
            devices.placed_like(np.stack([x[path] for x in kept]), leaf)
            for path, leaf in leaves_by_path(start.state).items()
        ]
        return start._replace(
            state=jax.tree.unflatten(jax.tree.structure(start.state), leaves),
            costs=[dict(zip(map(int, x["scored_at"]), map(float, x["costs"]))) for x in kept],
            done=np.array([x["done"] for x in kept], np.int64),
        )

    def run(
        self,
        start: TrainingState,
        report: Callable[[TrainingState], Any],
        judge: Callable[[Policy], Any] | None = None,
    ) -> TrainingState:
        """Trains to the end, reporting after each stretch. How it is cut changes no result.

        Each stretch writes over the arrays of the state before it. `judge` gives the cost of each
        run's policy at a mark. By default it makes short runs of the system that is trained on.
        """
        state, history, costs, done = start
        del start
        stretch, seconds, judge = 1, 0.0, judge or self._curve_cost

        def advance(stop: np.ndarray) -> tuple[Any, float]:
            began, bounds = time.perf_counter(), self._bounds(done, stop)
            advanced = self._advance(self.runs, (state, history), bounds, writes=self._writes)
            jax.block_until_ready(advanced)
            return advanced, multihost.from_first(lambda: time.perf_counter() - began)

        (state, history), _ = advance(done)  # compiles, so that the clock counts training alone
        overhead = 0.0
        if memory.size_of(state) > _LARGE_STATE:
            (state, history), overhead = advance(done)
        for number, mark in enumerate([*self.marks.T, self.updates]):
            while (left := np.maximum(mark - done, 0)).any():
                stop = done + np.ceil(left * min(stretch / left.max(), 1)).astype(np.int64)
                (state, history), took = advance(stop)
                stretch = next_stretch(int(np.max(stop - done)), took, overhead)
                seconds, done = seconds + took, stop
                if number < self.marks.shape[1] and (done >= mark).all():
                    for row, cost in enumerate(judge(_policy(self.runs, state))):
                        if done[row] == mark[row]:  # a resumed run may be further on
                            costs[row][int(done[row])] = float(cost)
                report(TrainingState(state, history, costs, done))
            self.seconds.append(seconds)
        return TrainingState(state, history, costs, done)

    def compile(self) -> None:
        """Compiles all that `start` and `run` call, except scoring."""
        carried, none = _start.compile(self.runs, self._history_length), 0 * self.updates
        state, _ = self._advance.compile(
            self.runs, carried, self._bounds(none, none), writes=self._writes
        )
        _policy.compile(self.runs, state)

    def compile_curve(self, state: Any) -> None:
        """Compiles the default `judge` of `run`, given the shapes of the runs' state."""
        _score.compile(self.runs, _policy.compile(self.runs, state), self._curve_schedule)

    def _bounds(self, done: np.ndarray, stop: np.ndarray) -> np.ndarray:
        bounds = np.stack([done, stop, self.updates], 1).astype(np.int32)
        return bounds if self.mixed or np.ptp(bounds, 0).any() else bounds[0]

    @property
    def _advance(self) -> table_writes.WritingProgram:
        learner = self.runs.learner
        may_scatter = learner.capabilities.scatters or not is_library(type(learner))
        return _advance_with_scatters if may_scatter else _advance

    @property
    def _writes(self) -> bool:
        return self.runs.learner.capabilities.writes_table_entries

    @property
    def _curve_schedule(self) -> Schedule:
        env = self.runs.env
        warmup = default_warmup(env) if env.trace_length else _CURVE_WARMUP
        return Schedule.of(warmup, _CURVE_STEPS, env.trace_length)

    def _curve_cost(self, policies: Policy) -> np.ndarray:
        return devices.to_host(_score(self.runs, policies, self._curve_schedule))

    def history(self, now: TrainingState) -> Any:
        """The diagnostics of each run. One with fewer updates than places repeats them."""
        if not self.mixed:
            return now.history
        totals, length = self.updates[:, None], self._history_length
        numbers = (np.arange(length) + 0.5) * totals // length
        places = np.where(totals < length, _place(numbers, length, totals), np.arange(length))
        return jax.tree.map(lambda x: x[np.arange(len(x))[:, None], places], now.history)

    def visits(self, now: TrainingState) -> Any:
        """How often each run saw each context, if the learner counts that."""
        count = self.runs.learner.capabilities.context_visits
        return count and jax.vmap(lambda state: count(self.runs.env, state))(now.state)

    def policy(self, now: TrainingState) -> Policy:
        """The policy of each run."""
        return _policy(self.runs, now.state)


def next_stretch(updates: int, seconds: float, overhead: float) -> int:
    """The number of updates for the next stretch, given the last one's updates and seconds.

    `overhead` is the time of a call that makes no update.
    """
    wanted, worked = max(_STRETCH_SECONDS, 4 * overhead), max(seconds - overhead, seconds / 4)
    return max(1, int(updates * min(wanted / worked, 1000)))


@program(static_argnames="length")
def _start(runs: _Runs, length: int) -> tuple[Any, Any]:
    def start(env: Env, learner: Learner, key: Array, *_: None) -> tuple[Any, Any]:
        state = learner.init(env, jax.random.fold_in(key, 0))
        _, info = jax.eval_shape(learner.update, env, state)
        return state, jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), info)

    return runs.map(start, None)


@functools.partial(table_writes.WritingProgram, donate_argnames="carried")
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

    # Under `vmap`, a loop whose bounds differ by run must select between each run's old and new
    # state in every iteration. Shared bounds avoid that.
    own, common = (bounds, None) if bounds.ndim > 1 else (None, bounds)
    return runs.map(advance, (carried, own), common)


_advance_with_scatters = table_writes.WritingProgram(
    _advance.function, SCATTER_OPTIONS, donate_argnames="carried"
)


def _place(number: Any, length: int, total: Any) -> Any:
    """The row of the history in which the diagnostics of update `number` are kept."""
    return ((number.astype(np.float32) + 0.5) * length / total.astype(np.float32)).astype(np.int32)


@program()
def _policy(runs: _Runs, state: Any) -> Policy:
    return runs.map(lambda env, learner, key, state, _: learned_policy(env, learner, state), state)


@program()
def _score(runs: _Runs, policies: Policy, schedule: Schedule) -> Array:
    def cost(env: Env, learner: Learner, key: Array, policy: Policy, schedule: Schedule) -> Array:
        key = jax.random.fold_in(key, 1)
        return score(env, policy, key, schedule, num_envs=_CURVE_ENVS).metrics.cost

    return runs.map(cost, policies, schedule).mean(1)
