"""Learners that count or value queues see an age node as the queue that moves in the same way."""

import jax.numpy as jnp
from jax import Array

from esjax.model.environment import Env, Info


def as_queues(env: Env, queues: Array, info: Info) -> Info:
    """`info`, with one bit arriving at each age node and each update emptying its queue.

    `queues` are those at the start of the same slots. The last axis is the node.
    """
    if not env.age_nodes:
        return info
    is_age = jnp.broadcast_to(env.is_age, queues.shape)
    sent = jnp.where(is_age, queues * info.sent, info.sent)
    return info._replace(sent=sent, arrived=jnp.where(is_age, 1, info.arrived))
