"""The metrics of an `Env`. `EnvGauge` says how each is measured."""

from typing import NamedTuple

from jax import Array

from esjax.arrays.pytree import short_repr


class NodeMetrics(NamedTuple):
    """The fields of `Metrics` that exist for each node: (..., nodes) float32."""

    cost: Array
    queue: Array
    delay: Array
    arrived: Array
    sent: Array
    dropped: Array
    energy_used: Array
    loss: Array
    age: Array
    peak_age: Array
    updates: Array
    age_capped: Array

    def __repr__(self) -> str:
        return short_repr(self)


class Metrics(NamedTuple):
    """Means per slot, summed over the nodes: float32, with one entry for each environment.

    Attributes:
      cost: the weighted sum of backlog, energy used and data dropped.
      normalized_cost: the cost divided by the largest `data_buffer`, which is the paper's y axis.
      queue: the data held at the start of a slot.
      delay: in slots, by Little's law: the queue divided by the rate of admitted data.
      arrived: the data that arrived, the dropped included.
      sent: the data that got through.
      dropped: the data lost to a full queue.
      energy_used: the energy spent on sending.
      spilled: the harvest lost to a full battery.
      infeasible: the share of slots whose action had to be cut down.
      nodes: the `NodeMetrics`.
      loss: dropped / arrived.
      outage: the share of slots in which the battery could not cover its leakage and idling.
      wasted: the energy lost to leakage and idling.
      age: the age of information at the start of a slot, averaged over the age nodes.
      peak_age: the mean age at which their updates get through.
      updates: the updates that got through. They are no part of `sent`.
      age_capped: the share of the age nodes' slots in which the age stood at its cap.
    """

    cost: Array
    normalized_cost: Array
    queue: Array
    delay: Array
    arrived: Array
    sent: Array
    dropped: Array
    energy_used: Array
    spilled: Array
    infeasible: Array
    nodes: NodeMetrics
    loss: Array
    outage: Array
    wasted: Array
    age: Array
    peak_age: Array
    updates: Array
    age_capped: Array

    def __repr__(self) -> str:
        return short_repr(self)
