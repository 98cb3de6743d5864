"""What the nodes need: their rates of arrival, and the least energy that carries a packet."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.interface.simulator import Transition
from esjax.learn.decomposed.node_values import NodeCounts
from esjax.model.arrivals.process import Process
from esjax.model.environment import Env, Info
from esjax.policies.fixed import FixedAction
from esjax.policies.priced import node_modes
from esjax.simulate.rollout import rollout, start

_MAX_SLOTS = 2**18  # the longest run in which arrivals are counted
_MAX_NODE_SLOTS = 2**23  # the most slots times nodes in that run
_RAREST = 1e-9  # stands in for a rate or a yield of 0
_CERTAIN = 1e9  # a count of tries so large that the estimated success probability is the true one


class Demand(NamedTuple):
    """The arrivals of a system whose laws are known."""

    counts: NodeCounts  # the model on which the priced policy plans
    rates: np.ndarray  # (nodes,) packets in a slot
    costs: np.ndarray  # (nodes,) the mean energy for a packet that gets through, at best
    success: np.ndarray  # (nodes, channel's states) the chance that a transmission gets through

    @classmethod
    def of(cls, env: Env, key: Array) -> "Demand":
        """Counts the arrivals in a long run of the system."""
        counts, means = _count(env, key, min(_MAX_NODE_SLOTS // env.num_nodes, _MAX_SLOTS))
        link, success = env.link, np.ones(counts.tries.shape, np.float32)
        if env.channels is not None:
            success = np.asarray(env.channels.success)
            counts = counts._replace(tries=np.full_like(success, _CERTAIN), hits=_CERTAIN * success)
        yields = link.best_yields
        best = [
            np.max(yields[link.curves_of(node)] * success[node, :states])
            for node, states in enumerate(link.states)
        ]
        rates = np.concatenate([_means(process) for process in env.data])
        rates = np.where(np.isnan(rates), means, rates)
        return cls(counts, np.maximum(rates, _RAREST), 1 / np.maximum(best, _RAREST), success)

    @property
    def energy(self) -> np.ndarray:
        """The least mean energy that each node needs in a slot."""
        return self.rates * self.costs


def _means(process: Process) -> list[float]:
    """The exact mean arrivals at each of a process's nodes, or NaN if they must be simulated."""
    if process.width == 1:
        return [process.mean()]
    if max(process.blocks) > 1:
        return [np.nan] * process.width
    return [float(law.shares() @ law.means()) for law in process.outcomes()]


@functools.partial(jax.jit, static_argnums=2)
def _count(env: Env, key: Array, slots: int) -> tuple[NodeCounts, Array]:
    idle = FixedAction(jnp.zeros(env.num_nodes, jnp.int32))

    def keep(env: Env, slot: Transition) -> tuple[Array, Array, Info]:
        return node_modes(env, slot.state), env.channel(slot.state), slot.info

    _, (modes, channels, info) = rollout(env, idle, start(env, idle, key), slots + 1, keep)
    info = jax.tree.map(lambda x: x[:-1], info)
    counts = NodeCounts.zeros(env).add(env, modes, channels, 0 * info.sent, info)
    return counts, info.arrived.astype(jnp.float32).mean(0)
