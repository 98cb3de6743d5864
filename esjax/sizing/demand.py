"""What the nodes ask for: their counted arrivals, and the least energy that carries them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.learn.decomposed.node_values import NodeCounts
from esjax.model.environment import Env
from esjax.policies.fixed import FixedAction
from esjax.policies.priced import node_modes
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import rollout, start

_NODE_SLOTS, _MOST_SLOTS = 2**23, 2**18  # that are counted
_RAREST = 1e-9


class Demand(NamedTuple):
    """The arrivals of a system whose laws are known."""

    counts: NodeCounts
    rates: np.ndarray  # (nodes,) bits in a slot
    costs: np.ndarray  # (nodes,) the least mean energy for a bit that gets through, at best

    @classmethod
    def of(cls, env: Env, key: Array) -> "Demand":
        """NodeCounts a long run of the system."""
        counts, means = _count(env, key, min(_NODE_SLOTS // env.num_nodes, _MOST_SLOTS))
        link, success = env.link, np.ones(counts.tries.shape, np.float32)
        if env.channels is not None:
            success = np.asarray(env.channels.success)
            counts = counts._replace(tries=np.full_like(success, 1e9), hits=1e9 * success)
        yields = (link.level_bits / np.maximum(link.levels, 1)).max(1)
        best = [
            np.max(yields[link.curves_of(node)] * success[node, :states])
            for node, states in enumerate(link.states)
        ]
        rates = np.concatenate([_means(process) for process in env.data])
        rates = np.where(np.isnan(rates), means, rates)
        return cls(counts, np.maximum(rates, _RAREST), 1 / np.maximum(best, _RAREST))

    @property
    def energy(self) -> np.ndarray:
        """(nodes,) in a slot."""
        return self.rates * self.costs


def _means(process: Any) -> list[float]:
    """The exact mean at each buffer, or NaN where only a count can tell."""
    if process.width == 1:
        return [process.mean()]
    if max(process.blocks) > 1:
        return [np.nan] * process.width
    return [float(law.shares() @ law.means()) for law in process.outcomes()]


@functools.partial(jax.jit, static_argnums=2)
def _count(env: Env, key: Array, slots: int) -> tuple[NodeCounts, Array]:
    idle = FixedAction(jnp.zeros(env.num_nodes, jnp.int32))
    observer = PerSlot(lambda env, x: (node_modes(env, x.state), env.channel(x.state), x.info))
    _, (modes, channels, info) = rollout(env, idle, start(env, idle, key), slots + 1, observer)
    info = jax.tree.map(lambda x: x[:-1], info)
    counts = NodeCounts.zeros(env).add(env, modes, channels, 0 * info.sent, info)
    return counts, info.arrived.astype(jnp.float32).mean(0)
