import functools
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests import reference
from tests.systems import KEY, assert_law, assert_mean, built, markov, poisson


def wild(env, state, key):
    return jax.random.randint(key, (env.num_nodes,), -2, 10, jnp.int32)


def check_against_numpy(env, nodes, battery, first=0):
    """Each slot is one that the reference allows, and nothing is made or lost on the way."""
    state, action, info = jax.device_get(esjax.record(env, wild, KEY, steps=400))
    channels = jax.vmap(env.channel)(state).tolist()
    for t in range(399):
        now = (x[t].tolist() for x in (state.queues, state.energy))
        given = (x[t].tolist() for x in (action, info.arrived, info.harvested))
        found = {name: x[t] for name, x in info._asdict().items()}
        found |= {"queues": state.queues[t + 1], "energy": state.energy[t + 1]}
        assert any(
            all(np.allclose(found[name], x, 1e-6, 0) for name, x in slot.items())
            for slot in reference.slots(nodes, battery, *now, channels[t], *given)
        )
    assert info.dropped.any()
    assert info.spilled.any()
    assert not info.feasible.all()
    gained = (info.arrived - info.sent - info.dropped)[:-1].sum(0)
    assert gained[~env.is_age].tolist() == state.queues[-1][~env.is_age].tolist()
    kept = info.harvested - info.used.sum(1) - info.spilled - info.wasted
    assert first + kept[:-1].sum() == state.energy[-1]
    return info


@pytest.mark.parametrize(
    ("nodes", "rounding", "rounded"),
    [(1, "ceil", math.ceil), (3, "floor", math.floor), (11, "nearest", round)],
)
def test_slot_matches_numpy_and_conserves(nodes, rounding, rounded):
    weights = {"backlog_weight": 0.7, "energy_weight": 0.3, "drop_weight": 2.0}
    env = poisson([1.2] * nodes, 4.0 * nodes, 5, 6 * nodes, rounding=rounding, **weights)
    node = reference.Node((), 5, lambda units: rounded(math.log1p(units)), 0.7, 2.0)
    check_against_numpy(env, [node] * nodes, reference.Battery((), 6 * nodes, 0.3))


