import numpy as np
import pytest

import esjax
from esjax import traces
from tests.systems import KEY, assert_mean


def test_both_parts_cover_every_month_and_share_no_day():
    days = np.repeat(np.arange(365), 24)
    first, second = traces.split(esjax.Trace(days, period=24))
    np.testing.assert_array_equal(second.amounts, days)
    training, scoring = set(first.amounts), set(days[second.counted])
    assert training | scoring == set(range(365))
    assert not training & scoring
    assert {day // 31 for day in training} == {day // 31 for day in scoring} == set(range(12))


def test_a_dark_spell_keeps_its_length_in_training_and_in_scoring():
    days = np.where((np.arange(140) >= 70) & (np.arange(140) < 98), 0, 2)
    training, scoring = traces.split(esjax.Trace(np.repeat(days, 2), period=2))
    assert np.sum(training.amounts == 0) == 56
    env = esjax.make_env(
        data=esjax.Constant(1),
        energy=scoring,
        data_buffer=1,
        energy_buffer=29,
        conversion=esjax.Linear(),
    )
    # The battery lasts two weeks of the four. One of the other two is held out, of ten in all.
    metrics = esjax.evaluate(env, esjax.Greedy(), KEY, num_envs=2, steps=5)
    np.testing.assert_allclose([metrics.dropped, metrics.sent], [[0.1] * 2, [0.9] * 2], atol=0.008)


def test_a_shorter_trace_does_not_keep_step_with_the_weeks_that_count():
    data, energy = (
        traces.split(esjax.Trace(np.repeat(days, 2), period=2))[1]
        for days in (np.repeat([2, 0], 7), np.ones(140))
    )
    env = esjax.make_env(data=data, energy=energy, data_buffer=2, energy_buffer=2)
    assert_mean(esjax.evaluate(env, esjax.Greedy(), KEY, steps=1).arrived, 1)


@pytest.mark.parametrize("modes", [1, 3])
def test_a_fitted_chain_keeps_the_mean_and_can_be_solved(modes):
    amounts = np.tile([0, 5, 3, 0], 200) * np.repeat(np.random.default_rng(0).random(200), 4)
    energy = traces.fit_markov(esjax.Trace(amounts, period=4), modes)
    env = esjax.make_env(data=esjax.Poisson(0.3), energy=energy, data_buffer=4, energy_buffer=8)
    assert esjax.MeanHarvest.of(env).budget == pytest.approx(amounts.mean())
    assert env.num_contexts == 2 + 2 * modes
    assert esjax.solve(env).cost < esjax.exact_cost(env, esjax.Greedy())


def test_a_replayed_trace_cannot_be_solved():
    env = esjax.make_env(
        data=esjax.Poisson(1), energy=esjax.Trace([1, 2]), data_buffer=2, energy_buffer=2
    )
    with pytest.raises(esjax.InputError, match="fit_markov"):
        esjax.solve(env)
