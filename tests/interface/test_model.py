import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import esjax
from tests.interface.examples import Radio

KEY = jax.random.key(0)


def state(queue, charge):
    return {"queue": jnp.int32(queue), "charge": jnp.int32(charge)}


def test_a_step_draws_from_the_laws_of_the_events():
    count = 200_000
    keys = jax.random.split(KEY, count)
    after, info = jax.jit(jax.vmap(lambda key: Radio().step(state(1, 3), [2], key)))(keys)
    arrived = after["queue"] - 1 + info["sent"]
    found = [info["sent"].mean(), (after["charge"] == 2).mean(), (arrived == 1).mean()]
    assert np.allclose(found, [0.75, 0.6, stats.poisson.pmf(1, 0.3)], atol=2.5 / count**0.5)
    assert (info["cost"] == 1).all()
    assert not info["infeasible"].any()


@pytest.mark.parametrize("action", [[2], [3], [-1]])
def test_the_first_action_stands_in_for_one_that_is_not_allowed_or_not_listed(action):
    start = state(3, 1 if action == [2] else 5)
    after, info = Radio().step(start, action, KEY)
    assert after == Radio().step(start, [0], KEY)[0]
    assert info["infeasible"] == 1


def test_models_stack_and_share_one_program():
    models, traces = [Radio(0), Radio(0.5), dataclasses.replace(Radio(), rate=900)], []

    @jax.jit
    def queue(model):
        traces.append(model)
        return model.step(model.reset(KEY), [0], KEY)[0]["queue"]

    assert queue(models[0]) == 0
    queue(models[1])
    assert len(traces) == 1
    stack = esjax.stack(models)
    assert (stack.batch_shape, stack[1].rate, stack.objective) == ((3,), 0.5, "cost")
    assert jax.vmap(queue)(stack)[::2].tolist() == [0, 5]


def test_whole_numbers_are_static_and_can_set_sizes():
    class Sized(Radio):
        top: int = 3
        weights: tuple[float, ...] = (1, 2)

        def sizes(self):
            return {"queue": 6, "charge": self.top + 1}

    assert jax.jit(lambda model: jnp.zeros(model.top))(Sized(weights=[3, 4])).shape == (3,)
    assert esjax.stack([Sized(), Sized(weights=[3, 4.5])]).weights[1].tolist() == [2, 4.5]
    with pytest.raises(esjax.InputError, match="sizes and kinds cannot vary"):
        esjax.stack([Sized(), Sized(top=4)])


def test_the_index_and_the_mask():
    model = Radio()
    assert model.index(state(2, 3)) == 19
    assert model.state_at(jnp.int32(19)) == state(2, 3)
    assert model.mask(state(2, 1)).tolist() == [True, True, False]
    assert [model.action_number(jnp.array([x], jnp.int32)) for x in (2, 3)] == [2, -1]


@pytest.mark.parametrize("x64", [False, True])
def test_types_do_not_depend_on_the_settings(x64):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        after, info = jax.jit(Radio.step)(Radio(), state(1, 1), jnp.array([1]), KEY)
    assert {x.dtype.name for x in (*after.values(), info["sent"], info["infeasible"])} == {"int32"}
    assert info["cost"].dtype == np.float32


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("sizes", {"queue": 0}, "sizes.queue: must be a whole number"),
        ("actions", [0, 1], "actions: must be a matrix"),
        ("events", [len], "events: must be a list of esjax.Event"),
        ("events", [esjax.Event([0.5, 0.4], len)], r"events\[0\].chances: must add up to 1"),
        ("allowed", np.ones(1, bool), "allowed: must give one bool"),
        ("act", {"queue": 0, "charge": 0}, "act: must return two dicts"),
        ("act", ({"queue": 0}, {}), "act: returned a state with the parts"),
        ("act", ({"queue": 0.5, "charge": 0}, {}), "'queue' must be one whole number"),
        ("act", ({"queue": 0, "charge": 0}, {}), "either 'cost' or 'reward'"),
    ],
)
def test_a_method_that_returns_the_wrong_form_is_named(method, result, message):
    broken = type("Broken", (Radio,), {method: lambda *_: result})
    with pytest.raises(esjax.InputError, match=message):
        broken().step(state(0, 0), [0], KEY)


@pytest.mark.parametrize(
    "body", [{"__annotations__": {"step": float}, "step": 0.1}, {"step": lambda self: 0.1}]
)
def test_a_field_or_a_helper_cannot_hide_a_method(body):
    with pytest.raises(esjax.InputError, match="Coarse.step: is a name of esjax.Model"):
        type("Coarse", (Radio,), body)


@pytest.mark.parametrize(
    "flag", [lambda x: bool(x > 0), lambda x: [True, False, True][x], lambda x: np.sqrt(x) < 2]
)
def test_python_on_a_traced_value_is_named_with_its_remedy(flag):
    eager = type("Eager", (Radio,), {"allowed": lambda self, state, action: flag(action[0])})
    with pytest.raises(esjax.InputError, match="^allowed: uses a state, an action .* jnp.where"):
        esjax.check_model(eager())
