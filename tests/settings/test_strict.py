"""Under strict dtype and rank promotion, whose faults show as soon as a program is traced."""

import os

import jax
import jax.numpy as jnp
import pytest

import esjax
from esjax.adapters.interface import Interface
from esjax.arrays import devices
from esjax.compat.separable_policy import SeparablePolicy
from esjax.policies.base import SystemSizes
from tests.systems import KEY, markov, poisson, scenario_system

SYSTEMS = {"markov": markov}
VECTORIZED = [False]
THOROUGH = "ESJAX_EVERY_SYSTEM" in os.environ  # `make strict`
if THOROUGH:
    names = "day_night", "fading", "leaky", "stochastic", "unequal"
    SYSTEMS |= {name: lambda name=name: scenario_system(name)[0] for name in names}
    SYSTEMS["many nodes"] = lambda: poisson([1.0] * 20, 40, 4, 40)
    VECTORIZED.append(True)

LEARNERS = {
    "q": esjax.QLearning(),
    "many": esjax.CombinedQLearning(num_envs=8),
    "thresholds": esjax.ThresholdTuning(exploration="ucb", offset="reference"),
    "search": esjax.CrossEntropy(),
    "paper's search": esjax.CrossEntropy(preset="paper"),
    "actor": esjax.ActorCritic(),
    "model": esjax.ModelBased(),
    "decomposed": esjax.Decomposed(),
}


@pytest.fixture(params=VECTORIZED, autouse=True)
def _strict(request):
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        devices.force_vectorized(request.param),
    ):
        yield


@pytest.fixture(params=SYSTEMS)
def env(request):
    return SYSTEMS[request.param]()


def test_steps_and_masks(env):
    state = jax.eval_shape(env.reset, KEY)
    forms = {"per_node": jnp.ones(env.num_nodes, int)} | ({"joint": 0} if env.num_nodes < 9 else {})
    for form, action in forms.items():
        after, _, info = jax.eval_shape(Interface.of(env, form).step, env, state, action, KEY)
        assert (after.queues.dtype, info["action_mask"].dtype) == (jnp.int32, bool)


@pytest.mark.parametrize("policy", [esjax.Greedy(), esjax.MaxWeight()])
def test_scoring(env, policy):
    metrics = jax.eval_shape(lambda: esjax.evaluate(env, policy, KEY, num_envs=4))
    assert metrics.cost.dtype == jnp.float32


@pytest.mark.parametrize(
    ("data", "policy"),
    [
        ([esjax.Age()] * 3, esjax.Whittle()),
        ([esjax.Age(), esjax.Poisson(1)] * 5, esjax.MaxWeight()),
    ],
)
def test_ages_a_cap_on_senders_and_percentiles(data, policy):
    sizes = {"energy": esjax.Poisson(9), "data_buffer": 20, "energy_buffer": 30}
    env = esjax.make_env(data=data, **sizes, conversion=esjax.Linear(), max_senders=2)
    metrics = jax.eval_shape(lambda: esjax.evaluate(env, policy, KEY, num_envs=4, percentiles=99))
    assert metrics.age.dtype == metrics.delay_percentiles[99].dtype == jnp.float32


def test_a_split_among_too_many_nodes_to_solve_exactly():
    env = poisson([1.0] * 20, 40, 4, 40)
    released = SeparablePolicy(SystemSizes.of(env), jnp.ones((20, 5)), *jnp.ones(3))
    for policy in esjax.MaxWeight(), released:
        assert jax.eval_shape(policy.__call__, env, env.reset(KEY), KEY).dtype == jnp.int32


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner(env, name):
    learner = LEARNERS[name]
    try:
        learner.check(env)
    except esjax.InputError as error:
        pytest.skip(str(error))

    def act():
        state, _ = learner.update(env, learner.init(env, KEY))
        return learner.policy(env, state)(env, env.reset(KEY), KEY)

    assert jax.eval_shape(act).dtype == jnp.int32


@pytest.mark.skipif(not THOROUGH, reason="compiles every learner")
@pytest.mark.parametrize("name", LEARNERS)
def test_training_and_scoring_what_was_learned(name):
    env = poisson([0.5, 0.5], 3.0, 6, 8)
    result = esjax.train(env, LEARNERS[name], KEY, steps=1000, num_seeds=2, curve_points=2)
    assert jnp.all(esjax.evaluate(env, result.policy, KEY, num_envs=2).cost > 0)
