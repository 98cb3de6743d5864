"""The default of each way to score a policy is its long-run cost, or else a refusal."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax import Bernoulli, Constant, MarkovModulated, Poisson
from esjax.policies.user import as_policy
from esjax.simulate import settling
from esjax.simulate.groups import RunGroups
from tests.systems import KEY, assert_same, poisson

pytestmark = pytest.mark.filterwarnings("error::esjax.ConvergenceWarning")
LINEAR = {"conversion": esjax.Linear()}


def one_node(energy, data=None, buffer=10, battery=10, **more):
    laws = {"data": [data or Poisson(0.5)], "energy": energy}
    return esjax.make_env(**laws, data_buffer=buffer, energy_buffer=battery, **more)


def two_units(env, state, key):
    return 2 * (state.queues > 0) * (state.energy > 1)


def assert_holds(costs, exact):
    """Four standard errors, so that a right answer fails under one key in 10,000."""
    costs = np.asarray(costs, np.float64)
    assert abs(costs.mean() - exact) <= 4 * costs.std() / math.sqrt(costs.size)


def sky(moves):
    return MarkovModulated(moves, [*[Poisson(4.0)] * (len(moves) - 1), Constant(0)])


@pytest.mark.parametrize(
    ("moves", "dark"),
    [
        ([[1 - 1e-8, 1e-8, 0], [0, 1 - 1e-8, 1e-8], [5e-9, 0, 1 - 5e-9]], 0.5),
        ([[0, 0.75, 0.25], [0, 1, 0], [0, 0, 1]], 0.25),
    ],
    ids=["spells", "for_ever"],
)
def test_slow_modes_are_met_as_often_as_in_the_long_run(moves, dark):
    costs = np.asarray(esjax.evaluate(one_node(sky(moves)), two_units, KEY, steps=2000).cost)
    assert abs(np.sum(costs == 10) - 256 * dark) <= 4  # independent starts would be 8 apart
    sunny = esjax.exact_cost(one_node(Poisson(4.0)), two_units)
    assert_holds(costs[costs < 9], sunny)


def test_slow_channels_start_from_their_law_and_not_alike():
    moves = [[1 - 1e-7, 1e-7], [3e-7, 1 - 3e-7]]
    channels = [esjax.Channel(success=[1, 0], transition=moves)] * 2 + [esjax.Channel()]
    env = poisson([0.2] * 3, 9, 4, 9, channel=channels)
    is_dead = np.asarray(esjax.evaluate(env, two_units, KEY, steps=200).nodes.sent == 0)
    assert is_dead.mean(0) == pytest.approx([0.25, 0.25, 0], abs=0.01)
    assert is_dead[:, :2].all(1).mean() == pytest.approx(1 / 16, abs=0.05)


def test_clocks_that_start_together_stay_together_and_start_at_any_hour():
    def clock(amount):
        return MarkovModulated(np.roll(np.eye(6), 1, 1), [Constant(amount), *[Constant(0)] * 5])

    env = one_node(clock(2), clock(1))
    record = jax.jit(jax.vmap(lambda key: esjax.record(env, two_units, key, steps=7).state))
    states = jax.device_get(record(np.vstack([KEY, jax.random.split(KEY, 100)])))
    assert_same(*states.memory)
    assert set(states.memory[0][:, 0].tolist()) == set(range(6))
    first = esjax.evaluate(env, two_units, KEY, num_envs=1, steps=7, warmup=0).queue
    assert first.item() == pytest.approx(states.queues[0].mean())


# The costs come from a sparse linear solve of each chain, made without esjax.
@pytest.mark.parametrize(("harvest", "charge", "exact"), [(1.5, 1000, 3.7913), (1.7, 0, 1.4790)])
def test_a_large_battery_settles_from_any_charge_and_under_jit(harvest, charge, exact):
    env = one_node(Poisson(harvest), Poisson(0.8), battery=1000, initial_energy=charge)
    found = esjax.evaluate(env, two_units, KEY, num_envs=64)
    assert_holds(found.cost, exact)
    assert_holds(found.energy_used + found.spilled, harvest)  # the charge no longer changes
    traced = jax.jit(lambda env: esjax.evaluate(env, two_units, KEY, num_envs=64))(env)
    assert_same(traced, found, 1e-6)


def test_each_member_of_a_batch_warms_up_as_if_alone_and_meets_the_same_arrivals():
    envs = [one_node(Poisson(x), Poisson(0.8), battery=1000) for x in (1.5, 9.0)]

    def run(env):
        return esjax.evaluate(env, two_units, KEY, num_envs=4, steps=500, percentiles=50)

    alone = [run(env) for env in envs]
    for batch in (run(esjax.stack(envs)), jax.jit(jax.vmap(run))(esjax.stack(envs))):
        assert_same(batch, jax.tree.map(lambda *x: np.stack(x), *alone), 1e-6)
    assert_same(alone[0].arrived, alone[1].arrived)
    for found in alone:  # the delays are those of the very same runs
        assert found.delay_histogram.counts.sum() == pytest.approx(500 * found.sent.sum())


def test_a_prelude_leaves_clocks_and_traces_at_the_same_time():
    clock = MarkovModulated(np.roll(np.eye(7), 1, 1), [Constant(x % 2) for x in range(7)])
    laws = {"data": [clock, esjax.Trace(np.arange(11) / 20)], "energy": Constant(2)}
    env = esjax.make_env(**laws, data_buffer=500, energy_buffer=9, **LINEAR)
    quick, slow = (
        settling.measure(RunGroups.of(env, as_policy(x, env), KEY, 16), None, 3, 0)
        for x in (lambda *_: jnp.zeros(2, int), lambda *_: jnp.ones(2, int))
    )
    assert quick.schedule.repeats != slow.schedule.repeats
    assert_same(quick.metrics.nodes.arrived, slow.metrics.nodes.arrived)


@pytest.mark.slow
def test_a_collapse_that_takes_a_million_slots_is_found():
    env = one_node(Poisson(0.55), Poisson(0.15), 30, 60)
    costs = esjax.evaluate(env, esjax.Greedy(), KEY, num_envs=64).cost
    assert_holds(costs, esjax.exact_cost(env, esjax.Greedy(), rtol=1e-3))


def test_a_carry_that_is_slow_to_settle_is_waited_for():
    def step(slots, env, state, last_info, key):
        return jnp.minimum(slots + 1, 10**6), (state.queues > 0) * (1 + (slots > 1200))

    env, policy = one_node(Poisson(4.0)), esjax.Recurrent(lambda *_: jnp.int32(0), step)
    exact = esjax.exact_cost(env, lambda env, state, key: 2 * (state.queues > 0))
    assert_holds(esjax.evaluate(env, policy, KEY, num_envs=16, steps=1000).cost, exact)


def gives_up(env, state, key):
    return (state.queues > 0) * (state.queues < 10) * 1


def test_a_trap_that_no_run_can_reach_is_no_part_of_the_cost():
    env = one_node(Constant(1), Bernoulli(0.5), energy_weight=1, **LINEAR)
    assert_holds(esjax.evaluate(env, gives_up, KEY, num_envs=16).cost, 0.5)


def test_a_trap_too_rare_to_reach_in_time_is_refused_by_name():
    env = one_node(Constant(1), Poisson(0.05), **LINEAR)
    with pytest.raises(esjax.InputError, match=r"depends on its start.* 10 from full queues"):
        esjax.evaluate(env, gives_up, KEY, num_envs=64)
    assert jnp.isnan(jax.jit(lambda: esjax.evaluate(env, gives_up, KEY, num_envs=64).cost)()).all()
    assert esjax.evaluate(env, gives_up, KEY, num_envs=64, warmup=100).cost.mean() < 0.01


def test_a_study_leaves_such_a_cost_blank_and_keeps_the_others(tmp_path):
    env = one_node(Constant(1), Poisson(0.05), energy_weight=1, **LINEAR)
    methods = {"a": gives_up, "b": "optimal"}
    sizes = {"seeds": 2, "eval_envs": 64, "eval_steps": 1000, "percentiles": 90}
    found = esjax.compare(env, methods, out=tmp_path, **sizes)
    for column in ("cost", "cost_median", "gap_percent", "delay", "delay_p90"):
        assert list(found.summary[column].isna()) == [True, False], column
    assert "Caution: a has no long-run means in 2 of 2 seeds" in str(found)


def test_a_quick_system_is_probed_once_and_briefly(monkeypatch):
    slots, score = [], settling.score

    def counting(runs, schedule):
        blocks = schedule.blocks + schedule.repeats * schedule.stretched
        slots.append(np.sum(blocks * schedule.block_slots + schedule.rest))
        return score(runs, schedule)

    monkeypatch.setattr(settling, "score", counting)
    found = esjax.evaluate(poisson([0.5, 1.0]), esjax.Greedy(), KEY)
    assert slots == [1500, 11_000]
    assert_same(found, esjax.evaluate(poisson([0.5, 1.0]), esjax.Greedy(), KEY, warmup=1000))


def test_a_studys_interval_holds_a_share_that_every_seed_rounds_alike():
    env = one_node(sky([[0, 0.749, 0.251], [0, 1, 0], [0, 0, 1]]), Constant(1), **LINEAR)
    row = esjax.compare(env, {"rule": two_units}, eval_steps=10_000).summary.iloc[0]
    assert abs(row.cost - esjax.exact_cost(env, two_units)) < row.cost_ci95 < 0.5


class Fixed(esjax.Learner):
    default_steps, slots_per_update = 2, 1

    def init(self, env, key):
        return jnp.int32(0)

    def update(self, env, count):
        return count + 1, {}

    def policy(self, env, count):
        return two_units


def test_training_curves_and_studies_measure_the_same_long_run():
    envs = [one_node(sky([[1 - 1e-6, 1e-6], [x, 1 - x]])) for x in (1e-6, 3e-6)]
    exact = (
        np.array([0.5, 0.25])
        * (10 - (sunny := esjax.exact_cost(one_node(Poisson(4.0)), two_units)))
        + sunny
    )
    result = esjax.train(esjax.stack(envs), Fixed(), KEY, num_seeds=4, curve_points=2)
    assert result.history == {}
    assert result.curve.cost.mean(1) == pytest.approx(np.stack([exact] * 2, 1), abs=0.8)
    row = esjax.compare(envs[0], {"rule": two_units}, eval_steps=10_000).summary.iloc[0]
    assert abs(row.cost - exact[0]) < row.cost_ci95 < 1
