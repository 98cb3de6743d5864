"""No GPU is needed: these programs are lowered for one, not run."""

import jax
import jax.numpy as jnp
import pytest

import esjax
from esjax.arrays import devices
from esjax.exact import backup, problem, sweeps
from esjax.learn import training
from esjax.simulate.evaluation import score
from esjax.simulate.rollout import Span
from tests.systems import KEY, markov, poisson

LEARNERS = [
    esjax.QLearning(),
    esjax.QLearning("ucb", "paper"),
    esjax.CombinedQLearning(),
    esjax.ThresholdTuning(partitions=3),
    esjax.CrossEntropy(adapt_basis=True),
    esjax.ActorCritic(),
    esjax.ModelBased(),
    esjax.Decomposed(),
]


def lowered(function, *arguments):
    with devices.force_vectorized(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    for unwanted in ("callback", "xf64", "<f64", "xla_cpu"):
        assert not any(unwanted in x for x in text.splitlines() if not x.startswith("#loc"))
    return text


@pytest.mark.parametrize("learner", LEARNERS, ids=lambda learner: type(learner).__name__)
def test_training_and_scoring_lower_for_cuda(learner):
    def program(env, learner):
        runs = training._Runs(env, learner, KEY, jnp.zeros(4, jnp.int32), jnp.arange(4))
        state, _ = training._advance(runs, training._start(runs, 2), tuple(jnp.array([0, 2, 2])))
        return training._curve_cost(runs, state, Span.of(10))

    assert "stablehlo.while" in lowered(program, markov(), learner)


@pytest.mark.parametrize("policy", [esjax.Greedy("requirement"), esjax.MaxWeight()])
def test_many_nodes_lower_for_cuda(policy):
    def program(env, policy):
        return score(env, policy, KEY, Span.of(10), Span.of(10), num_envs=4096)

    assert "stablehlo.while" in lowered(program, poisson([1] * 16, 40, 10, 80), policy)


def test_the_solvers_sweep_lowers_for_cuda():
    env = poisson()
    layout = problem.Layout.of(env)
    sources = jax.tree.map(jnp.float32, problem.sources(env, problem.all_outcomes(env)))

    def program(values):
        means = sweeps.add_costs(sweeps.product(values, None, sources[1].kernel), sources)
        best, spare = backup.Best(means), backup.Best(values)
        menu = backup.purchases(env.link)
        best = sweeps.serve_node(best, spare, jnp.arange(225) % 15, 1, jnp.arange(15), menu)
        return sweeps.residual(best.values, values, sources[0])

    assert "dot_general" in lowered(program, jnp.zeros(layout.size))
