"""What a learner's `policy` returns, in a form that can leave a compiled program."""

from jax import Array

from esjax.arrays.pytree import same_structure
from esjax.interface.simulator import AnyInfo, AnyState, Simulator
from esjax.learn.learner import Learner, Tree
from esjax.policies.base import BuiltinPolicy, Policy
from esjax.policies.padded import for_members
from esjax.policies.user import wrap


def learned_policy(env: Simulator, learner: Learner, state: Tree) -> Policy:
    """The policy that one run has learned. Under `vmap`, the result is a batch of seeds."""
    policy = wrap(learner.policy(env, state))
    if isinstance(policy, BuiltinPolicy):
        return for_members(policy, env)
    # If two calls give different functions, the policy may be a closure over the traced state.
    # Tracers must not escape, so the state is returned and the policy is built where it is used.
    if not same_structure(policy, wrap(learner.policy(env, state))):
        policy = DeferredPolicy(env, learner, state)
    return policy._as_batch((), of_seeds=True)


class DeferredPolicy(Policy):
    """A learner and its state, from which the policy is made again wherever it is used."""

    env: Simulator  # that it was trained on
    learner: Learner
    state: Tree

    def _made(self) -> Policy:
        return wrap(self.learner.policy(self.env, self.state))

    def __call__(self, env: Simulator, state: AnyState, key: Array) -> Tree:
        return self._made()(env, state, key)

    def initial_carry(self, env: Simulator, key: Array) -> Tree:
        return self._made().initial_carry(env, key)

    def decide(
        self, carry: Tree, env: Simulator, state: AnyState, words: Array
    ) -> tuple[Tree, Array]:
        return self._made().decide(carry, env, state, words)

    def observe(self, carry: Tree, info: AnyInfo) -> Tree:
        return self._made().observe(carry, info)
