"""Training a batch of runs in stretches that can be reported, saved and resumed.

A *member* is one system and one learner of their common batch, and a *run* is a member with a seed.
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
from esjax.arrays.stacking import common_batch, pick
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.learn.learner import Learner, Tree
from esjax.learn.user_code import learned_policy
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
        most = int(np.min(learner.slots_per_update)) * (2**31 - 1)  # updates are counted in int32
        steps = checks.count("steps", steps, high=most)
        points = checks.count("curve_points", points, low=0, high=1000)
        return cls(steps, points, objective=objective)

    def updates(self, learner: Learner) -> int:
        """How many updates cover the steps."""
        return math.ceil(self.steps / learner.slots_per_update)

    def curve(self, updates: int) -> list[int]:
        """The marks of the curve, which grow geometrically from a thousandth of the updates."""
        marks = np.geomspace(updates, max(1, updates / 1000), self.points)
        return marks.round().astype(int)[::-1].tolist()

    def marks(self, updates: int) -> list[int]:
        """All the marks of a run of so many updates, in order: the curve's, and `halfway`'s two."""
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
    policy = jax.eval_shape(learned_policy, env, learner, state_shapes(env, learner))
    return policy._as_batch(shape=None)  # it is no longer marked as a batch of seeds


@jax.jit  # so that it is traced once for each shape
def _first_state(env: Simulator, learner: Learner) -> Tree:
    """The first member's state before any learning, under a dummy key. Only its shapes are used."""
    env, learner = _member(env, learner, 0)
    return learner.init(env, random_words.as_key(jnp.zeros(2, jnp.uint32)))


def _member(env: Simulator, learner: Learner, place: Array | int) -> tuple[Simulator, Learner]:
    """The system and the learner at a flat index into their common batch."""
    batch = common_batch(env=env.batch_shape, learner=learner.batch_shape)
    env = pick(env, env.batch_shape, batch, place)
    return env, pick(learner, learner.batch_shape, batch, place)


class _Runs(NamedTuple):
    """A flat list of runs: each one's member of the batch, and its seed."""

    env: Simulator
    learner: Learner
    key: Array
    members: np.ndarray
    seeds: np.ndarray

    def map(self, function: Callable[..., Tree], items: Tree, shared: Tree = None) -> Tree:
        """Calls `function(env, learner, item, shared)` for each run, spread over the devices."""

        def run(per_run: tuple[Array, Tree], common: tuple[Simulator, Learner, Tree]) -> Tree:
            (member, item), (env, learner, shared) = per_run, common
            return function(*_member(env, learner, member), item, shared)

        traits, state = self.learner.capabilities, state_shapes(self.env, self.learner)
        # A call holds the old state and the new. The last byte keeps the size above 0.
        item_bytes = 2 * memory.size_of(state) + traits.work_bytes(self.env) + 1
        return devices.batch_map(
            run,
            (self.members, items),
            (self.env, self.learner, shared),
            item_bytes=item_bytes,
            # If the runs do not divide among the devices, an update that can use them all does so.
            spread=len(self.seeds) % placement.device_count() == 0 or not traits.uses_all_devices,
            in_step=traits.is_one_loop,
            foreign=is_users(self.learner) or bool(traits.user_code) or self.env.foreign,
        )


