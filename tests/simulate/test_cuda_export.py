"""No GPU is needed: these programs are lowered for one, not run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxprs_in_params

import esjax
from esjax.arrays import devices, memory
from esjax.exact import factored_mdp
from esjax.exact.device_sweep import DeviceSweep
from esjax.learn import trainer
from esjax.model.battery import Battery
from esjax.policies.base import SystemSizes
from esjax.policies.table import TablePolicy
from tests.systems import KEY, markov, poisson

LEARNERS = [
    esjax.QLearning(),
    esjax.QLearning("ucb", "paper"),
    esjax.CombinedQLearning(),
    esjax.AggregatedQLearning("ucb", num_envs=64, partitions=3),
    esjax.CrossEntropy(),
    esjax.ThresholdTuning(partitions=3),
    esjax.CrossEntropy(adapt_basis=True),
    esjax.ActorCritic(),
    esjax.ModelBased(),
    esjax.Decomposed(),
]


def lowered(function, *arguments):
    with devices.force_vectorized(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    for unwanted in ("callback", "xf64", "<f64", "esjax_kernel"):
        assert not any(unwanted in x for x in text.splitlines() if not x.startswith("#loc"))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)  # or a GPU would use TF32
    return text


@pytest.mark.parametrize("learner", LEARNERS, ids=lambda learner: type(learner).__name__)
def test_training_and_scoring_lower_for_cuda(learner):
    def program(env, learner):
        runs = trainer._Runs(env, learner, KEY, jnp.zeros(4, jnp.int32), jnp.arange(4))
        state, _ = trainer._advance(runs, trainer._start(runs), jnp.array([0, 2, 2]), 2)
        return esjax.evaluate(env, trainer._policy(runs, state), KEY, num_envs=16)

    assert "stablehlo.while" in lowered(program, markov(), learner)


@pytest.mark.parametrize("policy", [esjax.Greedy("requirement"), esjax.MaxWeight()])
def test_many_nodes_lower_for_cuda(policy):
    def program(env, policy):
        return esjax.evaluate(env, policy, KEY, num_envs=4096, warmup=10)

    assert "stablehlo.while" in lowered(program, poisson([1] * 16, 40, 10, 80), policy)


def test_the_solvers_sweep_lowers_for_cuda():
    env = poisson()
    layout = factored_mdp.Layout.of(env)
    factors = factored_mdp.all_factors(env, factored_mdp.all_outcomes(env))

    def program(values):
        return DeviceSweep(env, layout, factors)(values, None, track=False).values

    assert "dot_general" in lowered(program, jnp.zeros(layout.size))


def equations(jaxpr, loops=()):
    """Each equation, with the loops around it."""
    for equation in jaxpr.eqns:
        yield equation, loops
        is_unrolled = equation.params.get("unroll", 0) >= equation.params.get("length", 1)
        is_loop = equation.primitive.name in ("scan", "while") and not is_unrolled
        around = (*loops, equation) if is_loop else loops
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, around)


def training_of(learner):
    def program(env):
        runs = trainer._Runs(env, learner, KEY, jnp.zeros(3, jnp.int32), jnp.arange(3))
        return trainer._advance(runs, trainer._start(runs), jnp.array([0, 2, 2]), 2)

    return program


def scoring_of(policy):
    return lambda env: esjax.evaluate(env, policy, KEY, warmup=10)


FOUR = poisson([2, 1, 1, 1], 25, 30, 30)
TABLE = TablePolicy(SystemSizes.of(poisson()), np.zeros((1, 15, 15, 15, 2), np.int8))


@pytest.mark.parametrize(
    ("program", "env"),
    [
        (training_of(esjax.CrossEntropy()), FOUR),
        (training_of(esjax.CrossEntropy(preset="paper")), FOUR),
        (training_of(esjax.QLearning(num_envs=4096)), poisson()),
        (scoring_of(TABLE), poisson()),
        (scoring_of(esjax.Greedy()), FOUR),
        (scoring_of(esjax.MaxWeight()), FOUR),
        (scoring_of(esjax.MaxWeight()), poisson([1] * 16, 40, 10, 80)),
    ],
)
def test_a_slot_loop_has_a_known_length_and_no_loop_within(program, env, monkeypatch):
    def battery(*arguments, original=Battery.losses):
        return jax.tree.map(lambda x: checkpoint_name(x, "slot"), original(*arguments))

    monkeypatch.setenv("ESJAX_KERNELS", "0")
    monkeypatch.setattr(Battery, "losses", battery)
    with devices.force_vectorized(True), memory.grant(10**9 + 1):  # so that it is traced afresh
        found = list(equations(jax.make_jaxpr(program)(env).jaxpr))
    (own,) = {around[-1] for x, around in found if x.params.get("name") == "slot"}
    assert own.primitive.name == "scan"
    assert all(around[-1] is own for _, around in found if own in around)


def test_other_steps_compile_nothing(compiled):
    with devices.force_vectorized(True):
        esjax.evaluate(poisson(), TABLE, KEY, num_envs=251, steps=10)
        esjax.evaluate(poisson(), TABLE, KEY, num_envs=251, steps=1500, warmup=700)
    assert compiled.count("jit(_measure_more)") == 1
