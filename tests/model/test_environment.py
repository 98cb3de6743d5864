import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests import reference
from tests.systems import KEY, assert_mean, markov, poisson


def wild(env, state, key):
    return jax.random.randint(key, (env.num_nodes,), -2, 10, jnp.int32)


@pytest.mark.parametrize(
    ("nodes", "rounding", "rounded"),
    [(1, "ceil", math.ceil), (3, "floor", math.floor), (11, "nearest", round)],
)
def test_slot_matches_numpy_and_conserves(nodes, rounding, rounded):
    weights = {"backlog_weight": 0.7, "energy_weight": 0.3, "drop_weight": 2.0}
    env = poisson([1.2] * nodes, 4.0 * nodes, 5, 6 * nodes, rounding=rounding, **weights)
    state, action, info = jax.device_get(esjax.record(env, wild, KEY, steps=400))
    for t in range(399):
        expected = reference.slot(
            *(
                x[t].tolist()
                for x in (state.queues, state.energy, action, info.arrived, info.harvested)
            ),
            bits=lambda units: rounded(math.log1p(units)),
            buffer=5,
            battery=6 * nodes,
            weights=list(weights.values()),
        )
        for name, value in expected.items():
            found = getattr(info, name)[t] if name in info._fields else getattr(state, name)[t + 1]
            np.testing.assert_allclose(found, value, rtol=1e-6)
    assert info.dropped.any()
    assert info.spilled.any()
    assert not info.feasible.all()
    assert (info.arrived - info.sent - info.dropped)[:-1].sum() == state.queues[-1].sum()
    assert (info.harvested - info.used.sum(1) - info.spilled)[:-1].sum() == state.energy[-1]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_step_is_pure_and_keeps_its_dtypes(make_key, x64):
    with jax.enable_x64(x64):
        env, key = markov(rounding="stochastic"), make_key(1)
        start = env.reset(key)
        step = jax.jit(env.step)
        after, info = step(start, jnp.array([1, 2]), key)
        chex.assert_trees_all_equal_shapes_and_dtypes(start, after)
        chex.assert_trees_all_equal((after, info), step(start, jnp.array([1, 2]), key))
        assert (after.queues.dtype, info.cost.dtype) == (jnp.int32, jnp.float32)


def test_rates_and_weights_do_not_recompile():
    @jax.jit
    @chex.assert_max_traces(1)
    def arrivals(env):
        keys = jax.random.split(KEY, 4000)
        return jax.vmap(lambda key: env.step(env.reset(key), jnp.zeros(2, int), key)[1].arrived)(
            keys
        )

    for mean in (0.0, 1.0, 60.0):
        assert_mean(arrivals(poisson([mean, 1.0], energy_weight=mean))[:, 0], mean)


def test_environments_stack_and_can_be_built_under_vmap():
    def harvest(env):
        return env.step(env.reset(KEY), jnp.zeros(2, int), KEY)[1].harvested

    means = [1.0, 20.0, 300.0]
    one_by_one = [harvest(poisson(energy=mean)) for mean in means]
    stacked = esjax.stack([poisson(energy=mean) for mean in means])
    assert jax.vmap(harvest)(stacked).tolist() == one_by_one
    assert jax.vmap(lambda x: harvest(poisson(energy=x)))(jnp.array(means)).tolist() == one_by_one


def test_stochastic_rounding_keeps_the_mean():
    env = poisson([1.0], rounding="stochastic")
    state = env.reset(KEY)._replace(queues=jnp.array([9]), energy=jnp.int32(9))
    step = jax.jit(jax.vmap(lambda key: env.step(state, jnp.array([4]), key)[1].sent[0]))
    assert_mean(step(jax.random.split(KEY, 20_000)), math.log(5))


@pytest.mark.parametrize(
    ("make", "field"),
    [
        (lambda: esjax.Poisson(-1), "mean"),
        (lambda: esjax.Poisson(math.nan), "mean"),
        (lambda: esjax.Exponential(math.inf), "mean"),
        (lambda: esjax.Categorical([]), "probabilities"),
        (lambda: esjax.Categorical([0.5, 0.2]), "probabilities"),
        (lambda: esjax.Hyperexponential([1, 2], [1.0]), "weights"),
        (lambda: esjax.Autoregressive(1.2, esjax.Poisson(1)), "matrix: is unstable"),
        (lambda: esjax.MarkovModulated([[1.0]], [esjax.Poisson(1)] * 2), "transition"),
        (lambda: esjax.Trace([1, 2, 3], period=2), "amounts"),
        (lambda: poisson([]), "data"),
        (lambda: poisson([1.0] * 1025), "data"),
        (lambda: poisson(data_buffer=0), "data_buffer"),
        (lambda: poisson(energy_buffer=2.5), "energy_buffer"),
        (lambda: poisson(drop_weight=-1), "drop_weight"),
        (lambda: poisson(rounding="flor"), "rounding: .* did you mean 'floor'"),
        (lambda: poisson(conversion=lambda x: -x), "conversion"),
        (lambda: poisson().step(poisson().reset(KEY), [1.5, 2.0], KEY), "action"),
        (lambda: esjax.stack([poisson(), poisson(data_buffer=3)]), "items"),
        (lambda: esjax.evaluate(poisson(), esjax.Greedy(), KEY, steps=0), "steps"),
        (lambda: esjax.evaluate(poisson(), esjax.Greedy(), 0), "key"),
        (lambda: esjax.QLearning(epsilon=math.nan), "epsilon"),
        (lambda: esjax.train(poisson([1] * 8), esjax.QLearning(), KEY), "kind: a table"),
        (
            lambda: esjax.train(poisson(), esjax.AggregatedQLearning(partitions=99), KEY),
            "partitions",
        ),
    ],
)
def test_bad_input_names_its_field(make, field):
    with pytest.raises(esjax.InputError, match=f"^{field}"):
        make()
