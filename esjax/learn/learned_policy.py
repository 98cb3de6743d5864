"""What a learner's `policy` returns, in a form that can leave a compiled program."""

from typing import Any

from jax import Array

from esjax.arrays.pytree import same_structure
from esjax.learn.learner import Learner
from esjax.model.environment import Env, Info, State
from esjax.policies.base import BuiltinPolicy, Policy
from esjax.policies.user import wrap


def learned_policy(env: Env, learner: Learner, state: Any) -> Policy:
    """The policy that one run has learned. Under `vmap`, the result is a batch of seeds."""
    policy = wrap(learner.policy(env, state))
    if isinstance(policy, BuiltinPolicy):
        return policy
    # If two calls give different functions, the policy may be a closure over the traced state.
    # Tracers must not escape, so the state is returned and the policy is built where it is used.
    if not same_structure(policy, wrap(learner.policy(env, state))):
        policy = DeferredPolicy(env, learner, state)
    return policy._as_batch((), of_seeds=True)


class DeferredPolicy(Policy):
    """A learner and its state, from which the policy is made again wherever it is used."""

    env: Env  # that it was trained on
    learner: Learner
    state: Any

    def _made(self) -> Policy:
        return wrap(self.learner.policy(self.env, self.state))

    def __call__(self, env: Env, state: State, key: Array) -> Any:
        return self._made()(env, state, key)

    def initial_carry(self, env: Env, key: Array) -> Any:
        return self._made().initial_carry(env, key)

    def decide(self, carry: Any, env: Env, state: State, words: Array) -> tuple[Any, Array]:
        return self._made().decide(carry, env, state, words)

    def observe(self, carry: Any, info: Info) -> Any:
        return self._made().observe(carry, info)

    def prepared(self) -> Policy:
        return self._made()