FADING = (2.0, 0.5, 0.0), (0.9, 0.5, 1.0), ((0.7, 0.3, 0), (0.2, 0.5, 0.3), (0.6, 0, 0.4))
NODES = [
    reference.Node((0.4, 0.3, 0.3), 4, math.sqrt, 0.5, 3.0, 3, *FADING),
    reference.Node((0.7, 0.3), 2, lambda x: x // 2, 2.0, 0.0, success=(0.6,)),
    reference.Node((0.5, 0.0, 0.5), 3, lambda x: x, 1.0, 7.0, peak=1),
]
CELL = reference.Battery((0.4, *[0.0] * 6, 0.3, *[0.0] * 5, 0.3), 11, 0.3, 0.15, 1.4)


@pytest.mark.parametrize("plain", [0, 8])  # many nodes take other code than few
def test_unequal_nodes_links_and_batteries_match_numpy_and_conserve(plain):
    nodes = NODES + [reference.Node((0.9, 0.1), 1 + i, math.ceil, i, peak=i) for i in range(plain)]
    info = check_against_numpy(built(nodes, CELL, initial_energy=9), nodes, CELL, first=9)
    assert info.outage.any()


@pytest.mark.parametrize(("plain", "senders"), [(0, 2), (8, 4)])
def test_ages_and_a_cap_on_senders_match_numpy(plain, senders):
    ages = [reference.AgeNode(1.5, 4, 2.0, None, *FADING), reference.AgeNode(2, 3, peak=2)]
    others = [reference.AgeNode(1 + i % 3, 2 + i, i) for i in range(plain)]
    nodes, cell = [ages[0], *NODES[:2], ages[1], *others], CELL._replace(max_senders=senders)
    info = check_against_numpy(built(nodes, cell), nodes, cell)
    assert np.count_nonzero(info.used, 1).max() == senders
    assert info.sent[:, 0].any()
    assert not info.arrived[:, [0, 3]].any()


@pytest.mark.parametrize(("channel", "action"), [(0, (3, 2, 1)), (1, (5, 4, 0)), (2, (1, 9, 4))])
def test_the_next_state_has_the_law_of_the_reference(channel, action):
    env, queues, channels = built(NODES, CELL), (3, 2, 2), (channel, 0, 0)
    state = env.reset(KEY)
    state = esjax.State(jnp.array(queues), jnp.int32(10), (*state.memory[:-1], jnp.array(channels)))
    after, info = jax.device_get(many_steps(env, state, jnp.array(action)))
    used = reference.served(NODES, 10, action)
    laws, costs = zip(*map(reference.node_law, NODES, queues, channels, used))
    law = functools.reduce(np.multiply.outer, (*laws, reference.battery_law(CELL, 10 - sum(used))))
    own = np.stack([after.queues, after.memory[-1]], -1).reshape(-1, 6)
    assert_law(np.column_stack([own, after.energy]), dict(np.ndenumerate(law)))
    assert_mean(info.cost, sum(costs) + CELL.energy_weight * sum(used))


@jax.jit
def many_steps(env, state, action):
    return jax.vmap(lambda key: env.step(state, action, key))(jax.random.split(KEY, 100_000))


def test_a_rayleigh_channel_moves_as_simulated_fading_does():
    """Clarke's model: the sum of many waves that come from all directions."""
    rng, doppler, slots = np.random.default_rng(0), 0.01, np.arange(10)
    angles, phases = rng.uniform(0, 2 * np.pi, (2, 20_000, 1, 32))
    waves = np.exp(1j * (2 * np.pi * doppler * np.cos(angles) * slots[:, None] + phases))
    power = 3 * np.abs(waves.sum(-1)) ** 2 / 32
    states = np.searchsorted(np.quantile(power, [0.25, 0.5, 0.75]), power)
    moves = np.bincount((4 * states[:, :-1] + states[:, 1:]).ravel()).reshape(4, 4)
    channel = esjax.Channel.rayleigh(4, doppler, mean_gain=3)
    assert channel.gains == pytest.approx([power[states == k].mean() for k in range(4)], rel=0.05)
    np.testing.assert_allclose(channel.transition, moves / moves.sum(1)[:, None], 0.08, 1e-4)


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
    @jax.jit
    def harvest(env):
        return env.step(env.reset(KEY), jnp.zeros(2, int), KEY)[1].harvested

    means = [1.0, 20.0, 300.0]
    one_by_one = [harvest(poisson(energy=mean)) for mean in means]
    stacked = esjax.stack([poisson(energy=mean) for mean in means])
    assert jax.vmap(harvest)(stacked).tolist() == one_by_one
    built_inside = jax.jit(jax.vmap(lambda x: harvest(poisson(energy=x))))
    assert built_inside(jnp.array(means)).tolist() == one_by_one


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
        (lambda: poisson(data_buffer=[3, 4, 5]), "data_buffer: .* a list of 2"),
        (lambda: poisson(backlog_weight=[1, -1]), "backlog_weight.1"),
        (lambda: poisson(peak_energy=[1, 2.5]), "peak_energy.1"),
        (lambda: poisson(channel=[None, 0.5]), "channel.1"),
        (lambda: poisson(energy_buffer=2**30 + 1), "energy_buffer"),
        (lambda: poisson(leakage=1.5), "leakage"),
        (lambda: poisson(idle_energy=-1), "idle_energy"),
        (lambda: poisson(initial_energy=15), "initial_energy"),
        (lambda: esjax.Channel(success=1.1), "success"),
        (lambda: esjax.Channel([1, 2]), "transition: is missing"),
        (lambda: esjax.Channel([1, 2, 3], probabilities=[0.5, 0.5]), "gains"),
        (lambda: esjax.Channel.rayleigh(8, doppler=0.5), "doppler"),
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
