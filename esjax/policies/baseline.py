"""A model's own simple rule, as a kind of policy."""

from jax import Array

from esjax import registry
from esjax.arrays import checks
from esjax.interface.simulator import AnyState, AnySystem
from esjax.policies.base import Policy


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
