"""Where the runs of a measurement start, and where each of their periods does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks, random_words
from esjax.arrays.pytree import is_traced
from esjax.arrays.random_words import Stream
from esjax.arrays.stacking import common_batch
from esjax.interface.simulator import AnyState, Simulator
from esjax.policies.base import Policy
from esjax.simulate.rollout import RolloutState, start
from esjax.simulate.schedule import Outset


def checked_start(env: Simulator, state: AnyState) -> tuple[AnyState, tuple[int, ...]]:
    """A user's state in int32, and the shape of its batch. A part without that shape is shared."""
    if state is None:
        return None, ()
    structure: Any
    highest, structure = jax.tree.flatten_with_path(_highest(env))
    try:
        given = structure.flatten_up_to(state)
    except (ValueError, TypeError):
        raise checks.refuse("start", "a state like that of env.reset(key)", state) from None
    xp: Any = jnp if is_traced(given) else np
    parts = [xp.asarray(part) for part in given]
    shapes = [top.shape[len(env.batch_shape) :] for _, top in highest]
    batch = max((x.shape[: x.ndim - len(shape)] for x, shape in zip(parts, shapes)), key=len)
    common_batch(env=env.batch_shape, start=batch)
    checked = []
    for part, shape, (path, top) in zip(parts, shapes, highest):
        name, whole = f"start{jax.tree_util.keystr(path)}", (*batch, *shape)
        if part.dtype.kind not in "iu" or part.shape not in (shape, whole):
            raise checks.refuse(name, f"whole numbers of shape {whole}", part)
        part = xp.broadcast_to(part, whole)
        # Compiled code cannot raise, so there `is_in_range` marks the cost instead.
        if not is_traced((part, top)):
            is_above = _by_member(part, batch) > _by_member(top, env.batch_shape)
            if part.min() < 0 or is_above.any():
                raise checks.refuse(name, f"from 0 to {top.tolist()}", part.tolist())
        checked.append(part.astype(np.int32))
    return jax.tree.unflatten(structure, checked), batch


def is_in_range(env: Simulator, state: AnyState) -> Array:
    """Whether a single system can be in this state."""
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(_highest(env)))
    return jnp.stack([jnp.all((part >= 0) & (part <= top)) for part, top in pairs]).all()


def _by_member(array: Array, batch: tuple[int, ...]) -> np.ndarray:
    """The array with its batch axes reversed, so that broadcasting lines them up from the left."""
    return np.moveaxis(np.asarray(array).reshape((*batch, -1)).T, 0, -1)


@jax.jit
def _highest(env: Simulator) -> AnyState:
    if env.batch_shape:
        return jax.vmap(_highest)(env)
    return env.gauge.highest(env.reset(jax.random.key(0)))


def first_run(
    env: Simulator, policy: Policy, key: Array, number: Array, early: Any, state: AnyState = None
) -> RolloutState:
    """The run with this number, from a given state or else `early` slots before the warm-up."""
    run = start(env, policy, random_words.fold_in(key, number))
    if state is None:
        state = env.gauge.long_run_start(run.state, key, number, early)
    return run._replace(state=state)


def resumed(env: Simulator, outset: Array, first: RolloutState, last: RolloutState) -> RolloutState:
    """The run at the `Outset` of a period, given it at its start and after the last period.

    A corner keeps the policy's carry, whose long-run law is not known. It is then older than at the
    start, which shows if it is slow to settle.
    """
    is_last, is_rewound, is_first, is_rich, is_poor = (outset == x.value for x in Outset)
    corner = env.gauge.corner((is_rich, is_poor), first.state, last.state)
    state = _choose(is_first, first.state, _choose(is_rich | is_poor, corner, last.state))
    own = first.env_stream, first.policy_stream
    others = tuple(Stream(*stream[::-1]) for stream in own)  # unrelated words, at no cost
    env_stream, policy_stream = _choose(is_last, last[1:3], _choose(is_rewound, own, others))
    return RolloutState(
        state, env_stream, policy_stream, _choose(is_first, first.carry, last.carry)
    )


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda x, y: x if x is y else lax.select(condition, x, y), chosen, other)
