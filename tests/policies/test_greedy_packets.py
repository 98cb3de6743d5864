"""Greedy on packet radios and age nodes, against the rule written out plainly."""

import jax
import numpy as np
import pytest

import esjax
from esjax.firmware import trial
from esjax.policies.base import SystemSizes
from esjax.policies.table import CombinedPolicy, TablePolicy, tabulate
from esjax.scenario.units.packets import Packets
from tests.firmware.test_policies import STRICT
from tests.systems import KEY, assert_mean, poisson

PRICES, WEIGHTS, BUFFERS, BATTERY = (2, 3, 1, 4), (1, 2, 1, 4), (3, 2, 4, 3), 9
FADING = esjax.Channel([1, 0.5, 1], [1, 0.8, 0], probabilities=[0.5, 0.3, 0.2])


def mixed(max_senders=None):
    """Two queues, of which the first fades, and two ages."""
    return esjax.make_env(
        data=[esjax.Bernoulli(0.3), esjax.Bernoulli(0.2), *map(esjax.Age, PRICES[2:])],
        energy=esjax.Poisson(3.0),
        data_buffer=BUFFERS,
        energy_buffer=BATTERY,
        conversion=list(map(Packets, PRICES)),
        backlog_weight=WEIGHTS,
        channel=[FADING, None, None, None],
        max_senders=max_senders,
    )


def plain_rule(channel, queues, energy, turns):
    action, is_saving = [0] * 4, False
    for node in sorted(range(4), key=lambda i: -WEIGHTS[i] * queues[i]):
        is_age, state = node >= 2, channel if node == 0 else 0
        if not queues[node] or state == 2 or not turns or (is_age and is_saving):
            continue
        price = PRICES[node] * (1 + state)
        action[node] = price * min(1 if is_age else queues[node], energy // price)
        energy, turns = energy - action[node], turns - bool(action[node])
        is_saving = is_saving or not action[node]
    return action


def unseen(env):
    """A table that falls back on greedy in every state."""
    shape = (1, *(size + 1 for size in env.data_buffers), env.energy_buffer + 1, env.num_nodes)
    return TablePolicy(SystemSizes.of(env), np.full(shape, -1, np.int8))


@pytest.mark.parametrize("turns", [None, 1, 2])
@pytest.mark.parametrize("make", [lambda _: esjax.Greedy(), unseen])
def test_python_and_c_follow_the_plain_rule_in_every_state(make, turns):
    env = mixed(turns)
    table = np.asarray(tabulate(make(env), env, "").actions)
    states = np.argwhere(np.ones(table.shape[:-1]))
    expected = [plain_rule(x[0], x[1:5], x[5], turns or 4) for x in states.tolist()]
    np.testing.assert_array_equal(table.reshape(-1, 4), expected)
    if not trial.compiler():
        pytest.skip("there is no C compiler")
    rows = np.zeros((len(states), 17), int)  # as `c/host.c` lays them out
    rows[:, :4], rows[:, 12] = states[:, 1:5], states[:, 5]
    rows[:, 8] = rows[:, 14] = states[:, 0]
    rows[:, 15] = 1
    text = esjax.export_c(make(env), "p", env=env).text
    with trial.compiled(text, len(rows), 1, STRICT.split()) as decide:
        np.testing.assert_array_equal(decide(rows), expected)


def one_radio(conversion):
    sizes = {"data_buffer": 10, "energy_buffer": 12, "conversion": conversion}
    return esjax.make_env(data=[esjax.Bernoulli(0.1)], energy=esjax.Constant(1), **sizes)


@pytest.mark.parametrize(
    "radio", [esjax.Tabulated([0, 0, 0, 0, 1]), Packets(4, 1), lambda x: float(x >= 4)]
)
def test_it_costs_what_sending_each_packet_once_it_can_be_paid_for_costs(radio):
    env = one_radio(radio)
    expected = esjax.exact_cost(env, lambda env, x, key: 4 * (x.queues > 0) * (x.energy >= 4))
    assert expected < 0.003
    assert esjax.exact_cost(env, esjax.Greedy("requirement")) == pytest.approx(expected)


def test_a_line_that_needs_several_units_for_a_bit_is_a_packet_radio():
    radios = esjax.Linear(0.25), Packets(4)
    line, packets = (esjax.exact_cost(one_radio(x), esjax.Greedy()) for x in radios)
    assert line == packets < 0.003


def test_a_cheap_age_node_does_not_starve_a_dear_one():
    nodes = [esjax.Age(1), esjax.Age(6)]
    env = esjax.make_env(data=nodes, energy=esjax.Constant(1), data_buffer=40, energy_buffer=8)
    # They take turns, so each age runs from 1 to 7.
    assert esjax.exact_cost(env, esjax.Greedy()) == pytest.approx(8)


@pytest.mark.parametrize("g", [esjax.Log(gain=0.1), esjax.SqrtLog(3, 2), esjax.Linear(), np.log1p])
def test_a_smooth_conversion_keeps_the_papers_rule(g):
    env = poisson([1], conversion=g)
    state = env.reset(KEY)._replace(queues=np.int32([9]), energy=np.int32(3))
    assert not env.link.in_packets
    assert esjax.Greedy()(env, state, KEY).tolist() == [3]


def test_simulation_gives_the_exact_cost_of_greedy_and_of_a_fall_back_on_it():
    env = mixed(2)
    totals = np.random.default_rng(0).choice([-1, -1, 0, 3], (1, sum(BUFFERS) + 1, BATTERY + 1))
    patchy = CombinedPolicy(SystemSizes.of(env), np.minimum(totals, np.arange(BATTERY + 1)))
    for policy in (esjax.Greedy(), patchy):
        found = esjax.evaluate(env, policy, KEY, num_envs=32, steps=3000)
        assert_mean(found.cost, esjax.exact_cost(env, policy))


def test_each_system_of_a_stack_gets_its_own_rule():
    envs = [poisson([0.5, 0.5], 1.5, 4, 6, conversion=g) for g in (esjax.Linear(), Packets(1))]
    state = envs[0].reset(KEY)._replace(queues=np.int32([1, 1]), energy=np.int32(2))

    def actions(env):
        return jax.vmap(lambda key: esjax.Greedy()(env, state, key))(jax.random.split(KEY, 64))

    line, packets = jax.jit(jax.vmap(actions))(esjax.stack(envs))
    assert np.unique(line, axis=0).tolist() == [[0, 2], [1, 1], [2, 0]]
    assert np.unique(packets, axis=0).tolist() == [[1, 1]]