class Trainer:
    """Trains a flat list of runs.

    Attributes:
      sizes: (runs,) the slots of an update, once the learner is fitted to the system.
      is_mixed: whether those differ between the members.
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
        self.updates = np.ceil(plan.steps / self.sizes).astype(np.int64)
        # A mark that repeats the one before it in every run is left out.
        self.marks = np.unique(np.array([plan.marks(x) for x in self.updates], np.int64), axis=1)
        self.seconds: list[float] = []
        self._rows = min(math.ceil(plan.steps / sizes.min()), _HISTORY)  # of the history

    def start(self) -> TrainingState:
        """The runs before any learning."""
        done = np.zeros_like(self.updates)
        return TrainingState(_start(self.runs), None, [{} for _ in done], done)

    def checkpoints(self, now: TrainingState) -> Iterator[Checkpoint]:
        """The arrays from which each run can go on, in this batch or in any other."""
        leaves = leaves_by_path(devices.to_host(now.state))
        for row, (costs, done) in enumerate(zip(now.costs, now.done)):
            yield checkpoint_of({path: x[row] for path, x in leaves.items()}, costs, done)

    @functools.cached_property
    def checkpoint_shapes(self) -> dict[str, tuple[int, ...] | None]:
        """The name and the shape of each array of a checkpoint. None stands for any shape."""
        state = state_shapes(self.runs.env, self.runs.learner)
        leaves = leaves_by_path(jax.eval_shape(devices.keys_as_words, state))
        shapes = {path: x.shape for path, x in leaves.items()}
        return shapes | {"scored_at": None, "costs": None, "done": ()}

    def resume(self, checkpoints: Sequence[Checkpoint | None]) -> TrainingState:
        """The runs at their checkpoints. One that has none is at its start."""
        start = self.start()
        origins = [x or fresh for x, fresh in zip(checkpoints, self.checkpoints(start))]
        leaves = [
            devices.placed_like(np.stack([x[path] for x in origins]), leaf)
            for path, leaf in leaves_by_path(start.state).items()
        ]
        return start._replace(
            state=jax.tree.unflatten(jax.tree.structure(start.state), leaves),
            costs=[dict(zip(map(int, x["scored_at"]), map(float, x["costs"]))) for x in origins],
            done=np.array([x["done"] for x in origins], np.int64),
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
        # A stretch of no updates compiles the loop, so that the clock counts training alone.
        now, _ = self._stretch(now, now.done)
        length, seconds, overhead = 1, 0.0, 0.0  # the length of a stretch is in updates
        if memory.size_of(now.state) > _LARGE_STATE:
            now, overhead = self._stretch(now, now.done)  # a second one times the bare call
        stops = [(mark, judge) for mark in self.marks.T] + [(self.updates, None)]
        for stop, stop_judge in stops:
            while (now.done < stop).any():
                # Each run makes the same share of what it has left, so that all arrive together.
                updates_left = np.maximum(stop - now.done, 0)
                share = min(length / updates_left.max(), 1)
                updates = np.ceil(updates_left * share).astype(np.int64)
                now, elapsed = self._stretch(now, now.done + updates)
                length = devices.next_stretch(int(updates.max()), elapsed, overhead)
                seconds += elapsed
                if stop_judge and (now.done >= stop).all():
                    for row, cost in enumerate(stop_judge(self.policy(now))):
                        if now.done[row] == stop[row]:  # a resumed run may be further on
                            now.costs[row][int(stop[row])] = float(cost)
                report(now)
            self.seconds.append(seconds)
        return now

    def _stretch(self, now: TrainingState, stop: np.ndarray) -> tuple[TrainingState, float]:
        """Trains each run up to a number of updates. It also gives the seconds that this took."""
        began = time.perf_counter()
        state, rows = _advance(self.runs, now.state, self._bounds(now.done, stop), self._rows)
        is_written, history = devices.to_host(rows)
        # All processes take the first one's time, so that they choose the same next stretch.
        took = multihost.from_first(lambda: time.perf_counter() - began)
        if now.history is not None:  # keep the rows of earlier stretches
            history = jax.tree.map(np.array, history)
            for new, old in zip(jax.tree.leaves(history), jax.tree.leaves(now.history)):
                new[~is_written] = old[~is_written]
        return TrainingState(state, history, now.costs, stop), took

    def _bounds(self, done: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Each run's updates so far, at the stop and in all: (runs, 3), or (3,) if runs agree."""
        bounds = np.stack([done, stop, self.updates], 1).astype(np.int32)
        return bounds if self.is_mixed or (bounds != bounds[0]).any() else bounds[0]

    def policy(self, now: TrainingState) -> Policy:
        """The policy of each run."""
        return _policy(self.runs, now.state)

    def history(self, now: TrainingState) -> Tree:
        """The diagnostics of each run. One with fewer updates than rows repeats them evenly."""
        rows_written = np.minimum(self.updates, self._rows)[:, None]
        rows = ((np.arange(self._rows) + 0.5) * rows_written // self._rows).astype(int)
        return jax.tree.map(lambda x: x[np.arange(len(x))[:, None], rows], now.history)

    def visits(self, now: TrainingState) -> list[Array] | None:
        """How often each run saw each context, if the learner counts that."""
        count_visits = self.runs.learner.capabilities.context_visits
        if count_visits is None:
            return None
        return jax.vmap(lambda state: count_visits(self.runs.env, state))(now.state)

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
        seed_key = random_words.fold_in(key, seed)
        return learner.init(env, random_words.fold_in(seed_key, 0))  # scoring folds in 1

    # A kernel compiles several times as fast, but XLA is better at filling large arrays.
    is_small = memory.size_of(state_shapes(runs.env, runs.learner)) < _SMALL_STATE
    if is_small and not is_users(runs.learner):
        start = kernels.kernel(start)
    return runs.map(start, runs.seeds, runs.key)


@functools.partial(jax.jit, static_argnames="length", donate_argnames="states")
def _advance(runs: _Runs, states: Tree, bounds: Array, length: int) -> tuple[Tree, Tree]:
    """Makes some updates of each run. It gives the new states, and a history of `length` rows.

    A row has a flag, which says if this call wrote it, and the diagnostics of an update. `bounds`
    are the updates made so far, those at which to stop, and those of the whole training. Their
    shape is (3,), or (runs, 3) if the runs differ.
    """

    def advance(env: Simulator, learner: Learner, item: Tree, shared: Array) -> tuple[Tree, Tree]:
        state, own_bounds = item
        done, stop, total = shared if own_bounds is None else own_bounds
        new_scratch, update_part = learner.capabilities.partial_update or _in_one_part(learner)
        update_part = jax.jit(update_part)  # so that one trace gives the shapes and serves the loop

        def one_part(carry: tuple[Array, Tree, Tree, Tree]) -> tuple[Array, Tree, Tree, Tree]:
            done, state, rows, scratch = carry
            state, info, scratch, is_finished = update_part(env, state, scratch)
            # If there are more updates than rows, several in turn write over the same row.
            row = jnp.int32((jnp.float32(done) + 0.5) * length / jnp.float32(total).clip(length))
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            rows = jax.tree.map(write, rows, (jnp.bool_(True), info))
            return done + jnp.int32(is_finished), state, rows, scratch

        scratch = new_scratch(state)
        _, info, _, _ = update_part.eval_shape(env, state, scratch)
        blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), (np.False_, info))
        start = done, state, blank, scratch
        _, state, rows, _ = lax.while_loop(lambda carry: carry[0] < stop, one_part, start)
        return state, rows

    if runs.learner.capabilities.is_one_loop:
        advance = kernels.kernel(advance)
    # Under `vmap`, a loop whose bounds differ by run must select between each run's old and new
    # state in every iteration. Shared bounds avoid that.
    bounds_by_run = bounds if bounds.ndim > 1 else None
    return runs.map(advance, (states, bounds_by_run), shared=bounds)


def _in_one_part(learner: Learner) -> tuple[Callable[..., Tree], Callable[..., Tree]]:
    """A whole update as a `Capabilities.partial_update`, with no scratch and always finished."""
    return lambda _: None, lambda env, state, _: (*learner.update(env, state), None, True)


@jax.jit
def _policy(runs: _Runs, state: Tree) -> Policy:
    return runs.map(lambda env, learner, state, _: learned_policy(env, learner, state), state)
