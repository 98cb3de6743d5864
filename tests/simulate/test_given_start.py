"""`evaluate` and `record` from a state of the user's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.systems import KEY, assert_same

# One unit sends one bit, and in mode 1 nothing arrives, for ever.
DATA = esjax.MarkovModulated(np.eye(2), [esjax.Constant(1), esjax.Constant(0)])
LAWS = {"data": DATA, "energy": esjax.Constant(0), "conversion": esjax.Linear()}
ENV = esjax.make_env(**LAWS, data_buffer=6, energy_buffer=9, peak_energy=1)
START = ENV.reset(KEY)._replace(queues=np.array([5]), energy=3, memory=(1, 0))
SHORT = {"num_envs": 2, "steps": 10, "warmup": 0}


def test_a_record_begins_in_the_given_state():
    run = esjax.record(ENV, esjax.Greedy(), KEY, steps=5, start=START)
    assert run.state.queues[:, 0].tolist() == [5, 4, 3, 2, 2]
    assert run.state.energy.tolist() == [3, 2, 1, 0, 0]


@pytest.mark.filterwarnings("error")
def test_means_and_delays_are_those_of_the_slots_that_follow_it():
    found = esjax.evaluate(ENV, esjax.Greedy(), KEY, start=START, percentiles=100, **SHORT)
    assert found.cost == pytest.approx([(4 + 3 + 8 * 2) / 10] * 2)
    assert found.delay_histogram.counts[0, :4].tolist() == [2, 2, 2, 0]


def test_a_batch_of_states_may_share_parts_and_be_traced():
    def total(energy):
        start = START._replace(energy=energy)
        return esjax.evaluate(ENV, esjax.Greedy(), KEY, num_envs=1, horizon=3, start=start).cost

    assert total(np.array([0, 1, 9]))[:, 0].tolist() == [15, 12, 9]
    assert_same(jax.jit(jax.vmap(total))(jnp.array([0, 1, 10])), np.float32([[15], [12], [np.nan]]))


def test_the_long_run_is_that_of_the_given_mode():
    env = esjax.make_env(**LAWS | {"energy": esjax.Constant(1)}, data_buffer=6, energy_buffer=9)
    start = START._replace(memory=(np.array([0, 1]), 0))
    found = esjax.evaluate(env, esjax.Greedy(), KEY, num_envs=2, steps=10, warmup=50, start=start)
    assert found.arrived.tolist() == [[1, 1], [0, 0]]


def test_a_model_starts_from_a_dict():
    model = esjax.models.Throughput()
    start = {name: size - 1 for name, size in model.sizes().items()}
    run = esjax.record(model, lambda *_: model.idle_action, KEY, steps=1, start=start)
    assert {name: x[0] for name, x in run.state.items()} == start
    with pytest.raises(esjax.InputError, match=r"^start\['\w+'\]: must be from 0 to"):
        esjax.evaluate(model, lambda *_: model.idle_action, KEY, start=model.sizes())


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"energy": 3}, "start: must be a state like"),
        (START._replace(energy=10), "start.energy: must be from 0 to 9, not 10"),
        (START._replace(energy=2**40), "start.energy: must be from 0 to 9"),
        (START._replace(queues=[-1]), r"start.queues: must be from 0 to \[6\]"),
        (START._replace(memory=(2, 0)), r"start.memory\[0\]: must be from 0 to 1"),
        (START._replace(energy=1.5), "start.energy: must be whole numbers"),
        (START._replace(queues=[1, 2]), r"start.queues: must be whole numbers of shape \(1,\)"),
        (START._replace(queues=[[1], [2]], energy=[1, 2, 3]), r"start.energy: .* of shape \(2,\)"),
    ],
)
def test_a_bad_state_is_refused_by_name(start, message):
    with pytest.raises(esjax.InputError, match=message):
        esjax.evaluate(ENV, esjax.Greedy(), KEY, start=start)


def test_each_member_of_a_stack_must_hold_its_charge():
    envs = esjax.stack(esjax.make_env(**LAWS, data_buffer=6, energy_buffer=x) for x in (2, 9))
    with pytest.raises(esjax.InputError, match=r"from 0 to \[2, 9\], not 3"):
        esjax.evaluate(envs, esjax.Greedy(), KEY, start=START)
