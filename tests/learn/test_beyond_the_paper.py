import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.learn.model_based.link_estimation import estimate
from esjax.policies.network import Network
from tests.systems import KEY, SAMPLES, markov, poisson, reference_rows, scenario_system


def trained(env, learner, steps, seeds=1):
    return esjax.train(env, learner, KEY, steps=steps, num_seeds=seeds, curve_points=0)


def scored(env, policy):
    return esjax.evaluate(env, policy, KEY, num_envs=16, steps=4000)


def test_model_based_is_within_one_percent_after_ten_thousand_slots():
    for env, row in reference_rows():
        if row["rounding"] == "floor":
            policies = trained(env, esjax.ModelBased(), 10_000, seeds=3).policy
            assert max(esjax.exact_cost(env, policy) for policy in policies) < 1.01 * row["optimal"]


def test_model_based_learns_markov_arrivals_and_a_stochastic_rounding():
    env = markov(rounding="stochastic", drop_weight=1.0)
    result = trained(env, esjax.ModelBased(), 50_000)
    assert esjax.exact_cost(env, result.policy[0]) < 1.02 * esjax.solve(env).cost
    np.testing.assert_allclose(result.state.planned_bits[0, 1:3], np.log([2, 3]), atol=0.03)


@pytest.mark.slow
def test_model_based_plans_for_certain_links_beside_one_that_loses_packets():
    channels = [None, esjax.Channel(success=0.6), esjax.Channel([2, 0.5], 1, [[0.8, 0.2]] * 2)]
    env = poisson([0.5, 0.3, 0.4], 4.0, 3, 8, channel=channels, drop_weight=2.0)
    policy = trained(env, esjax.ModelBased(), 20_000).policy[0]
    assert esjax.exact_cost(env, policy) < 1.01 * esjax.solve(env).cost


@pytest.mark.slow
def test_model_based_is_sensible_in_a_mode_that_it_never_saw():
    env, optimum = scenario_system("weather")
    result = trained(env, esjax.ModelBased(), 1000, seeds=3)
    blind = result.policy[int(np.argmin(result.state.counts.arrivals[0][:, 1].sum((1, 2))))]
    assert result.state.counts.arrivals[0][:, 1].sum((1, 2)).min() == 0
    assert esjax.exact_cost(env, blind, rtol=1e-3) < 1.15 * optimum


def test_unknown_energy_is_taken_to_send_as_much_as_it_might():
    # One unit sent nothing. Three sent one bit, and a second half the time. Four is untried.
    tested = jnp.array([[0, 0, 0], [5, 0, 0], [0, 0, 0], [4, 4, 2], [0, 0, 0]], float)
    passed = jnp.array([[0, 0, 0], [0, 0, 0], [0, 0, 0], [4, 2, 0], [0, 0, 0]], float)
    assert jax.jit(estimate)(tested, passed).mean.tolist() == [0, 0, 1.5, 1.5, 3]


@pytest.mark.slow
def test_actor_critic_beats_max_weight_on_many_nodes():
    env = poisson(np.linspace(0.4, 1.9, 10), 33, 20, 60)
    metrics = scored(env, trained(env, esjax.ActorCritic(), 500_000).policy)
    assert metrics.cost.mean() < scored(env, esjax.MaxWeight()).cost.mean()
    assert not metrics.infeasible.any()


@pytest.mark.slow
def test_actor_critic_follows_the_weather():
    # A network that is blind to the mode ends at over twice the optimum.
    policy = trained(esjax.tasks.make("Weather-v0"), esjax.ActorCritic(), 1_000_000).policy
    assert esjax.tasks.score("Weather-v0", policy).gap < 0.15


def test_a_network_of_an_earlier_release_ignores_the_modes_that_a_new_one_sees():
    old = esjax.load_policy(SAMPLES / "policies_2" / "network.npz")
    sizes = old.system.data_buffer, old.system.energy_buffer
    sky = esjax.MarkovModulated([[0.5, 0.5]] * 2, [esjax.Poisson(1), esjax.Poisson(4)])
    data = [esjax.Poisson(0.5)] * old.system.nodes
    env = esjax.make_env(data=data, energy=sky, data_buffer=sizes[0], energy_buffer=sizes[1])

    @jax.jit
    def outputs_in_each_mode():
        new = Network.init(KEY, env, 8, 1)._replace(outer=jnp.ones((8, 1)))
        first = env.reset(KEY)
        second = first._replace(memory=(*first.memory[:-1], jnp.int32(1)))
        return [[x.apply(env, state) for state in (first, second)] for x in (old.network, new)]

    of_old, of_new = jax.device_get(outputs_in_each_mode())
    np.testing.assert_array_equal(*of_old)
    assert np.all(of_new[0] != of_new[1])


@pytest.mark.slow
def test_tuned_limits_beat_equal_ones_in_a_table_of_the_same_size():
    result = trained(poisson(), esjax.ThresholdTuning(partitions=3), 1e7)
    assert result.history.best_cost[0, -1] < 0.8 * result.history.cost[0, 0]
    assert result.policy.partitions.shape == (1, 1, 3, 3, 3, 2)
    assert np.all(np.diff(result.policy.data_limits) > 0)


def test_the_basis_moves_only_if_it_adapts_and_more_slowly():
    learner = esjax.CrossEntropy(
        population=32, partitions=3, adapt_basis=True, basis_step=[0, 0.1, 1]
    )
    still, slow, fast = np.asarray(trained(poisson(), learner, 1).policy.basis)[:, 0]
    assert not still.any()
    assert fast.all()
    np.testing.assert_allclose(slow, 0.1 * fast, rtol=1e-4)
