import numpy as np
import pytest

import esjax
from esjax import traces


def test_both_parts_cover_every_month_and_share_no_day():
    parts = traces.split(esjax.Trace(np.repeat(np.arange(365), 24), period=24))
    training, scoring = (set(part.amounts) for part in parts)
    assert training | scoring == set(range(365))
    assert not training & scoring
    assert {day // 31 for day in training} == {day // 31 for day in scoring} == set(range(12))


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
