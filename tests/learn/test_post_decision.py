import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.models import Cooperative, Deadlines, Estimation, Throughput
from tests import systems
from tests.interface.examples import Radio, Wearing

slow = pytest.mark.slow


def gaps(system, steps, seeds=3, **objective):
    learner = esjax.PostDecisionLearning(**objective)
    result = esjax.train(system, learner, systems.KEY, steps=steps, num_seeds=seeds, curve_points=0)
    best = esjax.solve(system, **objective).cost
    found = [esjax.exact_cost(system, result.policy[i], **objective) for i in range(seeds)]
    return system.sign * (np.array(found) / best - 1)


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        pytest.param(Cooperative(), 100_000, marks=slow),
        pytest.param(Deadlines(), 100_000, marks=slow),
        (Throughput(), 20_000),
        (Estimation(), 20_000),
    ],
    ids=["Cooperative", "Deadlines", "Throughput", "Estimation"],
)
def test_it_is_within_a_percent_on_each_task(model, steps):
    assert gaps(model, steps, seeds=5).max() < 0.01


@pytest.mark.parametrize("objective", [{"discount": 0.6}, {"horizon": 6}], ids=str)
def test_it_follows_the_objective(objective):
    model = Throughput(probability=0.5)
    other = esjax.exact_cost(model, esjax.solve(model).policy, **objective)
    assert other < 0.99 * esjax.solve(model, **objective).cost
    assert gaps(model, 20_000, **objective).max() < 0.002


@pytest.mark.parametrize(
    "env",
    [systems.poisson((0.5, 0.5), 3.0, 4, 6), pytest.param(systems.uneven(), marks=slow)],
    ids=["plain", "uneven"],
)
def test_it_learns_on_the_papers_system(env):
    assert gaps(env, 50_000).max() < 0.02


def test_it_learns_a_risk_whose_harm_lasts_for_ever():
    assert gaps(Wearing(), 20_000, seeds=5).max() < 0.01


def test_it_reads_no_chances():
    """Given what it saw of one model, it acts in the same way for a model of other laws."""

    class Other(Radio):
        def events(self):
            send, data, energy = super().events()
            poor = send._replace(law=lambda *x: send.law(*x) * 0.1 + np.array([0.9, 0]))
            return [poor, data._replace(law=esjax.Poisson(2.0)), energy._replace(law=[0.9, 0.1])]

    learner = esjax.PostDecisionLearning()
    result = esjax.train(Radio(), learner, systems.KEY, steps=2000, curve_points=0)
    state = jax.tree.map(lambda x: np.asarray(x)[0], result.state)
    other = jax.jit(learner.policy)(Other(), state)
    np.testing.assert_array_equal(other.actions, result.policy[0].actions)
    assert (esjax.solve(Other()).policy.actions != result.policy[0].actions).any()


def test_its_policy_avoids_an_action_that_it_never_saw_the_outcome_of():
    class Gamble(esjax.Model):
        """Action 0 loses half of the time, and action 1 always."""

        def sizes(self):
            return {"only": 1}

        def actions(self):
            return [[0], [1]]

        def act(self, state, action):
            return state, {}

        def events(self):
            def chances(state, action):
                return jnp.array([1 - action[0], 1 + action[0]]) / 2

            return [esjax.Event(chances, lambda state, action, lost: (state, {"cost": lost}))]

    # Its one update follows the first action throughout.
    learner = esjax.PostDecisionLearning(exploration=0.0)
    result = esjax.train(Gamble(), learner, systems.KEY, steps=500, curve_points=0)
    assert result.state.counts[0].sum((0, 2, 3)).tolist() == [500, 0]
    assert esjax.exact_cost(Gamble(), result.policy[0]) == pytest.approx(0.5)


def test_a_system_that_is_too_large_is_refused():
    with pytest.raises(esjax.InputError, match="post_decision takes up to"):
        esjax.train(
            Cooperative(data_buffer=99, energy_buffer=30), esjax.PostDecisionLearning(), systems.KEY
        )
