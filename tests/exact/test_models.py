"""The solver that is derived from a model's events, against brute force and known answers."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.exact.optimum import Solver
from esjax.interface.objective import Objective
from esjax.models import Cooperative, Deadlines, Estimation, Throughput
from experiments.models.users import Paper
from tests import systems
from tests.interface import brute_force
from tests.interface.examples import Radio, unchanged_code  # noqa: F401

pytestmark = pytest.mark.usefixtures("unchanged_code")
OBJECTIVES = [{}, {"discount": 0.95}, {"horizon": 12}, {"discount": 0.8, "horizon": 5}]
SMALL = {
    "radio": Radio(),
    "cooperative": Cooperative(data_buffer=2, energy_buffer=2, efficiency=0.6, power=2),
    "deadlines": Deadlines(deadline=2, energy_buffer=3),
    "throughput": Throughput(),
    "estimation": Estimation(max_age=6, energy_buffer=4),
}


def assert_solves(system, expected, **objective):
    best = esjax.solve(system, **objective)
    assert best.converged
    slack = 1e-6 * abs(expected) + 1e-9  # the model's own numbers are float32
    assert best.lower - slack <= expected <= best.upper + slack
    assert best.upper - best.lower <= 3 * slack
    achieved = esjax.exact_cost(system, best.policy, **objective)
    assert achieved == pytest.approx(expected, abs=3 * slack)
    return best


@pytest.mark.parametrize("name", SMALL)
def test_each_model_and_objective_agrees_with_brute_force(name):
    model = SMALL[name]
    problem = getattr(brute_force, name)(model)
    for objective in OBJECTIVES:
        assert_solves(model, model.sign * brute_force.optimum(*problem, **objective), **objective)


@pytest.mark.parametrize("name", [*SMALL][1:])
def test_a_baseline_is_always_allowed_and_worse_than_the_optimum(name):
    model = SMALL[name]

    def is_allowed(index):
        state = model.state_at(index)
        return model.taken(state, model.baseline(state, None))[1]

    assert np.all(jax.jit(jax.vmap(is_allowed))(np.arange(model.num_states)))
    gap = esjax.exact_cost(model, type(model).baseline) / esjax.solve(model).cost - 1
    assert model.sign * gap > 0.01


def test_the_cost_of_a_rule_agrees_with_brute_force():
    first, choices = brute_force.radio(Radio())
    # It asks for 2 units even where that is not allowed, and then idles.
    ruled = brute_force.following(choices, lambda x: (2 * (x[0] > 0 and x[1] > 1),))
    for objective in OBJECTIVES:
        found = esjax.exact_cost(Radio(), lambda *_: jnp.array([2]), **objective)
        assert found == pytest.approx(brute_force.optimum(first, ruled, **objective), rel=1e-6)
    with pytest.raises(esjax.InputError, match="policy: is random"):
        esjax.exact_cost(Radio(), lambda model, state, key: jax.random.randint(key, (1,), 0, 2))


class Tables(esjax.Model):
    """Any small process: after the action a in the state s, the next state has `moves[s, a]`."""

    moves: np.ndarray
    costs: np.ndarray

    def sizes(self):
        return {"place": len(self.moves)}

    def actions(self):
        return np.arange(self.moves.shape[1])[:, None]

    def act(self, state, action):
        return state, {}

    def events(self):
        def move(state, action, after):
            return {"place": after}, {"cost": jnp.asarray(self.costs)[state["place"], action[0]]}

        return [esjax.Event(lambda x, a: jnp.asarray(self.moves)[x["place"], a[0]], move)]


def test_random_processes_with_traps_cycles_and_costs_of_both_signs():
    rng, sweeps = np.random.default_rng(0), []
    for _ in range(25):
        moves, costs = np.zeros((9, 2, 9)), rng.integers(-5, 10, (9, 2)).astype(float)
        for state, action in np.ndindex(9, 2):
            # Blocks of three states lead only to later ones, and often nowhere.
            first = state // 3 * 3
            ends = rng.integers(first, 9 if state < 3 else first + 3, 2)
            np.add.at(moves[state, action], ends, rng.choice([[0.25, 0.75], [1, 0]]))

        def choices(state, moves=moves, costs=costs):
            return {a: [*zip(moves[state, a], range(9), [costs[state, a]] * 9)] for a in (0, 1)}

        best = esjax.solve(model := Tables(moves, costs), atol=1e-6)
        expected = brute_force.optimum(0, choices)
        assert best.converged
        assert best.lower - 1e-9 <= expected <= best.upper + 1e-9
        assert esjax.exact_cost(model, best.policy) == pytest.approx(expected, abs=2e-5)
        assert_solves(model, brute_force.optimum(0, choices, 0.9), discount=0.9)
        sweeps.append(best.sweeps)
    assert max(sweeps) > 400  # so some needed their end components


def test_the_published_answers():
    assert esjax.solve(Cooperative()).cost == pytest.approx(0.578507, abs=1e-6)
    refilled = Throughput(0.1, 100, 100, 0.1, gains=[1], transition=[[1]])
    assert esjax.solve(refilled).cost == pytest.approx(0.34658, abs=5e-6)
    ample = Deadlines(deadline=2, energy=60.0, energy_buffer=6)
    assert esjax.solve(ample).cost == pytest.approx(0, abs=1e-9)


def test_nodes_that_cannot_share_cost_what_they_do_apart():
    model, log2 = Cooperative(efficiency=0), esjax.Log(base=2)
    alone = (
        systems.poisson([data], energy, 4, 5, conversion=log2)
        for data, energy in zip(model.data, model.energy)
    )
    assert_solves(model, sum(esjax.solve(env, rtol=1e-8).cost for env in alone))


def test_a_linear_error_with_a_fixed_chance_is_an_age():
    model = Estimation(1, 1, 0, 0.6, 0.7, gains=[1e3], transition=[[1]], max_age=11)
    env = esjax.make_env(
        data=esjax.Age(saturates=True),
        energy=esjax.Poisson(0.6),
        channel=esjax.Channel(success=0.7),
        data_buffer=12,
        energy_buffer=8,
    )
    assert_solves(model, esjax.solve(env, rtol=1e-8).cost - 1)  # an update's age starts at 1


def test_the_papers_system_as_a_users_model():
    model = Paper(buffer=6, battery=9, energy=4.0)
    best = assert_solves(model, esjax.solve(model.as_env(), rtol=1e-8).cost)
    np.testing.assert_allclose(best.values, esjax.solve(model.as_env()).values[0], atol=1e-3)
    assert esjax.solve(model, start=best).sweeps == 1


def aged(**options):
    return esjax.make_env(
        data=[esjax.Age(2, **options), esjax.Poisson(0.4)],
        energy=esjax.Poisson(1.5),
        channel=[esjax.Channel(success=0.8), None],
        backlog_weight=[0.5, 1],
        max_senders=1,
        data_buffer=[5, 3],
        energy_buffer=4,
        initial_energy=3,
    )


ENVS = {
    "memory": lambda: systems.markov(drop_weight=2.0, energy_weight=0.1),
    "ages": lambda: aged(saturates=True),
    "links": lambda: systems.poisson(
        (0.6, 0.3),
        2.5,
        3,
        4,
        rounding="stochastic",
        channel=[esjax.Channel([1, 2], [0.6, 0.9], [[0.7, 0.3], [0.4, 0.6]]), None],
        leakage=0.15,
        idle_energy=0.6,
        peak_energy=[2, 3],
    ),
}


@pytest.mark.parametrize("name", ENVS)
def test_the_fast_solver_agrees_with_the_one_derived_from_the_events(name):
    env = ENVS[name]()
    for objective in OBJECTIVES[:3]:
        derived = esjax.solve(env.finite(), rtol=1e-7, **objective)
        best = assert_solves(env, derived.cost, **objective)
        if objective:
            at_start = 0, *[0] * env.num_nodes, int(env.battery.initial_energy)
            assert best.values[at_start] == pytest.approx(best.cost)


@pytest.mark.parametrize("name", ENVS)
def test_a_step_of_the_environment_has_the_law_of_its_events(name):
    env, keys = ENVS[name](), jax.random.split(systems.KEY, 20_000)
    model, action = env.finite(), jnp.array([2, 0])

    def own_step(key):
        start = env.reset(key)._replace(queues=jnp.array([3, 2]), energy=jnp.int32(3))
        state, info = env.step(start, action, key)
        return env.context(state), state, info

    def derived_step(words):
        parts = model.reset(systems.KEY) | {"queue 0": 3, "queue 1": 2, "energy": 3}
        state, info = model.advance(parts, action, words)
        return model.index(state), info

    words = np.random.default_rng(0).integers(2**32, size=(len(keys), model.num_words))
    contexts, own, info = jax.device_get(jax.jit(jax.vmap(own_step))(keys))
    others, more = jax.device_get(jax.lax.map(derived_step, words.astype(np.uint32)))
    sizes = env.num_contexts, *np.add(env.data_buffers, 1), env.energy_buffer + 1
    cells = np.ravel_multi_index((contexts, *own.queues.T, own.energy), sizes)
    counts = [np.bincount(x, minlength=model.num_states) for x in (cells, others)]
    assert (np.abs(counts[0] - counts[1]) <= 5 * np.sqrt(counts[0] + counts[1])).all()
    error = np.sqrt(2 * info.cost.var() / len(keys))
    assert abs(info.cost.mean() - more["cost"].mean()) <= 5 * error + 1e-5


def test_a_total_that_rests_on_the_cap_of_an_age_is_refused():
    assert esjax.solve(aged(), horizon=6).cost == esjax.solve(aged(saturates=True), horizon=6).cost
    assert esjax.solve(aged(), discount=0.3).converged
    for objective in ({"horizon": 30}, {"discount": 0.95}):
        with pytest.raises(esjax.InputError, match="rests on the cap on the age of node 0"):
            esjax.solve(aged(), **objective)


@pytest.mark.parametrize("objective", [Objective(), Objective(discount=0.95)], ids=str)
def test_a_solve_goes_on_from_a_checkpoint_as_if_it_had_not_stopped(objective):
    model, saved = Throughput(), []
    solver = Solver.of(model, objective)
    whole = solver.solve(model, lambda *report: saved.append(report[3]))
    middle = [checkpoint for checkpoint in saved if checkpoint][2]
    resumed = solver.solve(model, lambda *_: None, middle)
    assert 0 < middle.sweeps < resumed.sweeps == whole.sweeps
    np.testing.assert_array_equal(resumed.values, whole.values)


def test_a_solve_that_is_cut_short_reports_its_policy_and_true_bounds():
    model = Throughput()
    short, best = esjax.solve(model, max_sweeps=3), esjax.solve(model)
    assert not short.converged
    assert short.lower <= short.cost < best.cost < short.upper
    assert short.cost == pytest.approx(esjax.exact_cost(model, short.policy))


@pytest.mark.parametrize("system", [Radio(), systems.poisson((0.5, 0.5), 3.0, 4, 6)], ids=type)
def test_tables_are_saved_and_fit_only_their_own_system(system, tmp_path):
    for objective in ({}, {"horizon": 9}):
        best = esjax.solve(system, **objective)
        esjax.save_policy(best.policy, tmp_path / "policy.npz")
        loaded = esjax.load_policy(tmp_path / "policy.npz", system)
        assert esjax.exact_cost(system, loaded, **objective) == pytest.approx(best.cost)
    with pytest.raises(esjax.InputError, match="was made for a system with the states"):
        esjax.load_policy(tmp_path / "policy.npz", Throughput())
    with pytest.raises(esjax.InputError, match="policy: has memory"):
        esjax.exact_cost(system, loaded)
    runs = jax.vmap(lambda key: esjax.record(system, loaded, key, steps=9).info)
    info = runs(jax.random.split(systems.KEY, 4000))
    systems.assert_mean(np.asarray(system.slot_cost(info)).sum(1), best.cost)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (Radio(), {"discount": 1.0}, "discount: must be below 1"),
        (Radio(), {"horizon": 0}, "horizon: must be a whole number"),
        (Radio(), {"max_energy": 1.0}, "max_energy: limits a long-run mean"),
        (Paper().as_env(), {"max_loss": 0.1, "discount": 0.9}, "max_loss: limits a long-run mean"),
        (Radio, {}, "env: must be an environment"),
        (esjax.stack([Radio(), Radio(0.1)]), {}, "is a stack"),
        (Paper((1.0,) * 8, buffer=30), {}, "too many to solve; it can still be simulated"),
    ],
)
def test_what_cannot_be_solved_is_refused(system, options, message):
    with pytest.raises(esjax.InputError, match=message):
        esjax.solve(system, **options)


def test_other_rates_need_no_new_program_and_other_code_gets_one(compiled, monkeypatch):
    monkeypatch.undo()  # here the code changes
    before = esjax.solve(Radio()).cost
    compiled.clear()
    assert esjax.solve(Radio(0.35)).cost > before
    assert compiled == []
    act = Radio.act
    monkeypatch.setattr(Radio, "act", lambda *x: (act(*x)[0], {"cost": 2 * x[1]["queue"]}))
    assert esjax.solve(Radio()).cost == pytest.approx(2 * before, rel=1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_the_settings_of_jax_change_nothing(x64, monkeypatch):
    usual = esjax.solve(model := SMALL["estimation"]).cost
    monkeypatch.undo()  # so that the model is traced under these settings
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        assert_solves(dataclasses.replace(model), usual)
        assert esjax.exact_cost(model, Estimation.baseline) > usual
        assert esjax.hindsight(model, systems.KEY, steps=20) > 0


# Hindsight.


def best_sequence(system, actions, steps, factor=1.0):
    """The least total over every sequence of actions, each of which is given to `record`."""
    plans = np.array(list(itertools.product(actions, repeat=steps)))

    def total(plan):
        policy = Planned(plan)
        costs = system.slot_cost(esjax.record(system, policy, systems.KEY, steps=steps).info)
        return costs @ factor ** np.arange(steps)

    return float(jax.vmap(total)(plans).min())


class Planned(esjax.Policy):
    plan: np.ndarray

    def __call__(self, env, state, key):
        return self.plan[0]

    def initial_carry(self, env, key):
        return jnp.int32(0)

    def decide(self, carry, env, state, words):
        return carry + 1, self.plan[carry]


def test_hindsight_is_the_best_sequence_of_actions_in_the_recorded_run():
    model = Radio(0.9)
    expected = best_sequence(model, [[0], [1], [2]], 8)
    assert esjax.hindsight(model, systems.KEY, steps=8) == pytest.approx(expected / 8)
    assert expected < best_sequence(model, [[0]], 8)


def test_hindsight_on_a_trace_with_a_fading_link():
    env = esjax.make_env(
        data=esjax.Poisson(1.5),
        energy=esjax.Trace([2.5, 0, 0.5, 3, 0, 0, 1]),
        channel=esjax.Channel([1, 3], 0.8, [[0.5, 0.5], [0.5, 0.5]]),
        data_buffer=5,
        energy_buffer=3,
        energy_weight=0.1,
    )
    expected = best_sequence(env, [[0], [1], [2], [3]], 7, 0.9)
    assert esjax.hindsight(env, systems.KEY, steps=7, discount=0.9) == pytest.approx(expected, 1e-5)


def test_hindsight_with_a_known_harvest_is_directional_water_filling(monkeypatch):
    monkeypatch.setattr("esjax.exact.hindsight._STRETCH", 7 * 61 * 61)  # several, the last short
    model, steps = Throughput(0.25, 5, 60, 0.5, gains=[1], transition=[[1]]), 24
    run = esjax.record(model, Throughput.baseline, systems.KEY, steps=steps)
    arrived = np.cumsum([0, *run.info["harvested"][:-1]])
    assert 0 < arrived[-1] <= 60  # so the battery's size does not matter
    spent, slot = [], 0
    while slot < steps:
        # The level is the least mean of what has arrived. Whole units are spread evenly under it.
        means = (arrived[slot:] - sum(spent)) / np.arange(1, steps - slot + 1)
        length = int(np.flatnonzero(means == means.min())[-1]) + 1
        whole, more = divmod(arrived[slot + length - 1] - sum(spent), length)
        spent, slot = spent + [whole] * (length - more) + [whole + 1] * more, slot + length
    expected = np.mean(0.5 * np.log2(1 + 0.5 * np.array(spent)))
    assert esjax.hindsight(model, systems.KEY, steps=steps) == pytest.approx(expected, rel=1e-5)
