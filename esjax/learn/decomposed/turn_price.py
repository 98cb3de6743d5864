"""The price of a turn to send, by which `Decomposed` plans for a cap on the senders.

A node gets a turn if it gains more from sending than the node that it would displace. To the node,
that rival's gain is a random price L, seen before it decides. So its Bellman equation becomes

    g + V(s) = W(s) - E[max(gain(s) - L, 0)],    gain(s) = W(s) - min over a of (p * a + E[W(x)]).

With many senders L is nearly constant, and this is the Lagrangian relaxation of the cap. With few,
a constant would have a node wait for a fixed threshold, where it should take any turn that is free.

The nodes are solved at several means of L, and the search over prices picks one. The policy then
needs only that table of values, since its allocation keeps the cap itself.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.model.environment import Env
from esjax.policies.priced import PricedPolicy

_COUNT = 7  # mean prices in the grid, which is centred on the search's own
_STEP = 0.6  # between their logarithms


def count(env: Env) -> int:
    """How many prices of a turn the nodes are solved at."""
    return 1 if env.max_senders is None else _COUNT


def grid(centre: Array) -> Array:
    """The logarithms of the mean prices around this one."""
    return centre + _STEP * (np.arange(_COUNT, dtype=np.float32) - _COUNT // 2)


def surplus(gain: Array, mean: Array, senders: int) -> Array:
    """E[max(gain - L, 0)], for L uniform within the share 1 / sqrt(senders) of its mean."""
    reach = mean * senders**-0.5
    within = jnp.clip(gain - mean + reach, 0, 2 * reach)
    return within * (within / (4 * reach)) + jnp.maximum(gain - mean - reach, 0)


def tables(values: Array) -> Array:
    """Splits the last axis of the nodes' values, and puts the price of a turn first."""
    return jnp.stack(jnp.split(values, _COUNT, -1))


def nearest(logs: Array, log_price: Array) -> Array:
    """The index of the price in the grid `logs` that is nearest to this one."""
    return jnp.clip(jnp.round((log_price - logs[0]) / _STEP), 0, _COUNT - 1).astype(jnp.int32)


class Candidate(PricedPolicy):
    """A priced policy whose `values` are all the `tables`, of which it reads one.

    The candidates of a search can then share one array. With a copy each, they run 40 times slower.
    """

    table: Array = dataclasses.field(kw_only=True)  # () int32

    def alone(self) -> PricedPolicy:
        """The same policy, with only its own table."""
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(PricedPolicy)}
        fields["values"] = self.values[self.table]
        return PricedPolicy(**fields)

    def _row(self, node: Array) -> Array:
        return self.table * self.system.nodes + node
