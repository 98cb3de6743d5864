"""Training a batch of runs in stretches that can be reported, saved and resumed.

A *stretch* is one call of the compiled loop, and lasts about a second. A *mark* is a number of
updates after which the policy is scored for the learning curve.
"""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import kernels
from esjax.arrays import checks, devices, memory, multihost, placement, random_words
from esjax.arrays.files import leaves_by_path
from esjax.arrays.identity import is_users
from esjax.arrays.programs import next_stretch, precompile
from esjax.arrays.stacking import common_batch, pick
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.learn.learned_policy import learned_policy
from esjax.learn.learner import Learner, Tree
from esjax.policies.base import Policy

_HISTORY = 1000  # updates whose diagnostics are kept
_SMALL_STATE = 2**25  # bytes; a smaller state is made by a kernel
_LARGE_STATE = 2**27  # bytes; a larger state makes the overhead of a call worth measuring

Checkpoint = dict[str, Any]  # arrays by name


class TrainingPlan(NamedTuple):
    """How long to train, and when to score."""

    steps: int
    points: int  # on the curve, at most
    halfway: bool = False  # whether to score halfway and at the end too, to see if learning ended
    objective: Objective = Objective()  # that the curve is scored by

    @classmethod
    def of(
        cls, learner: Learner, steps: int | None, points: int, objective: Objective, env: Simulator
    ) -> "TrainingPlan":
        """The checked plan for this many slots or, if that is None, for the learner's default."""
        steps = learner.steps_for(env) if steps is None else steps
        most = int(np.min(learner.slots_per_update)) * (2**31 - 1)
        steps = checks.count("steps", steps, high=most)
        return cls(steps, checks.count("curve_points", points, low=0, high=1000), False, objective)

    def updates(self, learner: Learner) -> int:
        """How many updates it takes."""
        return -(-self.steps // learner.slots_per_update)

    def curve(self, updates: int) -> list[int]:
        """After which updates the learning curve is scored: over the last three decades."""
        marks = np.geomspace(updates, max(1, updates / 1000), self.points)
        return marks.round().astype(int)[::-1].tolist()

    def marks(self, updates: int) -> list[int]:
        """All the marks of a run of so many updates, in order."""
        halves = [updates // 2, updates] if self.halfway else []
        return sorted(self.curve(updates) + halves)


class TrainingState(NamedTuple):
    """A batch of runs part of the way through. Their arrays have one leading axis."""

    state: Tree
    history: Tree  # on the host, and None before the first stretch
    costs: list[dict[int, float]]  # for each run, its policy's cost at each mark so far
    done: np.ndarray  # (runs,) updates


def checkpoint_of(state: Checkpoint, costs: dict[int, float], done: int) -> Checkpoint:
    """The arrays of one run's checkpoint, from the leaves of its state by path."""
    return state | {"scored_at": list(costs), "costs": list(costs.values()), "done": done}


def padding(learner: Learner, runs: int) -> int:
    """How many runs to add so that they divide evenly among the devices.

    An uneven batch cannot be sharded, so every device would hold all of it.
    """
    return 0 if learner.capabilities.uses_all_devices else -runs % placement.device_count()


def state_bytes(env: Simulator, learner: Learner) -> int:
    """The memory that one run holds. It also refuses a system that the learner does not suit."""
    learner.check(env)
    return memory.size_of(state_shapes(env, learner))


def state_shapes(env: Simulator, learner: Learner) -> Tree:
    """The state of one run, with shapes in place of its arrays."""
    return _first_state.eval_shape(env, learner)


def policy_shapes(env: Simulator, learner: Learner) -> Policy:
    """The policy of one run, with shapes in place of its arrays."""
    return jax.eval_shape(learned_policy, env, learner, state_shapes(env, learner))._as_batch(None)


@jax.jit  # so that it is traced once for each shape
def _first_state(env: Simulator, learner: Learner) -> Tree:
    env, learner = _member(env, learner, 0)
    return learner.init(env, random_words.as_key(jnp.zeros(2, jnp.uint32)))


def _member(env: Simulator, learner: Learner, place: Array | int) -> tuple[Simulator, Learner]:
    """The system and the learner at a flat index into their common batch."""
    batch = common_batch(env=env.batch_shape, learner=learner.batch_shape)
    return pick(env, env.batch_shape, batch, place), pick(
        learner, learner.batch_shape, batch, place
    )


class _Runs(NamedTuple):
    """For each run, its place in the batch of environments and learners, and its seed."""

    env: Simulator
    learner: Learner
    key: Array
    members: np.ndarray
    seeds: np.ndarray

    @property
    def state_size(self) -> int:
        """The bytes of one run's state."""
        return memory.size_of(state_shapes(self.env, self.learner))

    def map(self, function: Callable[..., Tree], items: Tree, shared: Tree = None) -> Tree:
        """`function(env, learner, item, shared)` for each run."""

        def run(own: tuple[Array, Tree], common: tuple[Simulator, Learner, Tree]) -> Tree:
            (place, item), (env, learner, shared) = own, common
            return function(*_member(env, learner, place), item, shared)

        able, is_even = self.learner.capabilities, len(self.seeds) % placement.device_count() == 0
        return devices.batch_map(
            run,
            (self.members, items),
            (self.env, self.learner, shared),
            item_bytes=2 * self.state_size + able.work_bytes(self.env) + 1,
            spread=is_even or not able.uses_all_devices,
            in_step=able.is_one_loop,
            foreign=is_users(self.learner) or bool(able.user_code) or self.env.foreign,
        )


class Trainer:
    """Trains a flat list of runs, each a member of the batch and a seed.

    Attributes:
      sizes: (runs,) the slots of an update, once the learner is fitted to the system.
      updates: (runs,) how many each run makes.
      marks: (runs, marks) after which of them it is scored.
      seconds: the time spent on training up to each mark.
    """

    def __init__(
        self,
        env: Simulator,
        learner: Learner,
        key: Array,
        members: np.ndarray,
        seeds: np.ndarray,
        plan: TrainingPlan,
    ) -> None:
        learner = learner.fitted(env, plan.steps)
        self.runs, self.plan = _Runs(env, learner, key, members, seeds), plan
        batch = common_batch(env=env.batch_shape, learner=learner.batch_shape)
        sizes = np.ravel(learner.slots_per_update).astype(np.int64)  # one, or one for each learner
        self.is_mixed = len(sizes) > 1
        self.sizes = sizes.repeat(math.prod(batch) // len(sizes))[members]
        self.updates = -(-plan.steps // self.sizes)
        marks = np.array([plan.marks(x) for x in self.updates.tolist()], np.int64)
        self.marks = np.unique(marks, axis=1)
        self.seconds: list[float] = []
        self._rows = min(-(-plan.steps // int(sizes.min())), _HISTORY)

    def start(self) -> TrainingState:
        """The runs before any learning."""
        return TrainingState(_start(self.runs), None, [{} for _ in self.updates], 0 * self.updates)

    def checkpoints(self, now: TrainingState) -> Iterator[Checkpoint]:
        """The arrays from which each run can go on, in this batch or in any other."""
        leaves = leaves_by_path(devices.to_host(now.state))
        for row, (costs, done) in enumerate(zip(now.costs, now.done)):
            yield checkpoint_of({path: x[row] for path, x in leaves.items()}, costs, done)

    @functools.cached_property
    def checkpoint_shapes(self) -> dict[str, tuple[int, ...] | None]:
        """The name and the shape of each of those arrays. None stands for any shape."""
        state = state_shapes(self.runs.env, self.runs.learner)
        leaves = leaves_by_path(jax.eval_shape(devices.keys_as_words, state))
        shapes = {path: x.shape for path, x in leaves.items()}
        return shapes | {"scored_at": None, "costs": None, "done": ()}

    def resume(self, checkpoints: Sequence[Checkpoint | None]) -> TrainingState:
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
        now: TrainingState,
        report: Callable[[TrainingState], object],
        judge: Callable[[Policy], Iterable[float]] | None = None,
    ) -> TrainingState:
        """Trains to the end, reporting after each stretch. How it is cut changes no result.

        Each stretch writes over the arrays of the state before it. `judge` gives the cost of each
        run's policy at a mark.
        """
        now, _ = self._stretch(now, now.done)  # compiles, so that the clock counts training alone
        stretch, seconds, overhead = 1, 0.0, 0.0
        if memory.size_of(now.state) > _LARGE_STATE:
            now, overhead = self._stretch(now, now.done)
        stops = [*((mark, judge) for mark in self.marks.T), (self.updates, None)]
        for mark, score in stops:
            while (now.done < mark).any():
                left = np.maximum(mark - now.done, 0)
                updates = np.ceil(left * min(stretch / left.max(), 1)).astype(np.int64)
                now, took = self._stretch(now, now.done + updates)
                stretch, seconds = next_stretch(int(updates.max()), took, overhead), seconds + took
                if score and (now.done >= mark).all():
                    for row, cost in enumerate(score(self.policy(now))):
                        if now.done[row] == mark[row]:  # a resumed run may be further on
                            now.costs[row][int(mark[row])] = float(cost)
                report(now)
            self.seconds.append(seconds)
        return now

    def _stretch(self, now: TrainingState, stop: np.ndarray) -> tuple[TrainingState, float]:
        """Trains each run up to a number of updates. It also gives the seconds that this took."""
        began = time.perf_counter()
        state, rows = _advance(self.runs, now.state, self._bounds(now.done, stop), self._rows)
        is_written, history = devices.to_host(rows)
        took = multihost.from_first(lambda: time.perf_counter() - began)
        if now.history is not None:
            history = jax.tree.map(np.array, history)
            for new, old in zip(jax.tree.leaves(history), jax.tree.leaves(now.history)):
                new[~is_written] = old[~is_written]
        return TrainingState(state, history, now.costs, stop), took

    def _bounds(self, done: np.ndarray, stop: np.ndarray) -> np.ndarray:
        bounds = np.stack([done, stop, self.updates], 1).astype(np.int32)
        return bounds if self.is_mixed or np.ptp(bounds, 0).any() else bounds[0]

    def compile(self) -> None:
        """Compiles all that `start` and `run` call, except scoring."""
        state, none = precompile(_start, self.runs), 0 * self.updates
        state, _ = precompile(_advance, self.runs, state, self._bounds(none, none), self._rows)
        self.compile_policy(state)

    def compile_policy(self, state: Tree) -> Policy:
        """Compiles `policy` for a state of these shapes, and gives the shapes of its result."""
        return precompile(_policy, self.runs, state)

    def policy(self, now: TrainingState) -> Policy:
        """The policy of each run."""
        return _policy(self.runs, now.state)

    def history(self, now: TrainingState) -> Tree:
        """The diagnostics of each run. One with fewer updates than rows repeats them."""
        if not self.is_mixed:
            return now.history
        totals, length = self.updates[:, None], self._rows
        shown = (np.arange(length) + 0.5) * totals // length  # the update that each row is to show
        rows = np.where(totals < length, _history_row(shown, totals, length), np.arange(length))
        return jax.tree.map(lambda x: x[np.arange(len(x))[:, None], rows], now.history)

    def visits(self, now: TrainingState) -> list[Array] | None:
        """How often each run saw each context, if the learner counts that."""
        count = self.runs.learner.capabilities.context_visits
        return count and jax.vmap(lambda state: count(self.runs.env, state))(now.state)

    def searches(self, now: TrainingState) -> list[dict[str, int | bool]]:
        """For each run of a search, its "generations" and whether it has "converged"."""
        has_converged = self.runs.learner.capabilities.has_converged
        if has_converged is None:
            return [{} for _ in now.done]
        verdicts = devices.to_host(jax.vmap(has_converged)(now.state, jnp.int32(now.done)))
        return [{"generations": int(n), "converged": bool(x)} for n, x in zip(now.done, verdicts)]


@jax.jit
def _start(runs: _Runs) -> Tree:
    """The first state of each run."""

    def start(env: Simulator, learner: Learner, seed: Array, key: Array) -> Tree:
        return learner.init(env, random_words.fold_in(random_words.fold_in(key, seed), 0))

    # A kernel compiles several times as fast, but XLA is better at filling large arrays.
    if runs.state_size < _SMALL_STATE and not is_users(runs.learner):
        start = kernels.kernel(start)
    return runs.map(start, runs.seeds, runs.key)


@functools.partial(jax.jit, static_argnames="length", donate_argnames="states")
def _advance(runs: _Runs, states: Tree, bounds: Array, length: int) -> tuple[Tree, Tree]:
    """Makes some updates, and gives the states and `length` rows of (is written, diagnostics).

    `bounds` are the first update, the stop and the total: (3,), or (runs, 3) if they differ.
    """

    def advance(env: Simulator, learner: Learner, item: Tree, common: Array) -> tuple[Tree, Tree]:
        state, own = item
        first, stop, total = common if own is None else own
        begin, part = learner.capabilities.partial_update or _in_one_part(learner)
        part = jax.jit(part)  # so that one trace gives the shapes and serves the loop

        def one_part(carry: tuple[Array, Tree, Tree, Tree]) -> tuple[Array, Tree, Tree, Tree]:
            number, state, rows, scratch = carry
            state, info, scratch, is_finished = part(env, state, scratch)
            row = _history_row(number, total, length)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            rows = jax.tree.map(write, rows, (jnp.bool_(True), info))
            return number + jnp.int32(is_finished), state, rows, scratch

        scratch = begin(state)
        _, info, _, _ = part.eval_shape(env, state, scratch)
        blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), (np.False_, info))
        start = first, state, blank, scratch
        _, state, rows, _ = lax.while_loop(lambda carry: carry[0] < stop, one_part, start)
        return state, rows

    if runs.learner.capabilities.is_one_loop:
        advance = kernels.kernel(advance)
    # Under `vmap`, a loop whose bounds differ by run must select between each run's old and new
    # state in every iteration. Shared bounds avoid that.
    return runs.map(advance, (states, bounds if bounds.ndim > 1 else None), bounds)


def _in_one_part(learner: Learner) -> tuple[Callable[..., Tree], Callable[..., Tree]]:
    """A whole update, in the form of `Capabilities.partial_update`."""
    return lambda _: None, lambda env, state, _: (*learner.update(env, state), None, True)


def _history_row(number: Array | np.ndarray, total: Array | np.ndarray, length: int) -> Any:
    """The row, of `length`, that keeps the diagnostics of one of `total` updates."""
    return ((number.astype(np.float32) + 0.5) * length / total.astype(np.float32)).astype(np.int32)


@jax.jit
def _policy(runs: _Runs, state: Tree) -> Policy:
    return runs.map(lambda env, learner, state, _: learned_policy(env, learner, state), state)
