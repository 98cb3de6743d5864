"""The offline optimum of one run, by backward induction over its own random words."""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks
from esjax.arrays.identity import running
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.memory import check_fits
from esjax.exact.derived.mdp import check_model
from esjax.exact.value_iteration import AnyArray
from esjax.interface.event import Parts
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator, check_simulator
from esjax.interface.tables import identify_system
from esjax.model.actions import action_set
from esjax.model.environment import Env, State, check_single
from esjax.policies.user import wrap
from esjax.simulate.rollout import RolloutState, first_run

_MOST_STEPS = 1e12  # slots times states times actions
_STRETCH = 2**27  # so many of those are made between returns to Python, where Ctrl-C is seen
# The memory allowed for each state, each random word of the run, and the rest of each of its slots.
_STATE_BYTES, _WORD_BYTES, _SLOT_BYTES = 64, 8, 512
_REMEDY = "use fewer steps or a smaller system"
_ANY_POLICY = wrap(lambda *_: None)  # a run's own words do not depend on its policy


def hindsight(
    env: Simulator, key: Array, *, steps: int = 1000, discount: float | None = None
) -> float:
    """The least mean cost, or greatest mean reward, of a controller that knows a run's outcomes.

    The run is that of `record` under the same key, which is the first run of `evaluate` with
    `warmup=0`, so no policy does better there. Where an event's chances depend on the state or the
    action, the controller knows the outcome that each choice would have. A replayed trace is taken
    too. The work is that of simulating every action in every state, in each slot.

    Args:
      env: a single environment or model.
      key: a JAX random key.
      steps: the slots of the run. If a trace has `counted` slots, the mean is over those.
      discount: gives the total, with slot t weighted by `discount ** t`, in place of the mean.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env, key = esjax.make_env(**laws, data_buffer=4, energy_buffer=6), jax.random.key(0)
      >>> online = esjax.record(env, esjax.solve(env).policy, key, steps=500).info.cost.mean()
      >>> bool(esjax.hindsight(env, key, steps=500) < online)
      True
    """
    check_simulator(env)
    checks.random_key(key)
    checks.untraced("env, key", (env, key))
    steps = checks.count("steps", steps, high=2**31 - 1)
    factor = Objective.of(discount, steps).factor
    if env.batch_shape:
        raise checks.InputError("env: is a stack; pass one at a time")
    if isinstance(env, Env):
        check_single(env)  # which also refuses a member that keeps its stack's links
    actions = _checked_actions(env, steps)
    with running(identify_system(env)):
        run = jax.device_get(_idle_run(env, key, steps))
        total = _least_total(env, actions, run, factor)
    if discount is None:
        total /= max(int(run.scored.sum()), 1)
    return float(env.sign * total)


def _checked_actions(env: Simulator, steps: int) -> AnyArray:
    """All actions of the system. It refuses one that is faulty, or too large for so many slots."""
    states = math.prod(_shape(env))
    what = f"{checks.magnitude(states)} states"
    run_bytes = steps * (_WORD_BYTES * env.num_words + _SLOT_BYTES)
    check_fits("system", f"its {what}", _STATE_BYTES * states + run_bytes, _REMEDY)
    actions = action_set(env).actions if isinstance(env, Env) else env.finite().action_rows
    if states >= 2**31 or steps * states * len(actions) > _MOST_STEPS:  # a state's index is int32
        raise checks.InputError(
            f"steps: {steps} slots of {what} and {len(actions)} actions are too many; {_REMEDY}"
        )
    if not isinstance(env, Env):
        check_model(env.finite())
    return actions


def _least_total(env: Simulator, actions: AnyArray, run: "_KnownRun", factor: float) -> float:
    """The least total cost of a run from its first state, with slot t weighted by `factor ** t`."""
    states, steps = math.prod(_shape(env)), len(run.scored)
    values, total = jnp.zeros(states, jnp.float32), 0.0
    slots_per_call = int(np.clip(_STRETCH // (states * len(actions)), 1, 2**16))
    for end in range(steps, 0, -slots_per_call):
        slots = jax.tree.map(operator.itemgetter(slice(max(end - slots_per_call, 0), end)), run)
        values, shifts = _backward(env, actions, slots, factor, values)
        # Each slot's values had a shift taken off, which left 0 at the idle run's state. The run
        # starts in that state, so its total is the discounted sum of the shifts.
        for shift in np.asarray(shifts, np.float64)[::-1]:
            total = shift + factor * total
    return total


def _shape(env: Simulator) -> tuple[int, ...]:
    """The axes of the states that a controller can move between."""
    if isinstance(env, Env):
        return *(size + 1 for size in env.data_buffers), env.energy_buffer + 1
    return tuple(env.finite().state_sizes.values())


def _index(env: Simulator, state: State | Parts) -> Array:
    """A state's place in a flat array with the axes of `_shape`."""
    if isinstance(state, State):
        return ravel([*state.queues, state.energy], _shape(env))
    return env.finite().index(state)


def _state_at(env: Simulator, index: Array, idle: State | Parts) -> State | Parts:
    """The inverse of `_index`. What no action changes is as in the run that stays idle."""
    if isinstance(idle, State):
        *queues, energy = jnp.unravel_index(index, _shape(env))
        return State(jnp.stack(queues), energy, idle.memory)
    return env.finite().state_at(index)


class _KnownRun(NamedTuple):
    """Each slot of the run under the policy that stays idle."""

    state: State | Parts
    words: Array  # its random words
    scored: Array  # whether its cost counts


@functools.partial(jax.jit, static_argnames="steps")
def _idle_run(env: Simulator, key: Array, steps: int) -> _KnownRun:
    """Simulates the first run under `key` with no sending, to collect its random words."""

    def slot(run: RolloutState, _: None) -> tuple[RolloutState, _KnownRun]:
        stream, words = run.env_stream.next()
        scored = jnp.bool_(env.is_scored(run.state) if isinstance(env, Env) else True)
        state = env.advance(run.state, env.idle_action, words)[0]
        return run._replace(state=state, env_stream=stream), _KnownRun(run.state, words, scored)

    start = first_run(env, _ANY_POLICY, key, number=jnp.int32(0), early=0)
    return lax.scan(slot, start, length=steps)[1]


@jax.jit
def _backward(
    env: Simulator, actions: Array, slots: _KnownRun, factor: float, values: Array
) -> tuple[Array, Array]:
    """The least cost from each state before some slots, given the `values` after them.

    Each slot's values are shifted to be 0 in the idle run's state, so that float32 loses nothing to
    their growing sum. The shifts are returned too.
    """

    def slot(values: Array, run_slot: _KnownRun) -> tuple[Array, Array]:
        def value(index: Array, action: Array) -> Array:
            after, info = env.advance(_state_at(env, index, run_slot.state), action, run_slot.words)
            future_cost = jnp.float32(factor) * lookup(values, _index(env, after))
            return jnp.where(run_slot.scored, env.slot_cost(info), 0) + future_cost

        def improve(least: Array, action: Array) -> tuple[Array, None]:
            all_states = jnp.arange(len(values), dtype=jnp.int32)
            return jnp.minimum(least, jax.vmap(value, (0, None))(all_states, action)), None

        least = lax.scan(improve, jnp.full_like(values, jnp.inf), actions)[0]
        shift = least[_index(env, run_slot.state)]
        return least - shift, shift

    return lax.scan(slot, values, slots, reverse=True)
