"""Rules for any `Model`: its own baseline, and a score for each action."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.indexing import lookup
from esjax.interface.event import Parts
from esjax.interface.model import Model
from esjax.interface.simulator import AnyState, AnySystem
from esjax.policies.base import BuiltinPolicy, Policy, Shapes, check_same


@registry.builtin("baseline")
class Baseline(Policy):
    """The method `baseline(state, key)` of a model, such as those of `esjax.models`."""

    def __call__(self, env: AnySystem, state: AnyState, key: Array) -> Array:
        return env.baseline(state, key)

    def check(self, env: AnySystem) -> None:
        if not callable(getattr(env, "baseline", None)):
            raise checks.InputError(
                f"kind: baseline is a model's own rule, and {type(env).__name__} has no such method"
            )


@registry.builtin("action_scores", in_scenarios=False)
class ScorePolicy(BuiltinPolicy):
    """Takes the allowed action with the highest `its features @ weights @ the state's features`.

    An entry x of an action, scaled to [0, 1], has the features x, x^2 and whether x > 0. So the
    best amount can rise smoothly with the state. A part y of the state, scaled likewise, has y and
    whether y > 0, and there is a constant.
    """

    weights: Array

    def shapes(self) -> Shapes:
        return {"weights": ("action features", "state features")}

    def check(self, env: AnySystem) -> None:
        found = weights_shape(env) if isinstance(env, Model) else None
        check_same("features of actions and states", self.weights.shape[-2:], found)

    def work_bytes(self, env: Model) -> int:
        return 16 * len(env.action_rows)

    def act(self, env: Model, state: Parts, words: Array) -> Array:
        sizes = env.state_sizes
        parts = jnp.stack([jnp.float32(state[x]) / max(n - 1, 1) for x, n in sizes.items()])
        state_features = jnp.hstack([jnp.float32(1), parts, jnp.float32(parts > 0)])
        rows = env.action_rows.astype(float)
        entries = (rows - rows.min(0)) / np.maximum(np.ptp(rows, 0), 1)
        action_features = np.hstack([entries, entries**2, entries > 0]).astype(np.float32)
        action_weights = jnp.sum(self.weights * state_features[None], 1)
        scores = jnp.sum(action_features * action_weights[None], 1)
        best_allowed = jnp.where(env.mask(state), scores, -jnp.inf).argmax()
        return lookup(env.action_rows, best_allowed)


def weights_shape(model: Model) -> tuple[int, int]:
    """How many features an action has, and how many a state has."""
    return 3 * model.action_rows.shape[1], 1 + 2 * len(model.state_sizes)
