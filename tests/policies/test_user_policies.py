"""A user's own policy, wherever a built-in one goes."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import esjax
from esjax.policies.base import SystemSizes
from esjax.policies.table import TablePolicy
from tests.systems import KEY, assert_mean, assert_same, markov, poisson, uneven

ENV = poisson([0.6, 0.4], 4, 5, 8)
SHORT = {"num_envs": 4, "steps": 2000}


def above(level, env, state, key):
    return 2 * (state.queues > level)


@pytest.mark.parametrize("levels", [(0.0, 3.0), (0, 3)])
def test_a_stack_of_partials_is_a_batch_and_not_a_level_for_each_node(levels):
    policies = [Partial(above, level) for level in levels]
    both = esjax.stack(policies)
    alone = np.stack([esjax.evaluate(ENV, x, KEY, **SHORT).cost for x in policies])
    assert_same(esjax.evaluate(ENV, both, KEY, **SHORT).cost, alone)
    if isinstance(levels[0], float):  # once is enough, since this is slow to compile
        assert_same(jax.vmap(lambda x: esjax.evaluate(ENV, x, KEY, **SHORT).cost)(both), alone)
    assert both[1].args[0] == 3


def test_a_list_makes_a_built_in_rule_a_batch():
    rules = esjax.MaxWeight(battery_weight=[0, 2, 5])
    stacked = esjax.stack([esjax.MaxWeight(battery_weight=x) for x in (0, 2, 5)])
    assert rules.batch_shape == (3,)
    assert_same(rules, stacked)


class Above(esjax.Policy):
    level: float = 0.0

    def __call__(self, env, state, key):
        return 2 * (state.queues > self.level)


def linen(level):
    nn = pytest.importorskip("flax.linen")

    class Net(nn.Module):
        @nn.compact
        def __call__(self, env, state, key):
            return 2 * (state.queues > self.param("level", nn.initializers.zeros, ()))

    return Net().bind({"params": {"level": jnp.float32(level)}})


def nnx(level):
    nnx = pytest.importorskip("flax.nnx")

    class Net(nnx.Module):
        def __init__(self):
            self.level = nnx.Param(jnp.float32(level))

        def __call__(self, env, state, key):
            return 2 * (state.queues > self.level[...])

    return Net()


def equinox(level):
    class Net(pytest.importorskip("equinox").Module):
        level: jax.Array
        compare: object = jnp.greater

        def __call__(self, env, state, key):
            return 2 * self.compare(state.queues, self.level)

    return Net(jnp.float32(level))


@pytest.fixture(scope="module")
def as_table():
    """The rule `Above(1)`, written out in NumPy. Nodes are served in order."""
    _, *queues, energy = np.indices((1, 6, 6, 9))
    first = np.minimum(2 * (queues[0] > 1), energy)
    actions = np.stack([first, np.minimum(2 * (queues[1] > 1), energy - first)], -1)
    return TablePolicy(SystemSizes.of(ENV), actions.astype(np.int8), True)


@pytest.mark.parametrize(
    "make",
    [Above, lambda x: Partial(above, x), lambda x: lambda *y: above(x, *y), linen, nnx, equinox],
)
def test_every_sort_of_policy_goes_wherever_a_table_does(make, as_table):
    policy = make(1.0)
    costs = [esjax.evaluate(ENV, x, KEY, **SHORT).cost for x in (policy, as_table)]
    assert_same(*costs)
    assert esjax.exact_cost(ENV, policy) == esjax.exact_cost(ENV, as_table)
    assert esjax.export_c(policy, env=ENV) == esjax.export_c(as_table, env=ENV)
    if not isinstance(policy, types.FunctionType):
        assert esjax.stack([policy, policy]).batch_shape == (2,)


def test_a_users_policy_is_plotted_as_its_table(as_table):
    figures = esjax.plot_policy(Above(1.0), env=ENV), esjax.plot_policy(as_table)
    assert_same(*([axes.images[0].get_array().data for axes in x.axes[:6]] for x in figures))


@pytest.mark.parametrize("make", [markov, uneven])
def test_max_weight_has_an_exact_cost_with_arrival_memory_and_channels(make):
    costs = esjax.evaluate(env := make(), esjax.MaxWeight(), KEY, num_envs=64, steps=5000).cost
    assert_mean(costs, esjax.exact_cost(env, esjax.MaxWeight()))


def test_only_a_deterministic_policy_without_memory_on_a_small_system_is_tabulated():
    def rarely_idle(env, state, key):
        return 2 * (state.queues > 0) * (jax.random.uniform(key) > 1e-3)

    delayed = esjax.Recurrent(lambda *_: 0, lambda seen, *_: (seen, jnp.zeros(2, int)))
    for env, policy, cause in (
        (ENV, rarely_idle, "is random"),
        (ENV, delayed, "has memory"),
        (poisson([0.5] * 16), Above(), "too many for a table"),
    ):
        with pytest.raises(esjax.InputError, match=cause):
            esjax.export_c(policy, env=env)


@pytest.mark.parametrize("has_key", [False, True])
def test_a_recurrent_policy_sees_its_carry_and_the_last_slot_across_blocks(has_key):
    def init(env, key):
        return {"sent": 0, "slots": 0, "key": [key] * has_key, "hidden": jnp.zeros((3, 20))}

    def step(carry, env, state, last, key):
        sent, slots = carry["sent"] + last.sent, carry["slots"] + 1
        after = carry | {
            "sent": sent,
            "slots": slots,
            "key": [jax.random.split(x)[0] for x in carry["key"]],
        }
        return after, 2 * ((sent % 3 != 1) | (slots % 5 == 0))

    policy = esjax.Recurrent(init, step)
    run = jax.device_get(esjax.record(ENV, policy, KEY, steps=2500))
    sent, slots = run.info.sent.cumsum(0) - run.info.sent, np.arange(1, 2501)[:, None]
    np.testing.assert_array_equal(run.action, 2 * ((sent % 3 != 1) | (slots % 5 == 0)))
    cost = esjax.evaluate(ENV, policy, KEY, num_envs=4, steps=2001, warmup=499).cost[0]
    assert cost == pytest.approx(run.info.cost[499:].mean(), rel=1e-5)


def test_batched_makes_the_seeds_of_a_vmap_a_batch():
    def scaled(levels, amount, env, state, key):
        return (amount * (state.queues > levels)).astype(int)

    levels = jnp.array([[0.0, 1.0], [2.0, 0.0], [1.0, 3.0]])
    seeds = esjax.batched(Partial(scaled, levels, 2.0))
    alone = esjax.evaluate(ENV, Partial(scaled, levels[2], 2.0), KEY, **SHORT).cost
    assert_same(esjax.evaluate(ENV, seeds, KEY, **SHORT).cost[2], alone)
    with pytest.raises(esjax.InputError, match="must share a first axis"):
        esjax.batched(Partial(scaled, levels, jnp.ones(2)))
    with pytest.raises(esjax.InputError, match="a closure hides them"):
        esjax.batched(lambda *x: scaled(levels, 2, *x))


def test_a_stack_of_environments_is_indexed():
    envs = [poisson([mean, 0.4], 4, 5, 8) for mean in (0.6, 0.7)]
    costs = [esjax.evaluate(x, Above(), KEY, **SHORT).cost for x in (esjax.stack(envs)[1], envs[1])]
    assert_same(*costs)
