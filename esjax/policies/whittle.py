"""Whittle's index policy for the age of information."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks, selection
from esjax.arrays.indexing import lookup
from esjax.model.environment import Env, State
from esjax.policies.base import BuiltinPolicy


@registry.builtin("whittle")
class Whittle(BuiltinPolicy):
    """Serves age nodes by falling index, until the turns run out or the next one is too dear.

    The rest of the charge is then kept, so that cheap nodes cannot starve a dear one. A node is
    passed over if its present channel cannot carry an update, or if its index is no more than
    `energy_weight` times the energy that an update takes. The index treats that channel state as
    lasting, and ignores the cap on the age.

    The index is the charge for one attempt at which a lone node would as soon wait as send. With
    weight w, success probability p and age h, it is w h (p h + 2 - p) / 2. Queues are refused.

    Example:
      >>> sizes = {"energy": esjax.Poisson(2.0), "data_buffer": 20, "energy_buffer": 4}
      >>> nodes = {"data": [esjax.Age()] * 2, "backlog_weight": [1, 4]}
      >>> env = esjax.make_env(**nodes, **sizes, max_senders=1)
      >>> key = jax.random.key(0)
      >>> state = env.reset(key)._replace(queues=jax.numpy.array([3, 2]), energy=4)
      >>> esjax.Whittle()(env, state, key).tolist()  # the indices are 6 and 12
      [0, 1]
    """

    def check(self, env: Env) -> None:
        super().check(env)
        if not env.is_age.all():
            raise checks.InputError(
                f"policy: Whittle's index is for age nodes, and node {env.is_age.argmin()} has a "
                "queue; use max_weight or decomposed"
            )

    def act(self, env: Env, state: State, words: Array) -> Array:
        needs = lookup(env.link.levels[:, -1], env.curve_indices(state))
        ages, success = state.queues.astype(jnp.float32), env.success(state)
        indices = env.backlog_weight * ages * (success * (ages - 1) + 2) / 2
        pays = (indices > env.energy_weight * jnp.float32(needs)) & (success > 0) & (needs > 0)
        indices, needs = jnp.where(pays, indices, 0), jnp.where(pays, needs, 0)
        served = selection.top_within(indices, needs, jnp.asarray(state.energy))
        if env.max_senders is not None:
            served &= selection.top(indices, env.max_senders)
        return jnp.where(served, needs, 0)

    def firmware_rows(self, env: Env) -> dict[str, np.ndarray]:
        """The index as `square * h^2 + linear * h` by node and channel state, in whole numbers."""
        states, price = int(env.link.states.max()), float(env.energy_weight)
        success = 1.0 if env.channels is None else np.asarray(env.channels.success, np.float64)
        weights = np.asarray(env.backlog_weight, np.float64).reshape(-1, 1) * (success > 0)
        weights = np.broadcast_to(weights, (env.num_nodes, states))
        # With 22 bits for a coefficient and 20 for an age, an index fits in 63.
        unit = 2.0 ** (np.frexp(max(weights.max(), price / 512))[1] - 22)
        return {
            "square": weights * success / 2 / unit,
            "linear": weights * (1 - success / 2) / unit,
            "price": np.float64(price) / unit,
            "first_state": np.arange(env.num_nodes) * states,
        }
