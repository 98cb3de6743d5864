"""Unequal nodes, channels and batteries that drain, in each part that acts on a system."""

import dataclasses
import itertools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.scenario import schema
from tests.systems import KEY, assert_mean, assert_same, uneven

ENV = uneven()
# Every (queue, queue, battery, second channel) of it, and the same as a batch of states.
GRID = np.array([*np.ndindex(6, 4, 11, 2)], np.int32)
STATES = jax.vmap(
    lambda row: esjax.State(row[:2], row[2], (*ENV.reset(KEY).memory[:-1], row[3] * np.arange(2)))
)(GRID)


def bits(action, channel):
    gains = 1, 0.5 * (2, 0.4)[channel]
    return np.array([math.floor(math.log2(1 + g * x) + 1e-9) for g, x in zip(gains, action)])


def splits(energy):
    return [x for x in itertools.product(range(4), range(8)) if sum(x) <= energy]


def test_the_mask_leaves_the_cheapest_split_for_each_outcome_in_the_present_channel():
    listed = esjax.action_set(ENV)
    actions = np.asarray(listed.actions)
    for (*queues, energy, channel), mask in zip(GRID, np.asarray(jax.vmap(listed.mask)(STATES))):
        cheapest = {}
        for action in splits(energy):
            cheapest.setdefault(tuple(np.minimum(queues, bits(action, channel))), action)
        assert sorted(map(tuple, actions[mask].tolist())) == sorted(cheapest.values())


def test_max_weight_sends_the_most_expected_weighted_bits():
    actions = jax.jit(jax.vmap(lambda state: esjax.MaxWeight()(ENV, state, KEY)))(STATES)
    for (*queues, energy, channel), action in zip(GRID, actions.tolist()):
        worth = np.array([1 + 2 / 5, 4 + 10 / 3]) * [0.8, (1, 0.6)[channel]] * queues
        gains = {x: worth @ np.minimum(queues, bits(x, channel)) for x in splits(energy)}
        assert gains[tuple(action)] == pytest.approx(max(gains.values()))


def test_a_stack_over_the_new_leaves_gives_greedys_exact_costs():
    channels = [esjax.Channel(success=0.5), esjax.Channel([2, 0.4], probabilities=[0.8, 0.2])]
    envs = [ENV, uneven(leakage=0, idle_energy=0, backlog_weight=[9, 1], channel=channels)]
    metrics = esjax.evaluate(esjax.stack(envs), esjax.Greedy(), KEY, num_envs=96)
    for env, costs in zip(envs, metrics.cost):
        assert_mean(costs, esjax.exact_cost(env, esjax.Greedy()))
    assert not metrics.infeasible.any()


@pytest.mark.parametrize(
    ("learner", "steps"), [(esjax.QLearning(), 3e6), (esjax.ModelBased(), 30_000)]
)
@pytest.mark.slow
def test_learners_near_the_optimum_without_reading_the_chances(learner, steps):
    hidden = dataclasses.replace(ENV.channels, success=jnp.nan * ENV.channels.success)
    env = dataclasses.replace(ENV, channels=hidden)
    policy = esjax.train(env, learner, KEY, steps=steps, curve_points=0).policy[0]
    assert esjax.exact_cost(ENV, policy) < 1.06 * esjax.solve(ENV).cost


@pytest.mark.parametrize(
    "method",
    [
        esjax.Greedy(),
        esjax.MaxWeight(),
        esjax.CrossEntropy(),
        esjax.ActorCritic(),
        esjax.Decomposed(),
    ],
)
def test_no_array_grows_with_the_battery(method):
    def program(env):
        if callable(method):
            return env.step(env.reset(KEY), method(env, env.reset(KEY), KEY), KEY)
        return method.update(env, method.init(env, KEY))

    def largest(battery):
        text = str(jax.make_jaxpr(program)(uneven(energy_buffer=battery)))
        shapes = re.findall(r"\w\[([\d,]+)\]", text)
        return sorted({math.prod(map(int, shape.split(","))) for shape in shapes})

    assert largest(2**30) == largest(2**10)


@pytest.mark.parametrize(
    "attempt",
    [
        esjax.solve,
        lambda env: esjax.train(env, esjax.QLearning(), KEY),
        lambda env: esjax.train(env, esjax.CombinedQLearning(), KEY),
        lambda env: esjax.train(env, esjax.ModelBased(), KEY),
    ],
)
def test_a_table_refuses_the_largest_battery_and_names_a_method_that_takes_it(attempt):
    with pytest.raises(esjax.InputError, match=r"^\w+: .*(decomposed|cross_entropy).*$"):
        attempt(uneven(energy_buffer=2**30))


def test_an_agent_sees_the_channel_and_its_levels_follow_it():
    pytest.importorskip("gymnasium")
    from esjax.adapters.gymnasium import EnergySharingEnv

    task, seen = EnergySharingEnv(ENV, actions="per_node"), set()
    observation, info = task.reset(seed=0)
    assert observation.tolist() == [0, 0, 0.5, 0]
    for _ in range(300):
        channel, can_send = observation[-1], info["action_mask"][1, 1]
        observation, *_, info = task.step([0, int(can_send)])
        seen |= {(channel, int(info["used"][1]))} if can_send else set()
    assert seen == {(0, 1), (1, 5)}


def test_a_scenario_sweeps_one_nodes_channel_and_weight(tmp_path):
    text = """
    policy = { kind = "greedy" }
    sweep = { "channel.0.success" = [0.8], "backlog_weight.1" = [4], leakage = [0.03] }
    [system]
    data = [{ kind = "poisson", mean = 0.6 }, { kind = "poisson", mean = 0.3 }]
    energy = { kind = "poisson", mean = 3 }
    data_buffer = [5, 3]
    energy_buffer = 10
    conversion = [{ kind = "log", base = 2 }, { kind = "log", base = 2, gain = 0.5 }]
    drop_weight = [2, 10]
    peak_energy = [3, 7]
    channel = [{}, { kind = "rayleigh", states = 3, doppler = 0.01 }]
    idle_energy = 0.3
    initial_energy = 5
    """
    (job,) = schema.check(schema.parse(text, "s.toml"), tmp_path).jobs
    expected = uneven(channel=[esjax.Channel(success=0.8), esjax.Channel.rayleigh(3, 0.01)])
    assert job.system.training.link == expected.link
    assert_same(job.system.training, expected)
