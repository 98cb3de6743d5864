"""A policy that ignores the state, for driving a rollout with actions chosen elsewhere."""

from jax import Array

from esjax.model.environment import Env, State
from esjax.policies.base import BuiltinPolicy


class FixedAction(BuiltinPolicy):
    """Asks for the same action in every state."""

    action: Array  # (nodes,) int32

    def act(self, env: Env, state: State, words: Array) -> Array:
        return self.action
